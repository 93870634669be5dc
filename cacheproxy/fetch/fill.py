"""The fetching of some missing objects, which any number of requests may wait for or follow."""

import asyncio
import itertools
import math
import zlib
from collections.abc import Sequence
from contextlib import AsyncExitStack, aclosing, suppress
from enum import Enum, auto

from cacheproxy.config import Settings
from cacheproxy.errors import (
    CacheproxyError,
    NotKept,
    OverBudget,
    Oversized,
    ProtocolError,
    Uncached,
)
from cacheproxy.fetch.misses import Misses, has_commits, priority
from cacheproxy.protocol import pack
from cacheproxy.protocol.ids import are_many, less
from cacheproxy.protocol.objects import BLOB, OID_SIZE, TREE
from cacheproxy.protocol.request import lazy_fetch
from cacheproxy.protocol.response import PackfileReader
from cacheproxy.store.entry import Repository
from cacheproxy.store.incoming import Incoming
from cacheproxy.store.spool import Spool
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_thread_for
from cacheproxy.upstream.origins import Route
from cacheproxy.upstream.paused import Paused

# A small pack's trailer waits this long for its rows in the index, so that a repeat is a hit.
_INDEX_WAIT = 0.5
_QUICK_TO_INDEX = 200
_numbers = itertools.count()


class State(Enum):
    FETCHING = auto()
    VERIFIED = auto()  # it lacks only its rows in the index
    # In the rest it has settled.
    STORED = auto()
    NOT_KEPT = auto()  # its followers still get it
    COMMITS = auto()  # what looked like a lazy fetch is a blobless clone
    FAILED = auto()


