"""The Git and LFS routes: which requests the cache answers, and which pass through."""

import asyncio
import time
from functools import partial

from aiohttp import web

from cacheproxy import log
from cacheproxy.access.verdicts import Grant
from cacheproxy.errors import CacheproxyError, Denied, NotFound, ProtocolError, Refusal, RemoteError
from cacheproxy.fetch.lazy import LazyFetch
from cacheproxy.protocol import pktline
from cacheproxy.protocol import request as requests
from cacheproxy.protocol.paths import INFO_REFS, UPLOAD_PACK, Target, parse_target
from cacheproxy.protocol.request import Request
from cacheproxy.server import packfile
from cacheproxy.server.cache import Cache
from cacheproxy.server.exchange import CLIENT_GONE, NO_ACCESS, Exchange
from cacheproxy.server.passthrough import pass_command, pass_through, relocate
from cacheproxy.upstream import peers
from cacheproxy.upstream.origins import Origin, Route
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
            if exchange.grant:
                self._cache.usage.add(exchange.grant.repository.url, exchange.tally)

    async def _route(self, exchange: Exchange) -> None:
        request, cache = exchange.request, self._cache
        target = parse_target(request.raw_path)
        if not target or request.method not in _methods(target):
            raise NotFound("only Git's smart HTTP and LFS routes are served here")
        origin, path = cache.origins.resolve(target.repository)
        origin.admit(path)
        remote = Remote(origin.host, path, cache.credentials(request.headers))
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
                await pass_through(exchange, origin, remote, target.rest)
        except Refusal as refusal:
            # A verdict's own refusal is already on record.
            exchange.refused = bool(exchange.grant) and refusal.status in NO_ACCESS
            headers = relocate(refusal.headers, origin, f"{path}/{target.rest}")
            raise Refusal(refusal.status, headers, refusal.body) from None
        finally:
            # Any refusal of a read ends the caller's yes, also for a later outage.
            if exchange.refused and target.rest in (INFO_REFS, UPLOAD_PACK):
                cache.verdicts.revoke(remote)

    async def _authorise(self, origin: Origin, remote: Remote) -> Grant:
        grant = await self._cache.verdicts.authorise(remote)
        if grant.path != remote.path:
            origin.admit(grant.path)
        return grant

    async def _upload_pack(
        self, exchange: Exchange, origin: Origin, remote: Remote, v2: bool
    ) -> None:
        cache = self._cache
        exchange.kind = "fetch"
        grant = await self._authorise(origin, remote)
        exchange.grant = grant
        asked = time.monotonic()
        raw, body = await exchange.read()
        if time.monotonic() - asked > _PROMPT:
            # A body that trickles in must not stretch the verdict.
            grant = await self._authorise(origin, remote)
        remote = Remote(remote.host, grant.path, remote.credentials, grant.advertisement)
        if body == pktline.FLUSH:
            # Git tries its credentials with this before it sends a large request.
            exchange.kind = "probe"
            return exchange.answer(200, packfile.RESULT, b"")
        if not v2:
            return await pass_through(exchange, origin, remote, UPLOAD_PACK, raw)
        if len(body) > _INLINE_PARSE:
            request = await asyncio.to_thread(requests.parse, body)
        else:
            request = requests.parse(body)
        if request.command == "ls-refs":
            exchange.kind = "ls_refs"
            learn = partial(cache.tips.learn, grant.repository)
            return await pass_command(exchange, origin, remote, request, raw, learn)
        if not request.looks_lazy or cache.tips.any_in(grant.repository, request.wants):
            return await pass_command(exchange, origin, remote, request, raw)
        if request.object_format != grant.repository.object_format:
            raise ProtocolError(f"this repository uses {grant.repository.object_format} ids")
        del raw, body
        await self._lazy_fetch(exchange, origin, remote, grant, request)

    async def _lazy_fetch(
        self, exchange: Exchange, origin: Origin, remote: Remote, grant: Grant, request: Request
    ) -> None:
        cache, headers = self._cache, exchange.request.headers
        exchange.kind = "lazy_fetch"
        via = peers.parse_ids(headers[peers.VIA]) if peers.VIA in headers else ()
        route = Route(origin, remote, (*via, cache.origins.id))
        # A base sent along to another cache might cross that link a second time.
        fetch = LazyFetch(
            cache.store,
            cache.fills,
            route,
            grant.repository,
            request,
            exchange.tally,
            share_bases=not via,
        )
        if pack := fetch.small_hit():
            packfile.send_whole(exchange, pack)
        elif (
            headers.get(peers.HITS_ONLY[0]) == peers.HITS_ONLY[1]
            or cache.origins.id in via
            or len(via) >= peers.MAX_HOPS
        ):
            await packfile.send(exchange, fetch.hits())
        elif via:
            await packfile.send(exchange, fetch.pack(), self._chain_message)
        else:
            await packfile.send(exchange, fetch.pack())

    def _chain_message(self) -> bytes:
        message = peers.CHAIN_MESSAGE + self._cache.origins.chain().encode()
        return pktline.sideband(message + b"\n", pktline.PROGRESS)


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
    elif error.status >= 500 and exchange.kind in ("lazy_fetch", "fetch", "ls_refs"):
        # Git prints the body of a failed GET, but only the status of a failed POST.
        exchange.answer(200, packfile.RESULT, pktline.error(f"cacheproxy: {error}"))
    else:
        exchange.answer(error.status, _TEXT, f"cacheproxy: {error}\n".encode(errors="replace"))
