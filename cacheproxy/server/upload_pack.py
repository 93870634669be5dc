"""One authorised request to upload-pack: a ref listing, a lazy fetch, or a clone or fetch."""

import asyncio
import time
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial

from cacheproxy.access.verdicts import Grant, Verdicts
from cacheproxy.ahead.read_ahead import ReadAhead
from cacheproxy.clone.cloning import Cloning
from cacheproxy.clone.lazy_history import LazyHistory
from cacheproxy.clone.order import Order
from cacheproxy.clone.reading import Reading
from cacheproxy.clone.replies import Replies
from cacheproxy.clone.reply import Reply
from cacheproxy.clone.scope import BLOBLESS, Scope
from cacheproxy.errors import ProtocolError, RemoteError, SharedWorkFailed, TooLarge, Uncached
from cacheproxy.fetch.lazy import LazyFetch
from cacheproxy.protocol import pktline, v0
from cacheproxy.protocol import request as requests
from cacheproxy.protocol.ids import Ids
from cacheproxy.protocol.paths import UPLOAD_PACK
from cacheproxy.protocol.request import Request
from cacheproxy.protocol.response import PACKFILE
from cacheproxy.refs.listings import Listings
from cacheproxy.refs.spellings import Spellings
from cacheproxy.refs.tags import NO_TAGS, Tags
from cacheproxy.server import packfile
from cacheproxy.server.classify import ANSWERED, Handling, Way, as_meant, classify
from cacheproxy.server.exchange import Exchange
from cacheproxy.server.relay import relay
from cacheproxy.sharing import TRIES
from cacheproxy.tasks import in_bulk_thread
from cacheproxy.upstream import peers
from cacheproxy.upstream.origins import Origin, Origins, Route
from cacheproxy.upstream.paused import Paused
from cacheproxy.upstream.remote import Remote

_INLINE_PARSE = 64 * 1024
# A clone's wants are refs, and each takes Python objects of its own.
MAX_REFS = 500_000


async def parse(body: bytes, v2: bool, max_wants: int) -> Request | None:
    """None for the probe with which git tries its credentials before a large request."""
    if body == pktline.FLUSH:
        return None
    parser = requests.parse if v2 else v0.parse_fetch
    request = await asyncio.to_thread(parser, body) if len(body) > _INLINE_PARSE else parser(body)
    if len(request.wants) > max_wants:
        raise TooLarge(f"the request has more wants than max_wants, {max_wants:,}")
    return request


@dataclass(frozen=True)
class Services:
    """The parts that answer Git's requests."""

    origins: Origins
    verdicts: Verdicts
    spellings: Spellings
    listings: Listings
    cloning: Cloning
    replies: Replies
    read_ahead: ReadAhead


