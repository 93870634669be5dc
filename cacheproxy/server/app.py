"""Which routes each port serves, and the small ones for operators."""

from aiohttp import web

from cacheproxy.server import admin, clients, gitconfig, status, webhook
from cacheproxy.server.cache import Cache
from cacheproxy.server.exchange import logged
from cacheproxy.server.git import GitRoutes
from cacheproxy.upstream import peers


def make_app(cache: Cache, *, for_git: bool, for_admin: bool) -> web.Application:
    async def healthz(_: web.Request) -> web.Response:
        return web.Response(text="ok\n")

    async def readyz(_: web.Request) -> web.Response:
        if cache.load.draining:
            return web.Response(status=503, text="draining\n")
        return web.Response(text="ready\n")

    async def metrics(request: web.Request) -> web.Response:
        if not for_admin:
            return web.Response(status=404, text="metrics are on the admin_listen port\n")
        body = cache.metrics.page(request.query.getall("name[]", []))
        return web.Response(body=body, headers={"Content-Type": "text/plain; version=0.0.4"})

    async def origins(_: web.Request) -> web.Response:
        served = [{"prefix": o.prefix, "url": o.origin} for o in cache.settings.all_origins]
        return web.json_response({"origins": served})

    async def sign(_: web.Request, response: web.StreamResponse) -> None:
        response.headers[peers.CHAIN] = cache.services.origins.chain()

    app = web.Application()
    if proxies := cache.settings.trusted_proxy:
        app.middlewares.append(clients.behind(proxies))
    app.on_response_prepare.append(sign)
    app.router.add_get("/-/origins", logged(origins))
    gitconfig.install(app, cache.settings)
    for handler in (healthz, readyz, metrics):
        app.router.add_get(f"/{handler.__name__}", logged(handler, is_polled=True))
    status.install(
        app,
        status.Sources(
            cache.settings, cache.metrics, cache.services.origins, cache.timeline, cache.load
        ),
    )
    administration = admin.Administration(
        cache.store, cache.load.usage, cache.metrics.not_cached, cache.services.origins, cache.purge
    )
    admin.install(app, administration, cache.settings, here=for_admin)
    if for_git:
        services = cache.services
        hook = webhook.Webhook(
            cache.settings,
            services.origins,
            cache.warmer,
            services.listings,
            cache.load,
            cache.metrics,
        )
        webhook.install(app, hook)
        git = GitRoutes(cache.settings, cache.metrics, services, cache.lfs, cache.load)
        app.router.add_route("*", r"/{target:[\s\S]*}", git.handle)
    return app
