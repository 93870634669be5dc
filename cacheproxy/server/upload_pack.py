"""One authorised request to upload-pack: a ref listing, a lazy fetch, or a clone or fetch."""

import asyncio
import time
from collections.abc import AsyncGenerator
from contextlib import aclosing
from functools import partial

from cacheproxy.access.verdicts import Grant
from cacheproxy.clone.reply import Reply
from cacheproxy.clone.scope import depends_on_ids_alone
from cacheproxy.errors import (
    CacheproxyError,
    IsHistory,
    PassThrough,
    ProtocolError,
    RemoteError,
    SharedWorkFailed,
    TooLarge,
    Uncached,
)
from cacheproxy.fetch.lazy import LazyFetch
from cacheproxy.protocol import pktline, v0
from cacheproxy.protocol import request as requests
from cacheproxy.protocol.request import Request
from cacheproxy.protocol.response import PACKFILE
from cacheproxy.refs.tags import NO_TAGS
from cacheproxy.server import packfile
from cacheproxy.server.cache import Cache
from cacheproxy.server.exchange import Exchange
from cacheproxy.server.kept_reply import send_file
from cacheproxy.server.passthrough import pass_command
from cacheproxy.upstream import peers
from cacheproxy.upstream.origins import Origin, Route
from cacheproxy.upstream.paused import Paused
from cacheproxy.upstream.remote import Remote

_INLINE_PARSE = 64 * 1024


async def parse(body: bytes, v2: bool, max_wants: int) -> Request | None:
    """None for the probe with which git tries its credentials before a large request."""
    if body == pktline.FLUSH:
        return None
    parser = requests.parse if v2 else v0.parse_fetch
    request = await asyncio.to_thread(parser, body) if len(body) > _INLINE_PARSE else parser(body)
    if len(request.wants) > max_wants:
        raise TooLarge(f"the request has more wants than max_wants, {max_wants:,}")
    return request


