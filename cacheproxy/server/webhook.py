"""The route for push webhooks. One only says when to warm, never from where."""

import asyncio

from aiohttp import web

from cacheproxy.config import Settings
from cacheproxy.errors import Busy, CacheproxyError, Denied, NotFound, ProtocolError, TooLarge
from cacheproxy.metrics import Metrics
from cacheproxy.protocol.paths import normalise
from cacheproxy.refs.listings import Listings
from cacheproxy.server.delivery import Delivery
from cacheproxy.server.exchange import logged
from cacheproxy.server.load import Load
from cacheproxy.upstream.headers import Credentials
from cacheproxy.upstream.origins import Origins
from cacheproxy.upstream.remote import Remote
from cacheproxy.warm.targets import WarmedPath
from cacheproxy.warm.warmer import Warmer

_ROUTE = "/-/webhook"
_MAX_BODY = 25 * 1024**2
_MAX_HELD = 2 * _MAX_BODY  # by all deliveries together, whose senders are not yet known
_BODY_WITHIN = 30.0


class Webhook:
    def __init__(
        self,
        settings: Settings,
        origins: Origins,
        warmer: Warmer,
        listings: Listings,
        load: Load,
        metrics: Metrics,
    ) -> None:
        self._settings, self._origins, self._warmer = settings, origins, warmer
        self._listings, self._load, self._metrics = listings, load, metrics
        self._held = 0

    async def handle(self, request: web.Request) -> web.Response:
        try:
            result = await self._deliver(request)
            status, text = (202, "queued") if result == "queued" else (200, f"ignored: {result}")
        except CacheproxyError as error:
            status, text = error.status, str(error)
        counted = {200: "ignored", 202: "queued"}.get(status, "refused")
        self._metrics.webhooks.labels(counted).inc()
        return web.Response(status=status, text=text + "\n")

    async def _deliver(self, request: web.Request) -> str:
        if not (secret := self._settings.webhook_secret):
            raise NotFound("webhooks are off: set webhook_secret")
        path = request.rel_url.raw_path.removeprefix(_ROUTE).strip("/")
        delivery = Delivery(request.headers, secret)
        if delivery.is_unsigned_test:
            return "a test without a signature, so the secret was not checked"
        body = await self._verified(request, delivery, keep=not path or delivery.names_no_event)
        if not await asyncio.to_thread(delivery.is_push, body):
            return "not a push"
        if self._load.draining:
            raise Busy("this cache is stopping")
        if path:
            target = WarmedPath(*self._origins.resolve(normalise(path)))
        else:
            target = await self._named_in(request, delivery, body)
        try:
            self._warmer.pushed(target)
        except (NotFound, Denied) as why:
            if path:
                raise
            # An organisation's hook reports every repository, so this is no mistake.
            return str(why)
        with self._listings.pushing(Remote(target.origin.host, target.path, Credentials())):
            return "queued"  # and refs_ttl no longer hides the push

    async def _verified(self, request: web.Request, delivery: Delivery, *, keep: bool) -> bytes:
        if delivery.is_signed or delivery.is_genuine:
            body = await self._read(request, delivery, keep)
            if delivery.is_genuine:
                return body
        raise Denied("the signature or token is missing, or does not match webhook_secret")

    async def _read(self, request: web.Request, delivery: Delivery, keep: bool) -> bytes:
        body, size = bytearray(), 0
        try:
            async with asyncio.timeout(_BODY_WITHIN):
                async for chunk in request.content.iter_any():
                    size += len(chunk)
                    if max(size, request.content_length or 0) > _MAX_BODY:
                        raise TooLarge("the payload is larger than 25 MiB")
                    delivery.feed(chunk)
                    if keep:
                        body += chunk
                        self._held += len(chunk)
                        if self._held > _MAX_HELD:
                            raise Busy("too many payloads are arriving; try again")
            return bytes(body)
        except (TimeoutError, ConnectionError, web.RequestPayloadError):
            raise ProtocolError("the payload is malformed, or stopped arriving") from None
        finally:
            self._held -= len(body)

    async def _named_in(self, request: web.Request, delivery: Delivery, body: bytes) -> WarmedPath:
        """The hook's own URL chooses the origin, whatever the name looks like."""
        prefix = request.query.get("prefix", "").strip("/")
        for origin in self._origins.all:
            if origin.settings.prefix == prefix:
                path = await asyncio.to_thread(delivery.repository, body, origin.host.url)
                return WarmedPath(origin, path)
        raise NotFound("add ?prefix= with an origin's prefix; /-/origins lists them")


def install(app: web.Application, webhook: Webhook) -> None:
    for route in (_ROUTE, _ROUTE + "/{repository:.*}"):
        app.router.add_post(route, logged(webhook.handle))
