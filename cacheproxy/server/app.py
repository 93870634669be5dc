"""The routes, and the small ones for operators."""

import time
from collections.abc import Awaitable, Callable

import prometheus_client
from aiohttp import web

from cacheproxy.server.cache import Cache
from cacheproxy.server.exchange import log_request
from cacheproxy.server.git import GitRoutes
from cacheproxy.upstream import peers

Handler = Callable[[web.Request], Awaitable[web.Response]]


def make_app(cache: Cache) -> web.Application:
    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        if cache.draining:
            return web.Response(status=503, text="draining\n")
        return web.Response(text="ready\n")

    async def metrics(_: web.Request) -> web.Response:
        body = prometheus_client.generate_latest(cache.metrics.registry)
        return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4"})

    async def origins(_: web.Request) -> web.Response:
        served = cache.settings.all_origins
        return web.json_response(
            {"origins": [{"prefix": o.prefix, "url": o.origin} for o in served]}
        )

    async def sign(_: web.Request, response: web.StreamResponse) -> None:
        response.headers[peers.CHAIN] = cache.origins.chain()

    app = web.Application()
    app.on_response_prepare.append(sign)
    app.router.add_get("/-/origins", _logged(origins))
    for handler in (healthz, readyz, metrics):
        app.router.add_get(f"/{handler.__name__}", _logged(handler))
    app.router.add_route("*", r"/{target:[\s\S]*}", GitRoutes(cache).handle)
    return app


def _logged(handler: Handler) -> Handler:
    async def logged(request: web.Request) -> web.Response:
        started = time.monotonic()
        response = await handler(request)
        size = response.content_length or 0
        log_request(request, "operations", response.status, size, time.monotonic() - started)
        return response

    return logged
