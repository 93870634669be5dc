"""The URL by which clients reach this cache."""

import re
from urllib.parse import urlsplit

from aiohttp import HttpVersion11, hdrs, web

from cacheproxy.config import Settings

AUTHORITY = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]{1,253})(?::[0-9]{1,5})?", re.ASCII)
_PREFIX = re.compile(r"(/[\w.~%-]+)*", re.ASCII)


def own_url(request: web.Request, settings: Settings) -> tuple[str, str]:
    """Where git should go, and how that is known."""
    if settings.public_url:
        return settings.public_url, "public_url"
    # It ends up in a command to paste, so only a plain name will do.
    match = AUTHORITY.fullmatch(request.headers.get("Host", ""))
    authority, name = match.group(0, 1) if match else ("localhost", "localhost")
    if any(route.method == hdrs.METH_ANY for route in request.app.router.routes()):
        return f"{request.scheme}://{authority}", "host"
    # Without Git's catch-all route, this is the administration port.
    return f"{request.scheme}://{name}:{settings.listen.port}", "listen"


def url_for_hrefs(request: web.Request, settings: Settings) -> str:
    """Where this very client should go. Empty if a proxy has hidden that.

    Any client may send a proxy's headers, but they change only the answer that it gets itself.
    """
    forwarded = request.forwarded[0] if request.forwarded else {}

    def told(name: str) -> str:
        header = request.headers.get(f"X-Forwarded-{name}", "").partition(",")[0].strip()
        return header or forwarded.get(name, "")

    scheme, prefix = told("proto").lower(), told("prefix").rstrip("/")
    host = AUTHORITY.fullmatch(told("host") or request.headers.get("Host", ""))
    if public := settings.public_url:
        # Not by Host, which a proxy may have set to the cache's own address.
        name = host[1].strip("[]").lower() if host and scheme and told("host") else None
        if name in (None, urlsplit(public).hostname):
            return public
    elif not scheme and not told("for") and request.version >= HttpVersion11:
        scheme = request.scheme  # git-lfs never speaks HTTP/1.0, but nginx does by default
    if not host or scheme not in ("http", "https") or not _PREFIX.fullmatch(prefix):
        return ""
    return f"{scheme}://{host[0]}{prefix}"
