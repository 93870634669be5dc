"""The URL by which clients reach this cache."""

import re

from aiohttp import hdrs, web

from cacheproxy.config import Settings

AUTHORITY = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]{1,253})(?::[0-9]{1,5})?", re.ASCII)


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
