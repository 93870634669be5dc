"""The HTTP client that all upstreams share."""

import os
import ssl
import urllib.request
from dataclasses import dataclass
from urllib.parse import urlsplit

import aiohttp
from aiohttp.abc import AbstractResolver

from cacheproxy import __version__
from cacheproxy.config import Settings, trust
from cacheproxy.errors import UsageError

# Some hosts speak the smart protocol only to an agent that starts with "git/".
USER_AGENT = f"git/2.39 (cacheproxy/{__version__})"
# The longest response header that git takes.
MAX_RESPONSE_HEADER = 100 * 1024
# An idle connection spares the next client a round trip or more. Few routers forget one so soon.
_KEEP_OPEN = 120


def tls_context(settings: Settings) -> ssl.SSLContext:
    context = trust.like_git()
    if settings.upstream_ca:
        try:
            context.load_verify_locations(settings.upstream_ca)
        except OSError as error:
            raise UsageError(
                f"upstream_ca: no PEM certificate can be read from {settings.upstream_ca}"
            ) from error
    return context


@dataclass(eq=False)
class Authorities:
    """Whose certificates upstreams may show. A reload replaces the context."""

    context: ssl.SSLContext


def open_session(
    settings: Settings, resolver: AbstractResolver | None = None
) -> aiohttp.ClientSession:
    return aiohttp.ClientSession(
        # Each connection belongs to a client's request or a capped fill, which bounds them.
        connector=aiohttp.TCPConnector(limit=0, keepalive_timeout=_KEEP_OPEN, resolver=resolver),
        # A jar would replay one caller's cookies for the next; trust_env would add .netrc.
        cookie_jar=aiohttp.DummyCookieJar(),
        trust_env=False,
        timeout=aiohttp.ClientTimeout(
            total=None,
            connect=min(10, settings.upstream_timeout),
            sock_read=settings.upstream_timeout,
        ),
        auto_decompress=False,
        skip_auto_headers=("Accept-Encoding", "Content-Type"),
        headers={"User-Agent": USER_AGENT},
        max_field_size=MAX_RESPONSE_HEADER,
        read_bufsize=128 * 1024,
    )


def proxy_for(url: str, settings: Settings) -> str | None:
    """The configured proxy, else the usual variables'; `no_proxy` holds for both."""
    parts = urlsplit(url)
    if urllib.request.proxy_bypass_environment(parts.netloc):  # type: ignore[attr-defined]
        return None
    proxy = settings.upstream_proxy or urllib.request.getproxies_environment().get(parts.scheme)
    return f"http://{proxy}" if proxy and "://" not in proxy else proxy


def explain(error: Exception) -> str:
    """In our own words: aiohttp's may hold a proxy's password."""
    match error:
        case aiohttp.ClientConnectorCertificateError():
            return "its certificate is not trusted (see upstream_ca)"
        case aiohttp.ClientSSLError():
            return "the TLS handshake failed"
        case aiohttp.ClientProxyConnectionError():
            return "the proxy cannot be reached"
        case aiohttp.ClientHttpProxyError(status=status):
            return f"the proxy answered HTTP {status}"
        case aiohttp.ClientConnectorDNSError():
            return "its name does not resolve"
        case TimeoutError():
            return "it did not answer in time"
        case aiohttp.ClientConnectorError(errno=int(code)):
            return os.strerror(code).lower()
        case aiohttp.ClientResponseError():
            return "its answer is not HTTP"
    return "the connection was cut off"
