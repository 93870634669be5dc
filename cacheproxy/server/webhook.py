"""Push webhooks from GitHub, GitLab and Gitea. One only says when to warm, never from where."""

import asyncio
import hashlib
import hmac
import json
from urllib.parse import parse_qs, quote

from aiohttp import web

from cacheproxy.errors import Busy, CacheproxyError, Denied, NotFound, ProtocolError, TooLarge
from cacheproxy.metrics import Metrics
from cacheproxy.protocol.paths import normalise
from cacheproxy.refs.listings import Listings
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
_SIGNATURES = {"X-Hub-Signature-256": "sha256=", "X-Gitea-Signature": ""}
_TOKEN = "X-Gitlab-Token"
_EVENTS = ("X-GitHub-Event", "X-Gitea-Event", "X-Gitlab-Event")
_PUSHES = ("push", "Push Hook", "Tag Push Hook")


class Webhook:
    def __init__(
        self,
        secret: str | None,
        origins: Origins,
        warmer: Warmer,
        listings: Listings,
        load: Load,
        metrics: Metrics,
    ) -> None:
        self._secret, self._origins, self._warmer = secret, origins, warmer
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
        if not (secret := self._secret):
            raise NotFound("webhooks are off: set webhook_secret")
        path = request.rel_url.raw_path.removeprefix(_ROUTE).strip("/")
        body = await self._verified(request, secret.encode(), keep=not path)
        if not any(request.headers.get(name) in _PUSHES for name in _EVENTS):
            return "not a push"
        if self._load.draining:
            raise Busy("this cache is stopping")
        if path:
            target = WarmedPath(*self._origins.resolve(normalise(path)))
        else:
            target = await self._named_in(request, body)
        try:
            self._warmer.pushed(target)
        except (NotFound, Denied) as why:
            if path:
                raise
            # An organisation's hook reports every repository, so this is no mistake.
            return str(why)
        with self._listings.pushing(Remote(target.origin.host, target.path, Credentials())):
            return "queued"  # and refs_ttl no longer hides the push

    async def _verified(self, request: web.Request, secret: bytes, *, keep: bool) -> bytes:
        def carries(name: str, expected: bytes) -> bool:
            given = request.headers.get(name, "").encode(errors="replace")
            return hmac.compare_digest(given, expected)

        wrong = Denied("the signature or token is missing, or does not match webhook_secret")
        vouched = carries(_TOKEN, secret)
        if not vouched and not any(name in request.headers for name in _SIGNATURES):
            raise wrong
        signer = hmac.new(secret, digestmod=hashlib.sha256)
        body = await self._read(request, signer, keep)
        digest = signer.hexdigest()
        if vouched or any(carries(n, (mark + digest).encode()) for n, mark in _SIGNATURES.items()):
            return body
        raise wrong

    async def _read(self, request: web.Request, signer: hmac.HMAC, keep: bool) -> bytes:
        body, size = bytearray(), 0
        try:
            async with asyncio.timeout(_BODY_WITHIN):
                async for chunk in request.content.iter_any():
                    size += len(chunk)
                    if max(size, request.content_length or 0) > _MAX_BODY:
                        raise TooLarge("the payload is larger than 25 MiB")
                    signer.update(chunk)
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

    async def _named_in(self, request: web.Request, body: bytes) -> WarmedPath:
        """The hook's own URL chooses the origin, whatever the name looks like."""
        prefix = request.query.get("prefix", "").strip("/")
        for origin in self._origins.all:
            if origin.settings.prefix == prefix:
                return WarmedPath(origin, await asyncio.to_thread(_repository, body))
        raise NotFound("add ?prefix= with an origin's prefix; /-/origins lists them")


def install(app: web.Application, webhook: Webhook) -> None:
    for route in (_ROUTE, _ROUTE + "/{repository:.*}"):
        app.router.add_post(route, logged(webhook.handle))


def _repository(body: bytes) -> str:
    try:
        form = body.startswith(b"payload=")
        payload = json.loads(parse_qs(body.decode())["payload"][0] if form else body)
        if "project" in payload:
            name = payload["project"]["path_with_namespace"]
        else:
            name = payload["repository"]["full_name"]
        return normalise(quote(name + ".git"))
    except (ValueError, LookupError, TypeError, RecursionError):
        raise ProtocolError(f"the payload names no repository; use {_ROUTE}/REPOSITORY") from None
