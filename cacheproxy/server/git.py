"""The Git and LFS routes: which requests the cache answers, and which it relays."""

import time
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial

from aiohttp import web

from cacheproxy import log
from cacheproxy.access.verdicts import Grant
from cacheproxy.config import Settings
from cacheproxy.errors import (
    CacheproxyError,
    Denied,
    NotFound,
    Refusal,
    RemoteError,
    TooLarge,
    Uncached,
)
from cacheproxy.lfs.service import Lfs
from cacheproxy.metrics import Metrics
from cacheproxy.protocol import pktline, refs
from cacheproxy.protocol.ids import Ids
from cacheproxy.protocol.paths import INFO_REFS, UPLOAD_PACK, Target, parse_target
from cacheproxy.protocol.request import Request
from cacheproxy.server import lfs, packfile
from cacheproxy.server.exchange import CLIENT_GONE, NO_ACCESS, Exchange
from cacheproxy.server.load import Load
from cacheproxy.server.relay import relay, relocate
from cacheproxy.server.upload_pack import Services, UploadPack, parse
from cacheproxy.tally import Tally
from cacheproxy.upstream.headers import CredentialReader
from cacheproxy.upstream.origins import Origin
from cacheproxy.upstream.remote import REDIRECTS, Remote

_TEXT = (("Content-Type", "text/plain; charset=utf-8"), ("X-Content-Type-Options", "nosniff"))
_SERVICE = pktline.lines([b"# service=git-upload-pack"]) + pktline.FLUSH
_SERVICES = {"receive-pack": Uncached.PUSH, "upload-archive": Uncached.ARCHIVE}
# What an origin answers at a path that its repository has left.
_MOVED = (*REDIRECTS, 404, 410)
_PROMPT = 0.05


class GitRoutes:
    def __init__(
        self, settings: Settings, metrics: Metrics, services: Services, parts: Lfs, load: Load
    ) -> None:
        self._settings, self._metrics, self._services, self._load = (
            settings,
            metrics,
            services,
            load,
        )
        self._verdicts, self._spellings = services.verdicts, services.spellings
        self._credentials = CredentialReader(settings.credential_header)
        self._lfs = lfs.LfsRoutes(settings, parts, load.limits, services.origins.id)
        self._permits = parts.access.permits
        metrics.in_flight.set_function(lambda: load.requests)

    async def handle(self, request: web.Request) -> web.StreamResponse:
        exchange, status = Exchange(request, self._settings), CLIENT_GONE
        self._load.requests += 1
        try:
            try:
                await self._route(exchange)
            except CacheproxyError as error:
                await _report(exchange, error)
            except ConnectionError:
                exchange.abort()
                return web.Response(status=CLIENT_GONE)
            except Exception as error:
                log.error("bug", error=log.describe(error))
                await _report(exchange, CacheproxyError("internal error; the cache's log has more"))
            assert exchange.response is not None
            status = exchange.response.status
            return exchange.response
        finally:
            self._load.requests -= 1
            exchange.record(status, self._metrics)
            if exchange.url:
                self._load.usage.add(exchange.url, exchange.tally)

    async def _route(self, exchange: Exchange) -> None:
        request = exchange.request
        self._load.limits.check(request)
        target = parse_target(request.raw_path)
        try:
            if not target or request.method not in _methods(target):
                raise NotFound("only Git's smart HTTP and LFS routes are served here")
            origin, path = self._services.origins.resolve(target.repository)
            origin.admit(path)
        except (NotFound, Denied):
            if lfs.sent_to_origin(exchange, self._services.origins):
                return
            raise
        remote = Remote(origin.host, path, self._credentials(request.headers, request.remote))
        v2 = "version=2" in request.headers.get("Git-Protocol", "").split(":")
        try:
            if target.rest == INFO_REFS:
                await self._info_refs(exchange, origin, remote, v2)
            elif target.rest == UPLOAD_PACK:
                await self._upload_pack(exchange, origin, remote, v2)
            elif target.is_lfs:
                await self._lfs.handle(exchange, origin, remote, target)
            else:
                await self._relay(exchange, origin, remote, target.rest)
        except Refusal as refusal:
            exchange.refused = refusal.status in NO_ACCESS
            headers = relocate(refusal.headers, origin, f"{path}/{target.rest}")
            raise Refusal(refusal.status, headers, refusal.body) from None
        finally:
            # Any refusal of a read ends the caller's yes, also for a later outage.
            if exchange.refused and target.rest in (INFO_REFS, UPLOAD_PACK):
                self._permits.revoke(remote)
                if exchange.grant:  # a verdict's own refusal is already on record
                    self._verdicts.revoke(remote)

    async def _relay(self, exchange: Exchange, origin: Origin, remote: Remote, rest: str) -> None:
        reason = _SERVICES[rest.rpartition("git-")[2]]
        exchange.kind, exchange.tally.passed_on = reason.value, reason
        with (
            self._services.listings.pushing(remote) if rest == "git-receive-pack" else nullcontext()
        ):
            await relay(exchange, origin, remote, rest)

    async def _info_refs(
        self, exchange: Exchange, origin: Origin, remote: Remote, v2: bool
    ) -> None:
        exchange.kind = "info_refs"
        grant = _admitted(origin, remote, await self._verdicts.open_conversation(remote))
        self._spellings.prepare(remote, grant, self._verdicts.authorise)
        # Speaking v2 for a v0 origin spares lazy fetches its ref listing. Without filters there
        # are none.
        server = grant.advertisement
        needs_v2 = _is_cache(exchange) or _can_fall_back(exchange)
        if v2 and (server.version == 2 or server.filters or needs_v2):
            return exchange.answer(200, packfile.ADVERTISEMENT, _SERVICE + server.for_clients)
        request = refs.advertisement(grant.repository.object_format)
        await self._answer(exchange, origin, remote, grant, request, b"")

    async def _upload_pack(
        self, exchange: Exchange, origin: Origin, remote: Remote, v2: bool
    ) -> None:
        exchange.kind = "fetch"
        exchange.grant = grant = await self._authorise(origin, remote)
        asked = time.monotonic()
        with self._load.limits.body() as take:
            raw, body = await exchange.read(take)
            request = await parse(body, v2, self._settings.max_wants)
        del body
        if request and v2 and isinstance(request.wants, Ids) and request.looks_lazy(True):
            raw = b""  # over twice the size of its wants, from which it can be written again
        if request is None:
            exchange.kind = "probe"
            return exchange.answer(200, packfile.RESULT, b"")
        if time.monotonic() - asked > _PROMPT:
            # A body that trickles in must not stretch the verdict.
            grant = await self._authorise(origin, remote)
        await self._answer(exchange, origin, remote, grant, request, raw)

    async def _answer(
        self,
        exchange: Exchange,
        origin: Origin,
        remote: Remote,
        grant: Grant,
        request: Request,
        raw: bytes,
    ) -> None:
        """Follows a repository that has moved, or has parted from another spelling of its name."""
        begun, exchange.grant = None, grant
        if request.command == "ls-refs":
            grant, begun = await self._verdicts.before_listing(remote, grant)
            exchange.grant = _admitted(origin, remote, grant)
        answering = partial(UploadPack, self._services, exchange, origin, remote)
        try:
            return await answering(grant).answer(request, raw, begun)
        except (Refusal, RemoteError) as error:
            used = exchange.grant or grant
            if used is not grant:
                self._spellings.doubt(grant.repository)
                if isinstance(error, Refusal) and error.status != 429:
                    self._verdicts.revoke(replace(remote, path=used.path))
            if exchange.response is not None or not _may_be_elsewhere(error, remote, grant, used):
                raise
            self._verdicts.revoke(remote)
            exchange.grant = fresh = await self._authorise(origin, remote)
            if fresh.path == used.path:
                raise
        exchange.tally = Tally()
        await answering(fresh, own_store=used is not grant).answer(request, raw, None)
        if used is not grant:  # its own name gave what the other spelling did not
            self._spellings.part(fresh.repository)

    async def _authorise(self, origin: Origin, remote: Remote) -> Grant:
        return _admitted(origin, remote, await self._verdicts.authorise(remote))


