"""The fetching of some missing objects, which any number of replies may wait for or follow."""

import asyncio
import itertools
import math
import zlib
from contextlib import AsyncExitStack, aclosing, suppress

from cacheproxy.errors import (
    CacheproxyError,
    IsHistory,
    NotKept,
    OverBudget,
    Oversized,
    ProtocolError,
    Refusal,
)
from cacheproxy.fetch.misses import Misses, halve_batch
from cacheproxy.protocol import pack
from cacheproxy.protocol.objects import BLOB, COMMIT, OID_SIZE, TAG
from cacheproxy.protocol.request import lazy_fetch
from cacheproxy.protocol.response import PackfileReader
from cacheproxy.store.entry import Repository
from cacheproxy.store.incoming import Incoming
from cacheproxy.store.spool import Spool
from cacheproxy.store.store import Store
from cacheproxy.upstream.origins import Route
from cacheproxy.upstream.paused import Paused

# A small pack's followers wait this long for the index, so that what they have is stored.
_COMMIT_WAIT = 0.5
_QUICK_TO_INDEX = 200
_numbers = itertools.count()


class Fill:
    """`begun`: `count` now says whether there is a pack to follow. `settled`: it is over."""

    def __init__(
        self, store: Store, repository: Repository, wants: list[bytes], budget: float
    ) -> None:
        self.number = next(_numbers)
        self.repository = repository
        self.wants = wants
        self.spool = Spool(store.settings.client_timeout)
        self.begun = asyncio.Event()
        self.settled = asyncio.Event()
        self.count: int | None = None
        self.is_history = False
        self.verified = False
        self.stored = False
        self.too_large = False
        self.not_kept: NotKept | None = None
        self.error: CacheproxyError | None = None
        self._store = store
        self._incoming: Incoming | None = None
        self._misses = Misses(store, repository, wants, budget)
        self._slot = AsyncExitStack()

    async def run(self, route: Route) -> None:
        try:
            if self.too_large and route.origin.parents:
                raise Oversized
            await self._misses.from_parents(route)
            if self._misses.missing:
                await self._slot.enter_async_context(route.remote.host.fills.take(self.repository))
                with route.remote.blaming_host():
                    await self._from_origin(route)
            self.stored = not self.settled.is_set()
            self.settled.set()
            self.spool.finish()
        except IsHistory:
            await self._turn_out_history()
        except NotKept as why:
            if not self.settled.is_set():
                await self._give_up_keeping(why)
        except CacheproxyError as error:
            if isinstance(error, OverBudget):
                self._store.note_not_kept(self.repository, error)
            self._fail(error)
        finally:
            self._fail(CacheproxyError("the cache stopped fetching; try again"))
            await self._slot.aclose()

    @property
    def size(self) -> int:
        return self.spool.size + self._misses.size

    async def close(self) -> None:
        try:
            if self._incoming:
                await self._incoming.stop()
            await self.spool.close()
        finally:
            if self._incoming:
                await self._incoming.close()

    async def _from_origin(self, route: Route) -> None:
        """Replies can follow the origin's pack only if it is the one pack of this fill."""
        misses, remote = self._misses, route.remote
        # Nobody follows a guess, which may be broken off.
        followable = misses.budget == math.inf
        if followable and len(misses.missing) == len(self.wants) <= remote.host.batch:
            try:
                await self._download(route)
                await self._keep()
                return
            except Refusal as refusal:
                if not halve_batch(remote, refusal, len(self.wants)):
                    raise
        await misses.fetch(remote, misses.missing)
        if misses.missing:
            raise ProtocolError("its pack lacks objects that were asked for")

    async def _download(self, route: Route) -> None:
        unwrapper, reader = pack.Unwrapper(self.repository.object_format), PackfileReader()
        request, start = lazy_fetch(self.wants, self.repository.object_format), b""
        async with AsyncExitStack() as closing:
            pieces = await closing.enter_async_context(aclosing(route.remote.pack(request, reader)))
            async for piece in pieces:
                if self.count is None:
                    start += piece
                if not (entries := unwrapper.feed(piece)):
                    continue
                if self.count is None:
                    if pack.starts_with_history(entries):
                        paused = Paused(start, pieces, route.remote.host.tasks)
                        route.paused.append((self.wants, reader, paused))
                        closing.pop_all()
                        raise IsHistory
                    assert unwrapper.count is not None
                    await self._begin(unwrapper.count, entries)
                await self.spool.append(entries)
                if self._incoming and not self.settled.is_set():
                    try:
                        await self._incoming.write(entries)
                        await self.spool.catch_up(self._incoming.path, pack.HEADER_SIZE)
                    except NotKept as why:
                        await self._give_up_keeping(why)
                        await self._incoming.stop()
        unwrapper.finish()
        if self.count is None:
            raise ProtocolError("its pack is empty")

    async def _begin(self, count: int, entries: bytes) -> None:
        if count < len(self.wants):
            raise ProtocolError("its pack lacks objects that were asked for")
        self.count = count
        if self.too_large or _projected_size(entries, self.repository) > self._store.max_segment:
            await self._give_up_keeping(Oversized())
        else:
            self._incoming = Incoming(self._store, self.repository, count)
        self.begun.set()

    async def _keep(self) -> None:
        if not self._incoming or self.settled.is_set():
            return
        try:
            ids = await self._incoming.verify()
            if len(ids) != self.count or not ids.issuperset(self.wants):
                raise ProtocolError("its pack does not hold the objects that were asked for")
            self.verified = True
            if _QUICK_TO_INDEX < len(ids) <= self._store.settings.max_delta_depth:
                self.spool.finish()
            entries = await self._incoming.entries()
            if any(entry.type in (COMMIT, TAG) for entry in entries):
                self.spool.finish()
                self._store.note_not_kept(self.repository, IsHistory())
                return await self._turn_out_history()
            timer = asyncio.get_running_loop().call_later(_COMMIT_WAIT, self.spool.finish)
            try:
                await self._incoming.commit(entries)
            finally:
                timer.cancel()
        except NotKept as why:
            await self._give_up_keeping(why)

    async def _turn_out_history(self) -> None:
        """The wants were commits after all: this is a clone, and no segment may hold it."""
        self.is_history = True
        await self._pass_on()

    async def _give_up_keeping(self, why: NotKept) -> None:
        self._store.note_not_kept(self.repository, why)
        self.not_kept, self.too_large = why, isinstance(why, Oversized)
        await self._pass_on()

    async def _pass_on(self) -> None:
        # From here the readers set the pace, and they must not keep other fills waiting.
        self.spool.lose_file()
        self.settled.set()
        await self._slot.aclose()

    def _fail(self, error: CacheproxyError) -> None:
        self.spool.finish(error)
        if not self.settled.is_set():
            self.error = error
        self.begun.set()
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
