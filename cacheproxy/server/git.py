"""The Git and LFS routes: which requests the cache answers, and which pass through."""

import asyncio
import time
from dataclasses import replace
from functools import partial

from aiohttp import web

from cacheproxy import log
from cacheproxy.errors import CacheproxyError, NotFound, ProtocolError, Refusal, RemoteError
from cacheproxy.fetch.lazy import LazyFetch
from cacheproxy.protocol import pktline
from cacheproxy.protocol import request as requests
from cacheproxy.protocol.paths import INFO_REFS, UPLOAD_PACK, Target, parse_target
from cacheproxy.server import packfile
from cacheproxy.server.cache import Cache
from cacheproxy.server.exchange import CLIENT_GONE, Exchange
from cacheproxy.server.passthrough import pass_through, relocate
from cacheproxy.upstream.remote import Remote

_ADVERTISEMENT = (
    ("Content-Type", "application/x-git-upload-pack-advertisement"),
    ("Cache-Control", "no-cache"),
)
_TEXT = (("Content-Type", "text/plain; charset=utf-8"), ("X-Content-Type-Options", "nosniff"))
_SERVICE = pktline.lines([b"# service=git-upload-pack"]) + pktline.FLUSH
_KINDS = {"upload-pack": "info_refs", "receive-pack": "push", "upload-archive": "archive"}
_INLINE_PARSE = 64 * 1024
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

    async def _route(self, exchange: Exchange) -> None:
        request, cache = exchange.request, self._cache
        target = parse_target(request.raw_path)
        if not target or request.method not in _methods(target):
            raise NotFound("only Git's smart HTTP and LFS routes are served here")
        remote = Remote(cache.origin, target.repository, cache.credentials(request.headers))
        v2 = "version=2" in request.headers.get("Git-Protocol", "").split(":")
        try:
            if target.rest == INFO_REFS and v2:
                await self._advertise(exchange, remote)
            elif target.rest == UPLOAD_PACK:
                await self._upload_pack(exchange, remote, v2)
            else:
                service = target.rest.rpartition("git-")[2]
                exchange.kind = "lfs" if target.is_lfs else _KINDS[service]
                await pass_through(exchange, remote, target.rest)
        except Refusal as refusal:
            if refusal.status != 429 and exchange.kind == "lazy_fetch":
                cache.verdicts.revoke(remote)
            headers = relocate(refusal.headers, remote.host, f"{remote.path}/{target.rest}")
            raise Refusal(refusal.status, headers, refusal.body) from None

    async def _advertise(self, exchange: Exchange, remote: Remote) -> None:
        exchange.kind = "info_refs"
        grant = await self._cache.verdicts.authorise(remote)
        if grant.advertisement.version == 2:
            exchange.answer(200, _ADVERTISEMENT, _SERVICE + grant.advertisement.for_clients)
        else:
            await pass_through(exchange, remote, INFO_REFS)

    async def _upload_pack(self, exchange: Exchange, remote: Remote, v2: bool) -> None:
        cache = self._cache
        exchange.kind = "fetch"
        grant = await cache.verdicts.authorise(remote)
        asked = time.monotonic()
        raw, body = await exchange.read()
        if time.monotonic() - asked > _PROMPT:
            # A body that trickles in must not stretch the verdict.
            grant = await cache.verdicts.authorise(remote)
        remote = replace(remote, path=grant.path)
        if body == pktline.FLUSH:
            # Git tries its credentials with this before it sends a large request.
            exchange.kind = "probe"
            return exchange.answer(200, packfile.RESULT, b"")
        if not v2 or grant.advertisement.version != 2:
            return await pass_through(exchange, remote, UPLOAD_PACK, raw)
        if len(body) > _INLINE_PARSE:
            request = await asyncio.to_thread(requests.parse, body)
        else:
            request = requests.parse(body)
        if request.command == "ls-refs":
            exchange.kind = "ls_refs"
            learn = partial(cache.tips.learn, grant.repository)
            return await pass_through(exchange, remote, UPLOAD_PACK, raw, learn)
        if not request.looks_lazy or cache.tips.any_in(grant.repository, request.wants):
            return await pass_through(exchange, remote, UPLOAD_PACK, raw)
        if request.object_format != grant.repository.object_format:
            raise ProtocolError(f"this repository uses {grant.repository.object_format} ids")
        del raw, body
        exchange.kind = "lazy_fetch"
        fetch = LazyFetch(
            cache.store, cache.fills, remote, grant.repository, request, exchange.tally
        )
        if pack := fetch.small_hit():
            return packfile.send_whole(exchange, pack)
        await packfile.send(exchange, fetch.pack())


def _methods(target: Target) -> tuple[str, ...]:
    if target.is_lfs:
        return "GET", "HEAD", "POST", "PUT"
    return ("GET",) if target.rest.startswith("info/refs") else ("POST",)


def _report(exchange: Exchange, error: CacheproxyError) -> None:
    """Tells the client in the form that git will show to its user."""
    if not isinstance(error, Refusal | NotFound):
        exchange.error = error.reason, str(error)
    if exchange.response is not None:
        exchange.abort()
    elif isinstance(error, Refusal):
        exchange.answer(error.status, error.headers, error.body)
    elif isinstance(error, RemoteError) and exchange.kind == "info_refs":
        exchange.answer(200, _ADVERTISEMENT, _SERVICE + pktline.error(str(error)))
    elif isinstance(error, RemoteError):
        exchange.answer(200, packfile.RESULT, pktline.error(str(error)))
    elif error.status >= 500 and exchange.kind in ("lazy_fetch", "fetch", "ls_refs"):
        # Git prints the body of a failed GET, but only the status of a failed POST.
        exchange.answer(200, packfile.RESULT, pktline.error(f"cacheproxy: {error}"))
    else:
        exchange.answer(error.status, _TEXT, f"cacheproxy: {error}\n".encode(errors="replace"))