class UploadPack:
    def __init__(
        self,
        services: Services,
        exchange: Exchange,
        origin: Origin,
        caller: Remote,
        grant: Grant,
        *,
        own_store: bool = False,
    ) -> None:
        """With `own_store`, not from that of another spelling."""
        self._own_store = own_store
        self._services, self._exchange, self._origin = services, exchange, origin
        self._caller, self._grant, self._repository = caller, grant, grant.repository
        self._remote = Remote(caller.host, grant.path, caller.credentials, grant.advertisement)
        self._headers = exchange.request.headers
        self._via, self._hits_only = peers.parse_via(self._headers, services.origins.id)
        self._started = time.monotonic()
        self._tells_progress = False  # its own, while no upstream's is there
        self._follows_tags = False

    async def answer(self, sent: Request, raw: bytes, begun: Paused | None) -> None:
        from_git = self._headers.get("User-Agent", "").startswith("git/")
        self._follows_tags = b"include-tag" in sent.arguments
        request = as_meant(sent, self._remote.server, from_git=from_git)
        if first_round := self._headers.get(peers.FIRST_ROUND):
            request.first_round = peers.parse_first_round(first_round, request)
        handling = self._classify(request, self._wants_a_tip(request))
        if handling.way is Way.LISTING:
            return await self._list_refs(request, begun)
        if handling.way is not Way.RELAY:
            route = await self._route(request)
            if handling.way is Way.LAZY_FETCH:
                handling = await self._lazy_fetch(request, route)
            if handling.way is Way.CLONE:
                handling = await self._clone(request, route, handling.uncached)
        if handling.way is Way.RELAY:
            self._exchange.tally.passed_on = handling.uncached
            await relay(self._exchange, self._origin, self._remote, UPLOAD_PACK, (sent, raw))

    def _listed_haves(self, request: Request) -> tuple[int, ...]:
        places = self._services.listings.tips.places_in(self._repository.url, request.haves)
        places |= peers.parse_places(self._headers.get(peers.LISTED, ""))
        return tuple(sorted(place for place in places if place < len(request.haves)))

    def _wants_a_tip(self, request: Request) -> bool:
        tips, url = self._services.listings.tips, self._grant.repository.url
        return peers.HISTORY[0] in self._headers or tips.any_in(
            url, request.leading or request.wants
        )

    def _classify(self, request: Request, wants_commits: bool) -> Handling:
        # Once keepalives have begun the response, only a reply can go on with it.
        cached = self._services.cloning.settings.cache_clones or self._exchange.response is not None
        server = self._remote.server
        handling = classify(request, server, wants_commits=wants_commits, cache_clones=cached)
        if handling.way is Way.CLONE or handling.uncached is Uncached.DISABLED:
            self._exchange.kind = "fetch" if request.haves else "clone"
        self._tells_progress = b"no-progress" not in request.arguments
        return handling

    async def _route(self, request: Request) -> Route:
        """To the repository whose store answers, which `exchange.grant` then names."""
        services, caller, grant = self._services, self._caller, self._grant
        if request.object_format != grant.repository.object_format:
            raise ProtocolError(f"this repository uses {grant.repository.object_format} ids")
        if not self._own_store:
            grant = await services.spellings.resolve(caller, grant, services.verdicts.authorise)
        self._exchange.grant, self._repository = grant, grant.repository
        remote = Remote(caller.host, grant.path, caller.credentials, grant.advertisement)
        return Route(self._origin, remote, (*self._via, services.origins.id))

    async def _list_refs(self, request: Request, begun: Paused | None) -> None:
        exchange, headers = self._exchange, packfile.ADVERTISEMENT
        if request.version == 2:
            exchange.kind, headers = "ls_refs", packfile.RESULT
        pieces = self._services.listings.stream(self._remote, request, exchange.tally, begun)
        async with aclosing(pieces):
            async for piece in pieces:
                if exchange.response is None:
                    await exchange.begin(200, headers)
                await exchange.write(piece)

    async def _lazy_fetch(self, request: Request, route: Route) -> Handling:
        """Returns how the request is to go on."""
        services, exchange, repository = self._services, self._exchange, self._repository
        exchange.kind, cloning = "lazy_fetch", services.cloning
        if self._remote.server.version == 0:
            services.verdicts.renew(self._caller)
        history = LazyHistory(cloning, route, repository)
        fetch = LazyFetch(
            cloning.store, cloning.fills, route, repository, request, exchange.tally, history
        )
        preamble = _lazy_preamble(request)
        read_ahead, caller = services.read_ahead, (route, repository, exchange.request.remote)
        # A cache below reads ahead for its own clients.
        step = None if self._via else await read_ahead.answer(fetch, history, *caller)
        if not step and (pack := fetch.small_hit()):
            exchange.answer(200, packfile.RESULT, preamble + pktline.sideband(pack) + pktline.FLUSH)
            return ANSWERED
        pieces = step or fetch.pack(hits_only=self._hits_only)
        if await packfile.send(exchange, pieces, lambda: preamble, self._sign_of_life):
            if fetch.sent_trees and not (step or self._via):
                read_ahead.note_trees(fetch, exchange.sent, *caller)
            return ANSWERED
        if fetch.passed_on:
            return Handling(Way.CLONE, fetch.passed_on)
        return self._classify(request, wants_commits=True)

    async def _clone(self, request: Request, route: Route, passed_on: Uncached | None) -> Handling:
        """Likewise. With `passed_on` it is a lazy fetch, which takes a clone's way upstream."""
        if self._hits_only:
            raise RemoteError("cacheproxy: this cache is asked in a circle")
        if not passed_on and len(request.wants) > MAX_REFS:
            passed_on = Uncached.TOO_MANY_OBJECTS
            if self._exchange.response is None:  # or keepalives have begun it
                return Handling(Way.RELAY, passed_on)
        if not passed_on and isinstance(request.wants, Ids):
            request = await in_bulk_thread(request.unpacked)
        scope, replies = Scope.of(request) or BLOBLESS, self._services.replies
        tags, listed = await self._tags(request), self._listed_haves(request)
        order = Order(route, self._repository, request, scope, tags, passed_on, listed)
        if not replies.can_take(order) and self._exchange.response is None:
            return Handling(Way.RELAY, Uncached.BUSY)
        for may_join in TRIES:
            with replies.read(order, may_join) as reading:
                try:
                    await self._send(order, reading)
                    self._expect_following(request, reading.reply)
                    return ANSWERED
                except SharedWorkFailed:
                    if reading.sent or not may_join:
                        raise
        raise AssertionError("the last try leads")

    def _expect_following(self, request: Request, reply: Reply) -> None:
        async def unwanted() -> set[bytes]:
            return await in_bulk_thread(reply.commits) - set(request.wants)

        remote = self._remote
        deepens = request.deepens and not request.is_clone and self._follows_tags
        if deepens and request.version > remote.server.version:
            following = self._services.listings.following
            following.note_fetch(remote.fingerprint, remote.credentials.address, unwanted)

    async def _tags(self, request: Request) -> Tags:
        if b"include-tag" not in request.arguments:
            return NO_TAGS
        digest = self._headers.get(peers.TAGS, "") if self._via else None
        listings = self._services.listings
        return await listings.annotated_tags(self._remote, self._grant.repository, digest)

    async def _send(self, order: Order, reading: Reading) -> None:
        exchange, request = self._exchange, order.request

        def progress() -> bytes:
            text = b"" if b"no-progress" in request.arguments else reading.progress()
            self._tells_progress &= not (text or reading.sent)
            return text

        try:
            opening = await reading.opening()
            if not opening.has_pack:
                return await exchange.send(packfile.RESULT, opening.preamble)
            # A lazy fetch's keepalives may have gone out before an upstream's shallow lines.
            preamble = partial(_lazy_preamble, request) if order.passed_on else reading.preamble
            await packfile.send(exchange, reading.pack(), preamble, self._sign_of_life, progress)
            if order.passed_on:
                exchange.tally.objects["miss"] = len(request.wants)
        finally:
            reading.account(exchange.tally)

    def _sign_of_life(self) -> bytes:
        if self._via:
            message = peers.CHAIN_MESSAGE + self._services.origins.chain().encode() + b"\n"
        elif self._tells_progress and not self._exchange.tally.bytes:
            message = b"Preparing the pack: %d s\r" % (time.monotonic() - self._started)
        else:
            return pktline.KEEPALIVE
        return pktline.sideband(message, pktline.PROGRESS)


def _lazy_preamble(request: Request) -> bytes:
    return PACKFILE if request.version == 2 else v0.NAK
