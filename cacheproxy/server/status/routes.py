"""GET / and GET /-/stats."""

from aiohttp import web

from cacheproxy.server.exchange import logged
from cacheproxy.server.own_url import own_url
from cacheproxy.server.status.page import assemble
from cacheproxy.server.status.report import Sources, report

_HEADERS = {
    "Cache-Control": "no-store",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "no-referrer",
}


def install(app: web.Application, sources: Sources) -> None:
    html, policy = assemble()

    async def page(_: web.Request) -> web.Response:
        headers = _HEADERS | {"Content-Security-Policy": policy}
        return web.Response(text=html, content_type="text/html", headers=headers)

    async def stats(request: web.Request) -> web.Response:
        url, source = own_url(request, sources.settings)
        document = {"url": url, "url_source": source, **report(sources)}
        return web.json_response(document, headers=_HEADERS)

    app.router.add_get("/", logged(page))
    app.router.add_get("/-/stats", logged(stats, is_polled=True))
