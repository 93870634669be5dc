"""One authorised POST to upload-pack: a ref listing, a lazy fetch, or a clone or fetch."""

import asyncio
from collections.abc import AsyncGenerator
from functools import partial

from cacheproxy.access.verdicts import Grant
from cacheproxy.errors import (
    Busy,
    IsHistory,
    PassThrough,
    ProtocolError,
    Refusal,
    RemoteError,
    TooLarge,
)
from cacheproxy.fetch.lazy import LazyFetch
from cacheproxy.history.reply import Reply
from cacheproxy.history.shape import depends_on_ids_alone
from cacheproxy.protocol import pktline, v0
from cacheproxy.protocol import request as requests
from cacheproxy.protocol.paths import UPLOAD_PACK
from cacheproxy.protocol.request import Request
from cacheproxy.protocol.response import PACKFILE
from cacheproxy.server import packfile
from cacheproxy.server.cache import Cache
from cacheproxy.server.exchange import Exchange
from cacheproxy.server.kept_reply import send_file
from cacheproxy.server.passthrough import pass_command, pass_through
from cacheproxy.upstream import peers
from cacheproxy.upstream.origins import Origin, Route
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
        self._origin = origin
        self._remote = Remote(remote.host, grant.path, remote.credentials, grant.advertisement)
        headers = exchange.request.headers
        self._via = peers.parse_ids(headers[peers.VIA]) if peers.VIA in headers else ()
        self._route = Route(origin, self._remote, (*self._via, cache.origins.id))
        self._hits_only = (
            headers.get(peers.HITS_ONLY[0]) == peers.HITS_ONLY[1]
            or cache.origins.id in self._via
            or len(self._via) >= peers.MAX_HOPS
        )

    async def answer(self, request: Request | None, raw: bytes) -> None:
        exchange = self._exchange
        if request is None:
            exchange.kind = "probe"
            return exchange.answer(200, packfile.RESULT, b"")
        try:
            if request.command == "ls-refs" and not request.server_options:
                return await self._list_refs(request)
            if self._cache.settings.cache_clones or request.looks_lazy:
                return await self._fetch(request)
        except PassThrough:
            if exchange.response is not None:
                raise
        if request.version == 2:
            await pass_command(exchange, self._origin, self._remote, request, raw)
        else:
            await pass_through(exchange, self._origin, self._remote, UPLOAD_PACK, raw)

    async def _list_refs(self, request: Request) -> None:
        self._exchange.kind = "ls_refs"
        listing, source = await self._cache.listings.get(self._remote, request)
        self._cache.tips.learn(self._repository.url, listing)
        self._exchange.tally.bytes[source] += len(listing)
        await self._exchange.send(packfile.RESULT, listing)

    async def _fetch(self, request: Request) -> None:
        cache, exchange = self._cache, self._exchange
        lazy = request.looks_lazy
        if not lazy and not depends_on_ids_alone(request):
            raise PassThrough("only the origin can answer this")
        if request.object_format != self._repository.object_format:
            raise ProtocolError(f"this repository uses {self._repository.object_format} ids")
        if lazy and peers.HISTORY[0] not in exchange.request.headers:
            try:
                if not cache.tips.any_in(self._repository.url, request.wants):
                    return await self._lazy_fetch(request)
            except IsHistory:
                pass
        exchange.kind = "fetch" if request.haves else "clone"
        if not cache.settings.cache_clones and exchange.response is None:
            raise PassThrough("cache_clones is off")
        if self._hits_only:
            raise RemoteError("cacheproxy: this cache is asked in a circle")
        await self._clone(request)

    async def _lazy_fetch(self, request: Request) -> None:
        cache, exchange = self._cache, self._exchange
        exchange.kind = "lazy_fetch"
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
            await packfile.send(exchange, pieces, preamble)
        elif pack := fetch.small_hit():
            exchange.answer(200, packfile.RESULT, preamble + pktline.sideband(pack) + pktline.FLUSH)
        else:
            pieces = fetch.hits() if self._hits_only else fetch.pack()
            await packfile.send(exchange, pieces, preamble, self._sign_of_life)

    async def _clone(self, request: Request) -> None:
        cache, tags = self._cache, dict[bytes, bytes]()
        if b"include-tag" in request.arguments:
            just_listed = request.version == 2 and not self._via
            tags = await cache.listings.annotated_tags(
                self._remote, request.object_format, just_listed=just_listed
            )
        for alone in (False, False, True):
            sharing = cache.replies.sharing(
                self._route, self._repository, request, tags, alone=alone
            )
            with sharing as (reply, role, reader):
                await reply.begun.wait()
                if not reply.error:
                    return await self._send(reply, role, reader)
                # Another caller's credentials may be all that was wrong.
                if role == "own" or not isinstance(reply.error, Refusal | RemoteError | Busy):
                    raise reply.error

    async def _send(self, reply: Reply, role: str, reader: object) -> None:
        exchange, sent = self._exchange, 0
        assert reply.preamble is not None

        async def follow() -> AsyncGenerator[bytes]:
            nonlocal sent
            async for piece in reply.spool.read(reader):
                sent += len(piece)
                yield piece

        try:
            if not reply.has_pack:
                await exchange.send(packfile.RESULT, reply.preamble)
            elif role == "repeat":
                await send_file(exchange, reply.preamble, reply.path, reply.spool.size)
                sent = reply.spool.size
            else:
                await packfile.send(exchange, follow(), reply.preamble, self._sign_of_life)
        finally:
            reply.account(exchange.tally, sent, role)

    def _sign_of_life(self) -> bytes:
        if not self._via:
            return pktline.KEEPALIVE
        message = peers.CHAIN_MESSAGE + self._cache.origins.chain().encode()
        return pktline.sideband(message + b"\n", pktline.PROGRESS)