def _admitted(origin: Origin, remote: Remote, grant: Grant) -> Grant:
    if grant.path != remote.path:
        origin.admit(grant.path)
    return grant


def _may_be_elsewhere(
    error: Refusal | RemoteError, remote: Remote, grant: Grant, used: Grant
) -> bool:
    """`used` is the caller's own `grant`, or that of another spelling."""
    if isinstance(error, RemoteError):
        return used.path != remote.path  # the name that was asked for may have what this lacks
    return error.status in _MOVED or (used is not grant and error.status != 429)


def _is_cache(exchange: Exchange) -> bool:
    return "cacheproxy/" in exchange.request.headers.get("User-Agent", "")


def _can_fall_back(exchange: Exchange) -> bool:
    """The remote helper that `attach` sets up takes a failed request to another server."""
    return "Cacheproxy-Fallback" in exchange.request.headers


def _methods(target: Target) -> tuple[str, ...]:
    if target.is_lfs:
        return "GET", "HEAD", "POST", "PUT"
    return ("GET",) if target.rest.startswith("info/refs") else ("POST",)


async def _report(exchange: Exchange, error: CacheproxyError) -> None:
    """Tells the client in the form that git will show to its user."""
    if exchange.response is not None or not isinstance(error, Refusal | NotFound | Denied):
        exchange.error = error.reason, str(error)
    if exchange.preamble is not None and exchange.response is not None:
        with suppress(ConnectionError):
            await exchange.write(pktline.sideband(f"cacheproxy: {error}\n".encode(), pktline.FATAL))
    elif exchange.response is not None and exchange.tally.is_lfs:
        exchange.hang_up()
    elif exchange.response is not None:
        exchange.abort()
    elif isinstance(error, Refusal):
        exchange.answer(error.status, error.headers, error.body)
    elif exchange.kind == "lfs":
        lfs.report(exchange, error)
    elif isinstance(error, RemoteError) and exchange.kind == "info_refs":
        exchange.answer(200, packfile.ADVERTISEMENT, _SERVICE + pktline.error(str(error)))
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
    if _can_fall_back(exchange):
        return False
    if isinstance(error, TooLarge):
        # A cache below needs the 413, at which it splits its request.
        agent = exchange.request.headers.get("User-Agent", "")
        return agent.startswith("git/") and not _is_cache(exchange)
    return error.status >= 500
