"""Calls a running cache's JSON routes."""

import http.client
import json
import ssl
import urllib.error
import urllib.request
from typing import Any

from cacheproxy.client.address import cache_base
from cacheproxy.client.git import printable
from cacheproxy.config import trust
from cacheproxy.errors import BadReply, UpstreamDown
from cacheproxy.gitconfig.places import is_loopback

_MAX_ANSWER = 64 * 1024**2


class _NoRedirects(urllib.request.HTTPRedirectHandler):
    """urllib would take the token along."""

    def redirect_request(self, *_: Any, **__: Any) -> None:
        return None


def call(
    base_url: str, path: str, method: str = "GET", token: str | None = None, body: object = None
) -> Any:
    base = cache_base(base_url)
    headers = {"Content-Type": "application/json"}
    if token:
        headers["Authorization"] = f"Bearer {token}"
    data = None if body is None else json.dumps(body).encode()
    request = urllib.request.Request(f"{base}/{path.lstrip('/')}", data, headers, method=method)
    # A proxy would see the token, and has another loopback anyway.
    proxies = urllib.request.ProxyHandler({} if is_loopback(base) else None)
    tls = urllib.request.HTTPSHandler(context=trust.like_git())
    opener = urllib.request.build_opener(_NoRedirects, proxies, tls)
    try:
        with opener.open(request, timeout=10 if method == "GET" else 600) as response:
            return json.loads(response.read(_MAX_ANSWER))
    except urllib.error.HTTPError as error:
        with error:
            plain = error.headers.get_content_type() == "text/plain"
            words = error.read(300).decode(errors="replace").strip() if plain else error.reason
        words = printable(words.removeprefix("cacheproxy: "))
        raise BadReply(f"{base} answered HTTP {error.code}: {words}") from None
    except OSError as error:
        cause = getattr(error, "reason", error)
        why = getattr(cause, "strerror", None) or cause
        if isinstance(cause, ssl.SSLCertVerificationError):
            why = f"{cause.verify_message}; for a private CA, name its file in SSL_CERT_FILE"
        raise UpstreamDown(f"{base} cannot be reached: {why}") from None
    except (ValueError, http.client.HTTPException):
        raise BadReply(f"{base} does not answer like a cacheproxy") from None