class UploadPack:
    def __init__(
        self, cache: Cache, exchange: Exchange, origin: Origin, remote: Remote, grant: Grant
    ) -> None:
        self._cache, self._exchange, self._repository = cache, exchange, grant.repository
        self._origin, self._caller = origin, remote
        self._remote = Remote(remote.host, grant.path, remote.credentials, grant.advertisement)
        headers = exchange.request.headers
        self._via = peers.parse_ids(headers[peers.VIA]) if peers.VIA in headers else ()
        self._route = Route(origin, self._remote, (*self._via, cache.origins.id))
        self._hits_only = (
            headers.get(peers.HITS_ONLY[0]) == peers.HITS_ONLY[1]
            or cache.origins.id in self._via
            or len(self._via) >= peers.MAX_HOPS
        )
        self._started = time.monotonic()
        self._pack_sent = 0
        self._tells_progress = False  # its own, while no upstream's is there

    async def answer(self, request: Request, raw: bytes, begun: Paused | None) -> None:
        exchange = self._exchange
        if self._remote.server.version == 0:
            request.server_options = False  # git drops them too, when it meets such a server
        try:
            if request.command == "ls-refs" and not request.server_options:
                return await self._list_refs(request, begun)
            return await self._fetch(self._as_meant(request))
        except PassThrough as why:
            if exchange.response is not None:
                raise
            exchange.tally.passed_on = why.uncached
        await pass_command(exchange, self._origin, self._remote, request, raw)

    def _as_meant(self, request: Request) -> Request:
        server = self._remote.server
        if not server.filters:
            request = request.without(b"filter")  # as git does by itself
        if server.version == 0 and b"include-tag" not in server.features:
            request = request.without(b"include-tag")  # likewise
        if option := server.lacks(request):
            raise RemoteError(f"cacheproxy: the origin does not support {option}")
        # Git reads offset deltas, but in v0 says so only to a server that offers them.
        is_git = self._exchange.request.headers.get("User-Agent", "").startswith("git/")
        unoffered = request.version == server.version == 0 and b"ofs-delta" not in server.features
        if is_git and unoffered and b"ofs-delta" not in request.arguments:
            request.arguments.append(b"ofs-delta")
        return request

    async def _list_refs(self, request: Request, begun: Paused | None) -> None:
        exchange, headers = self._exchange, packfile.ADVERTISEMENT
        if request.version == 2:
            exchange.kind, headers = "ls_refs", packfile.RESULT
        pieces = self._cache.listings.stream(self._remote, request, exchange.tally, begun)
        async with aclosing(pieces):
            async for piece in pieces:
                if exchange.response is None:
                    await exchange.begin(200, headers)
                await exchange.write(piece)

    async def _fetch(self, request: Request) -> None:
        cache, exchange = self._cache, self._exchange
        lazy = request.looks_lazy(self._remote.server.filters)
        if not lazy and not depends_on_ids_alone(request):
            raise PassThrough(Uncached.ORIGIN_ONLY, "only the origin can answer this")
        if request.object_format != self._repository.object_format:
            raise ProtocolError(f"this repository uses {self._repository.object_format} ids")
        self._tells_progress = b"no-progress" not in request.arguments
        if lazy and peers.HISTORY[0] not in exchange.request.headers:
            try:
                if not cache.listings.tips.any_in(self._repository.url, request.wants):
                    return await self._lazy_fetch(request)
            except IsHistory:
                pass
        exchange.kind = "fetch" if request.haves else "clone"
        if not cache.settings.cache_clones and exchange.response is None:
            raise PassThrough(Uncached.DISABLED, "cache_clones is off")
        if self._hits_only:
            raise RemoteError("cacheproxy: this cache is asked in a circle")
        await self._clone(request)

    async def _lazy_fetch(self, request: Request) -> None:
        cache, exchange = self._cache, self._exchange
        exchange.kind = "lazy_fetch"
        if self._remote.server.version == 0:
            cache.verdicts.renew(self._caller)
        fetch = LazyFetch(
            cache.store,
            cache.fills,
            self._route,
            self._repository,
            request,
            exchange.tally,
            recall=partial(cache.histories.recall, self._repository),
        )
        preamble = PACKFILE if request.version == 2 else v0.NAK
        # A cache below reads ahead for its own clients.
        guess = (
            None
            if self._via
            else await cache.read_ahead.guess(
                self._route, self._repository, exchange.request.remote, request.wants
            )
        )
        if guess:
            pieces = cache.read_ahead.pack(fetch, self._route, self._repository, guess)
            await packfile.send(exchange, pieces, lambda: preamble)
        elif pack := fetch.small_hit():
            exchange.answer(200, packfile.RESULT, preamble + pktline.sideband(pack) + pktline.FLUSH)
        else:
            pieces = fetch.hits() if self._hits_only else fetch.pack()
            await packfile.send(exchange, pieces, lambda: preamble, self._sign_of_life)

    async def _clone(self, request: Request) -> None:
        cache, tags = self._cache, NO_TAGS
        if b"include-tag" in request.arguments:
            digest = self._exchange.request.headers.get(peers.TAGS, "") if self._via else None
            tags = await cache.listings.annotated_tags(self._remote, self._repository, digest)
        for alone in (False, False, True):
            sharing = cache.replies.sharing(
                self._route, self._repository, request, tags, alone=alone
            )
            with sharing as (reply, role, reader):
                try:
                    return await self._send(request, reply, role, reader)
                except CacheproxyError as error:
                    # What went wrong for the caller who began the reply is not this one's.
                    if role != "shared":
                        raise
                    if self._pack_sent:
                        raise SharedWorkFailed from error

    async def _send(self, request: Request, reply: Reply, role: str, reader: object) -> None:
        exchange = self._exchange

        async def follow() -> AsyncGenerator[bytes]:
            async for piece in reply.spool.read(reader):
                self._pack_sent += len(piece)
                self._tells_progress = False
                yield piece

        def progress() -> bytes:
            if role != "own" or b"no-progress" in request.arguments or not reply.progress:
                return b""
            self._tells_progress = False
            return b"".join(reply.progress.popleft() for _ in range(len(reply.progress)))

        try:
            await reply.begun.wait()
            if reply.error:
                raise reply.error
            assert reply.preamble is not None
            if not reply.has_pack:
                await exchange.send(packfile.RESULT, reply.preamble)
            elif role == "repeat":
                await send_file(exchange, reply.preamble, reply.path, reply.spool.size)
                self._pack_sent = reply.spool.size
            else:
                await packfile.send(
                    exchange, follow(), lambda: reply.preamble or b"", self._sign_of_life, progress
                )
        finally:
            reply.account(exchange.tally, self._pack_sent, role)

    def _sign_of_life(self) -> bytes:
        if self._via:
            message = peers.CHAIN_MESSAGE + self._cache.origins.chain().encode() + b"\n"
        elif self._tells_progress and not self._exchange.tally.bytes:
            message = b"Preparing the pack: %d s\r" % (time.monotonic() - self._started)
        else:
            return pktline.KEEPALIVE
        return pktline.sideband(message, pktline.PROGRESS)
