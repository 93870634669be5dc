"""The Git and LFS routes: which requests the cache answers, and which pass through."""

import time
from contextlib import nullcontext
from functools import partial

from aiohttp import web

from cacheproxy import log
from cacheproxy.access.verdicts import Grant
from cacheproxy.errors import CacheproxyError, Denied, NotFound, Refusal, RemoteError, TooLarge
from cacheproxy.protocol import pktline
from cacheproxy.protocol.paths import INFO_REFS, UPLOAD_PACK, Target, parse_target
from cacheproxy.server import packfile
from cacheproxy.server.cache import Cache
from cacheproxy.server.exchange import CLIENT_GONE, NO_ACCESS, Exchange
from cacheproxy.server.passthrough import pass_through, relocate
from cacheproxy.server.upload_pack import UploadPack, parse
from cacheproxy.upstream.origins import Origin
from cacheproxy.upstream.remote import Remote

_ADVERTISEMENT = (
    ("Content-Type", "application/x-git-upload-pack-advertisement"),
    ("Cache-Control", "no-cache"),
)
_TEXT = (("Content-Type", "text/plain; charset=utf-8"), ("X-Content-Type-Options", "nosniff"))
_SERVICE = pktline.lines([b"# service=git-upload-pack"]) + pktline.FLUSH
_KINDS = {"upload-pack": "info_refs", "receive-pack": "push", "upload-archive": "archive"}
_PROMPT = 0.05


class GitRoutes:
    def __init__(self, cache: Cache) -> None:
        self._cache = cache
        cache.metrics.in_flight.set_function(lambda: cache.requests)

    async def handle(self, request: web.Request) -> web.StreamResponse:
        metrics = self._cache.metrics
        exchange, status = Exchange(request, self._cache.settings), CLIENT_GONE
        self._cache.requests += 1
        try:
            try:
                await self._route(exchange)
            except CacheproxyError as error:
                _report(exchange, error)
            except ConnectionError:
                exchange.abort()
                return web.Response(status=CLIENT_GONE)
            except Exception as error:
                log.event("bug", error=log.describe(error))
                _report(exchange, CacheproxyError("internal error; the cache's log has more"))
            assert exchange.response is not None
            status = exchange.response.status
            return exchange.response
        finally:
            self._cache.requests -= 1
            exchange.record(status, metrics)
            if exchange.grant:
                self._cache.usage.add(exchange.grant.repository.url, exchange.tally)

    async def _route(self, exchange: Exchange) -> None:
        request, cache = exchange.request, self._cache
        cache.limits.check(request)
        target = parse_target(request.raw_path)
        if not target or request.method not in _methods(target):
            raise NotFound("only Git's smart HTTP and LFS routes are served here")
        origin, path = cache.origins.resolve(target.repository)
        origin.admit(path)
        remote = Remote(origin.host, path, cache.credentials(request.headers, request.remote))
        v2 = "version=2" in request.headers.get("Git-Protocol", "").split(":")
        try:
            if target.rest == INFO_REFS and v2:
                exchange.kind = "info_refs"
                grant = await self._authorise(origin, remote)
                exchange.answer(200, _ADVERTISEMENT, _SERVICE + grant.advertisement.for_clients)
            elif target.rest == UPLOAD_PACK:
                await self._upload_pack(exchange, origin, remote, v2)
            else:
                service = target.rest.rpartition("git-")[2]
                exchange.kind = "lfs" if target.is_lfs else _KINDS[service]
                await self._pass_through(exchange, origin, remote, target.rest)
        except Refusal as refusal:
            # A verdict's own refusal is already on record.
            exchange.refused = bool(exchange.grant) and refusal.status in NO_ACCESS
            headers = relocate(refusal.headers, origin, f"{path}/{target.rest}")
            raise Refusal(refusal.status, headers, refusal.body) from None
        finally:
            # Any refusal of a read ends the caller's yes, also for a later outage.
            if exchange.refused and target.rest in (INFO_REFS, UPLOAD_PACK):
                cache.verdicts.revoke(remote)

    async def _pass_through(
        self, exchange: Exchange, origin: Origin, remote: Remote, rest: str
    ) -> None:
        peek = None
        if rest == INFO_REFS:
            peek = partial(self._cache.tips.learn, f"{remote.host.url}/{remote.path}")
        with self._cache.listings.pushing(remote) if rest == "git-receive-pack" else nullcontext():
            await pass_through(exchange, origin, remote, rest, peek=peek)

    async def _authorise(self, origin: Origin, remote: Remote) -> Grant:
        grant = await self._cache.verdicts.authorise(remote)
        if grant.path != remote.path:
            origin.admit(grant.path)
        return grant

    async def _upload_pack(
        self, exchange: Exchange, origin: Origin, remote: Remote, v2: bool
    ) -> None:
        exchange.kind = "fetch"
        grant = await self._authorise(origin, remote)
        exchange.grant = grant
        asked = time.monotonic()
        with self._cache.limits.body() as take:
            raw, body = await exchange.read(take)
            request = await parse(body, v2, self._cache.settings.max_wants)
        del body
        if time.monotonic() - asked > _PROMPT:
            # A body that trickles in must not stretch the verdict.
            grant = await self._authorise(origin, remote)
        await UploadPack(self._cache, exchange, origin, remote, grant).answer(request, raw)


def _methods(target: Target) -> tuple[str, ...]:
    if target.is_lfs:
        return "GET", "HEAD", "POST", "PUT"
    return ("GET",) if target.rest.startswith("info/refs") else ("POST",)


def _report(exchange: Exchange, error: CacheproxyError) -> None:
    """Tells the client in the form that git will show to its user."""
    if not isinstance(error, Refusal | NotFound | Denied):
        exchange.error = error.reason, str(error)
    if exchange.response is not None:
        exchange.abort()
    elif isinstance(error, Refusal):
        exchange.answer(error.status, error.headers, error.body)
    elif isinstance(error, RemoteError) and exchange.kind == "info_refs":
        exchange.answer(200, _ADVERTISEMENT, _SERVICE + pktline.error(str(error)))
    elif isinstance(error, RemoteError):
        exchange.answer(200, packfile.RESULT, pktline.error(str(error)))
    elif _needs_packet(exchange, error):
        exchange.answer(200, packfile.RESULT, pktline.error(f"cacheproxy: {error}"))
    else:
        exchange.answer(error.status, _TEXT, f"cacheproxy: {error}\n".encode(errors="replace"))


def _needs_packet(exchange: Exchange, error: CacheproxyError) -> bool:
    """Git prints the body of a failed GET, but only the status of a failed POST."""
    if exchange.kind not in ("lazy_fetch", "clone", "fetch", "ls_refs"):
        return False
    if isinstance(error, TooLarge):
        # A cache below needs the 413, at which it splits its request.
        agent = exchange.request.headers.get("User-Agent", "")
        return agent.startswith("git/") and "cacheproxy/" not in agent
    return error.status >= 500