class Fill:
    def __init__(
        self,
        store: Store,
        settings: Settings,
        repository: Repository,
        wants: Sequence[bytes],
        budget: float,
    ) -> None:
        self.number = next(_numbers)
        self.repository = repository
        self.wants = wants
        self.spool = Spool(settings.client_timeout)
        self.state = State.FETCHING
        self.why: CacheproxyError | None = None  # it was not kept, or failed
        self.count: int | None = None  # of the pack to follow, if there is one
        self.has_trees = False  # known by the end of a short pack
        self.begun = asyncio.Event()  # `count` is final
        self.settled = asyncio.Event()
        self._store, self._max_delta_depth = store, settings.max_delta_depth
        self._incoming: Incoming | None = None
        self._misses = Misses(store, repository, wants, budget)
        self._slot, self._files = AsyncExitStack(), AsyncExitStack()

    async def run(self, route: Route, *, too_large: bool) -> None:
        """`too_large`: an earlier fill found that these wants cannot be kept."""
        misses = self._misses
        try:
            if too_large and route.origin.parents:
                raise Oversized
            await misses.from_parents(route)
            if misses.missing and not misses.are_commits:
                await self._slot.enter_async_context(route.remote.host.fills.take(self.repository))
                with route.remote.blaming_host():
                    await self._from_origin(route, too_large)
            self._settle(State.COMMITS if misses.are_commits else State.STORED)
            self.spool.finish()
        except NotKept as why:
            await self._give_up_keeping(why)
        except CacheproxyError as error:
            # After the trailer, no client would tell of it.
            if isinstance(error, OverBudget) or self.spool.finished:
                self._store.note_not_kept(self.repository, error)
            self._fail(error)
        finally:
            self._fail(CacheproxyError("the cache stopped fetching; try again"))
            await self._slot.aclose()

    @property
    def size(self) -> int:
        return self.spool.size + self._misses.size

    async def close(self) -> None:
        async with self._files:
            if self._incoming:
                await self._incoming.stop()
            await self.spool.close()

    async def _from_origin(self, route: Route, too_large: bool) -> None:
        """Requests can follow the origin's pack only if it is the one pack of this fill."""
        misses, remote = self._misses, route.remote
        # No client streams from a download with a budget, since it may be broken off.
        followable = misses.budget == math.inf
        if followable and len(misses.missing) == len(self.wants) <= remote.host.batch:
            try:
                await self._download(route, too_large)
                return await self._keep()
            except CacheproxyError as error:
                if self.count or not misses.may_take_fewer(remote, error, len(self.wants)):
                    raise
        await misses.fetch(remote, misses.missing)
        if misses.missing and not misses.are_commits:
            raise ProtocolError("its pack lacks objects that were asked for")

    async def _download(self, route: Route, too_large: bool) -> None:
        unwrapper, reader = pack.Unwrapper(self.repository.object_format), PackfileReader()
        request, unwritten = lazy_fetch(self.wants, self.repository.object_format), b""
        async with AsyncExitStack() as closing:
            pieces = await closing.enter_async_context(aclosing(route.remote.pack(request, reader)))
            async for piece in pieces:
                entries, unwritten = unwrapper.feed(piece), unwritten + piece
                if not entries:
                    continue
                if self.count is None:
                    if pack.starts_with_history(entries):
                        paused = Paused(unwritten, pieces, route.remote.host.tasks)
                        route.paused.append((self.wants, reader, paused))
                        closing.pop_all()
                        self._misses.are_commits = True
                        return
                    await self._begin(unwrapper.count or 0, entries, too_large)
                await self.spool.append(entries)
                await self._write(unwritten)
                unwritten = b""
        unwrapper.finish()
        if self.count is None:
            raise ProtocolError("its pack is empty")

    async def _begin(self, count: int, entries: bytes, too_large: bool) -> None:
        if count < len(self.wants):
            raise ProtocolError("its pack lacks objects that were asked for")
        self.count = count
        try:
            if (
                too_large
                or _projected_size(entries, self.repository) > self._store.room.max_segment
            ):
                raise Oversized
            opening = self._store.incoming(self.repository, priority(count))
            self._incoming = await self._files.enter_async_context(opening)
        except NotKept as why:
            await self._give_up_keeping(why)
        self.begun.set()

    async def _write(self, data: bytes) -> None:
        if self._incoming and self.state is State.FETCHING:
            try:
                await self._incoming.write(data)
                await self.spool.catch_up(self._incoming.path, pack.HEADER_SIZE)
            except NotKept as why:
                await self._give_up_keeping(why)
                await self._incoming.stop()

    async def _keep(self) -> None:
        if not (incoming := self._incoming) or self.state is not State.FETCHING:
            return
        # The rest takes seconds for so many, and the client's git verifies the pack itself.
        if are_many(len(self.wants)):
            self.spool.finish()
        try:
            await incoming.verify()
            ids = await incoming.ids()
            absent = await in_thread_for(len(ids), less, self.wants, ids)
            if absent or len(ids) != self.count:
                raise ProtocolError("its pack does not hold the objects that were asked for")
            self.state = State.VERIFIED
            # Readers need not wait for the scan if the pack is too short for too long a chain.
            if _QUICK_TO_INDEX < len(ids) <= self._max_delta_depth:
                self.spool.finish()
            entries = await incoming.entries()
            self.has_trees = bool((entries["type"] == TREE).any())
            if has_commits(entries):
                why = NotKept(Uncached.NO_HISTORY, "the wants are commits")
                self._store.note_not_kept(self.repository, why)
                self._misses.are_commits = True
                return
            timer = asyncio.get_running_loop().call_later(_INDEX_WAIT, self.spool.finish)
            try:
                await self._store.add(incoming.work, incoming.path, entries)
            finally:
                timer.cancel()
        except NotKept as why:
            await self._give_up_keeping(why)

    async def _give_up_keeping(self, why: NotKept) -> None:
        if not self.settled.is_set():
            self._store.note_not_kept(self.repository, why)
            self._settle(State.NOT_KEPT, why)
            # From here the readers set the pace, and they must not keep other fills waiting.
            self.spool.lose_file()
            await self._slot.aclose()

    def _fail(self, error: CacheproxyError) -> None:
        self.spool.finish(error)
        self._settle(State.FAILED, error)
        self.begun.set()

    def _settle(self, state: State, why: CacheproxyError | None = None) -> None:
        if not self.settled.is_set():
            self.state, self.why = state, why
            self.settled.set()


def _projected_size(entries: bytes, repository: Repository) -> float:
    """Of the first entry, from how its start deflated: a huge blob should evict nothing."""
    with suppress(ProtocolError, zlib.error):
        header = pack.parse_entry_header(entries, OID_SIZE[repository.object_format])
        inflater, sample = zlib.decompressobj(), entries[header.length : 65536]
        if header.type == BLOB and (inflated := len(inflater.decompress(sample, 65536))) > 2048:
            used = len(sample) - len(inflater.unconsumed_tail) - len(inflater.unused_data)
            return header.size * used / inflated
    return 0
