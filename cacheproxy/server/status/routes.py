"""GET / and GET /-/stats."""

import re

from aiohttp import hdrs, web

from cacheproxy.config import Settings
from cacheproxy.server.exchange import logged
from cacheproxy.server.status.page import assemble
from cacheproxy.server.status.report import Sources, report

_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
}
_HOST = re.compile(r"(\[[0-9a-fA-F:.]+\]|[\w.-]{1,253})(?::[0-9]{1,5})?", re.ASCII)


def install(app: web.Application, sources: Sources) -> None:
    html, policy = assemble()

    async def page(_: web.Request) -> web.Response:
        headers = _HEADERS | {"Content-Security-Policy": policy}
        return web.Response(text=html, content_type="text/html", headers=headers)

    async def stats(request: web.Request) -> web.Response:
        url, source = _own_url(request, sources.settings)
        document = {"url": url, "url_source": source, **report(sources)}
        return web.json_response(document, headers=_HEADERS)

    app.router.add_get("/", logged(page))
    app.router.add_get("/-/stats", logged(stats))


def _own_url(request: web.Request, settings: Settings) -> tuple[str, str]:
    """Where git should go, and how that is known."""
    if settings.public_url:
        return settings.public_url, "public_url"
    # It ends up in a command to paste, so only a plain name will do.
    match = _HOST.fullmatch(request.headers.get("Host", ""))
    authority, name = match.group(0, 1) if match else ("localhost", "localhost")
    if any(route.method == hdrs.METH_ANY for route in request.app.router.routes()):
        return f"{request.scheme}://{authority}", "host"
    # Without Git's catch-all route, this is the administration port.
    return f"{request.scheme}://{name}:{settings.listen.port}", "listen"
