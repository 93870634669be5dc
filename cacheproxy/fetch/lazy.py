"""Answers a lazy fetch: look up, get the misses, stream."""

import asyncio
from collections import Counter
from collections.abc import AsyncGenerator, Awaitable, Callable, Iterator
from contextlib import aclosing, suppress

from cacheproxy.errors import (
    Busy,
    CacheproxyError,
    Damaged,
    IsHistory,
    NotKept,
    RemoteError,
    SharedWorkFailed,
    Uncached,
)
from cacheproxy.fetch.fills import Fills, Share, stop_following
from cacheproxy.protocol import pack
from cacheproxy.protocol.objects import BLOB
from cacheproxy.protocol.request import BLOBLESS, Request
from cacheproxy.store.entry import Entry, Repository
from cacheproxy.store.plan import Plan, find_wants, plan
from cacheproxy.store.reader import ObjectReader
from cacheproxy.store.render import render
from cacheproxy.store.store import MANY, Store
from cacheproxy.tally import Tally
from cacheproxy.tasks import in_bulk_thread
from cacheproxy.upstream.origins import Route

# Below these, handing a hit to a thread costs more than answering it.
_INLINE_WANTS = 8
_INLINE_WORK = 512 * 1024
_ROUNDS = 4


class LazyFetch:
    def __init__(
        self,
        store: Store,
        fills: Fills,
        route: Route,
        repository: Repository,
        request: Request,
        tally: Tally,
        *,
        recall: Callable[[list[bytes]], Awaitable[bool]] | None = None,
    ) -> None:
        """`recall` is shown the misses once, and returns True if it is worth looking again."""
        self._recall = recall
        self.extras: list[bytes] = []  # to send along, if they are stored
        self._store, self._fills, self._route = store, fills, route
        self._repository, self._request, self._tally = repository, request, tally
        self._fetched: dict[str, set[bytes]] = {"miss": set(), "coalesced": set()}
        self._wanted_bytes = 0
        self._stored_bytes: Counter[str] = Counter()

    def small_hit(self) -> bytes | None:
        """The whole pack, if it is a few small blobs that are already in memory."""
        wants = self._request.wants
        if len(wants) > _INLINE_WANTS:
            return None
        with self._store.reader(self._repository) as reader:
            reader.may_block = False
            found = reader.find(wants)
            if len(found) < len(wants) or any(entry.type != BLOB for entry in found.values()):
                return None
            try:
                contents = plan(reader, found)
                if contents.work > _INLINE_WORK:
                    return None
                writer = pack.Writer(len(contents.entries), self._repository.object_format)
                entries = writer.add(b"".join(render(reader, contents)))
            except (BlockingIOError, Damaged):
                return None
        self._tally.objects["hit"] = len(wants)
        self._tally.bytes["cache"] = len(entries)
        return writer.header + entries + writer.trailer()

    async def pack(self) -> AsyncGenerator[bytes]:
        """Each round looks up the wants, then answers or waits for the misses to be stored."""
        why = Uncached.NO_ROOM  # if rounds run out, what was stored is evicted at once
        for round_ in range(_ROUNDS):
            with self._store.reader(self._repository) as reader:
                try:
                    stored, missing = await self._look_up(reader)
                    # After others' fills have failed this request twice, it fetches for itself.
                    with self._fills.sharing(
                        self._route, self._repository, missing, alone=round_ >= 2
                    ) as shares:
                        self._note(shares, missing)
                        if await self._can_follow(stored, missing, shares):
                            async for piece in self._stream(reader, stored, shares):
                                yield piece
                            return
                        await self._wait_for(shares)
                except IsHistory:
                    raise
                except (NotKept, Busy, Damaged) as error:
                    if self._tally.bytes:
                        raise
                    why = error.uncached
                    if not isinstance(error, Damaged):
                        break
        self._tally.passed_on = why
        async with aclosing(self._relay()) as pieces:
            async for piece in pieces:
                yield piece

    async def has_misses(self) -> bool:
        wants = self._request.wants
        return len(await self._store.find(self._repository, wants)) < len(wants)

    async def prefetch(self, extras: list[bytes], budget: int) -> int:
        """Stores the missing wants and extras, in one batch. Returns how many extras that took."""
        wants = set(self._request.wants)
        found = await self._store.find(self._repository, [*wants, *extras])
        missing = [oid for oid in (*self._request.wants, *extras) if oid not in found]
        with (
            suppress(CacheproxyError),  # the wants then get a try of their own
            self._fills.sharing(self._route, self._repository, missing, budget=budget) as shares,
        ):
            await self._wait_for(shares)
            self._note(shares, missing)
            for oids in self._fetched.values():
                oids &= wants
            return sum(oid not in wants for oid in missing)
        return 0

    async def hits(self) -> AsyncGenerator[bytes]:
        """A pack of those wants that are stored, for a cache that will look further itself."""
        with self._store.reader(self._repository) as reader:
            stored, missing = await self._look_up(reader)
            async for piece in self._stream(reader, stored, []):
                yield piece
        self._tally.objects["hit"] -= len(missing)

    async def _look_up(self, reader: ObjectReader) -> tuple[Plan, list[bytes]]:
        wants = self._request.wants

        def look_up() -> tuple[Plan, list[bytes]]:
            found: dict[bytes, Entry] = find_wants(reader, wants)
            missing = [oid for oid in wants if oid not in found]
            unfiltered = BLOBLESS not in self._request.arguments
            if unfiltered and any(entry.type != BLOB for entry in found.values()):
                raise IsHistory  # a tree's files must go along, as they do in a clone
            if not self.extras:
                return plan(reader, found), missing
            extras = reader.find(self.extras)
            self._wanted_bytes = sum(entry.length for entry in found.values())
            return plan(reader, extras | found), missing

        recall, self._recall = self._recall, None
        in_thread = in_bulk_thread if len(wants) > MANY else asyncio.to_thread
        await self._fills.landing(self._repository, wants)
        for _ in range(_ROUNDS):
            with self._fills.watching(self._repository) as landed:
                stored, missing = await in_thread(look_up)
                if missing and recall and await recall(missing):
                    landed.update(missing)
                recall = None
            if not landed or landed.isdisjoint(missing):
                break
        return stored, missing

    def _note(self, shares: list[Share], missing: list[bytes]) -> None:
        self._fetched["coalesced"].update(missing)
        for share in shares:
            if share.own:
                self._fetched["miss"].update(share.fill.wants)

    async def _can_follow(self, stored: Plan, missing: list[bytes], shares: list[Share]) -> bool:
        """Packs can be passed on as they arrive only if no object could be in the reply twice."""
        if any(share.wanted != len(share.fill.wants) for share in shares):
            return False
        if not stored.entries.keys().isdisjoint(missing):
            return False
        sole = len(shares) == 1 and not stored.entries
        for share in shares:
            fill = share.fill
            await fill.begun.wait()
            if fill.error or not fill.count or (fill.count != share.wanted and not sole):
                return False
        return True

    async def _wait_for(self, shares: list[Share]) -> None:
        stop_following(shares)
        for share in sorted(shares, key=lambda share: not share.own):
            await share.fill.settled.wait()
            if share.fill.error and share.own:
                raise share.fill.error
            if share.fill.is_history:
                if share.wanted == len(share.fill.wants):
                    raise IsHistory
            elif why := share.fill.not_kept:
                raise NotKept(why.uncached, str(why))
            self._stored_bytes[_source(share)] += (
                share.fill.size * share.wanted // len(share.fill.wants)
            )

    async def _stream(
        self, reader: ObjectReader, stored: Plan, shares: list[Share]
    ) -> AsyncGenerator[bytes]:
        count = len(stored.entries) + sum(share.fill.count or 0 for share in shares)
        writer = pack.Writer(count, self._repository.object_format)
        # The header waits for the first entries: until then, damage costs only another round.
        header = writer.header
        pieces: Iterator[bytes] = map(writer.add, render(reader, stored))
        while stored.entries and (piece := await asyncio.to_thread(next, pieces, b"")):
            self._count_stored(len(piece))
            yield header + piece
            header = b""
        for share in shares:
            try:
                async for piece in share.fill.spool.read(share):
                    self._tally.bytes[_source(share)] += len(piece)
                    yield header + writer.add(piece)
                    header = b""
            except RemoteError:
                if share.own:
                    raise
                raise SharedWorkFailed from None
            if share.fill.not_kept:
                self._tally.not_kept = share.fill.not_kept.uncached
        self._count_objects()
        yield header + writer.trailer()

    async def _relay(self) -> AsyncGenerator[bytes]:
        """For what the store cannot hold: the client's own request, an upstream's own pack."""
        async with aclosing(self._route.pack(self._request)) as pieces:
            async for piece in pieces:
                self._tally.bytes["passthrough"] += len(piece)
                yield piece
        self._tally.objects["miss"] = len(self._request.wants)

    def _count_stored(self, size: int) -> None:
        """What was fetched for this very request is no hit, though it is read from the store."""
        if self.extras:
            wanted = min(size, self._wanted_bytes)
            self._tally.bytes["read_ahead"] += size - wanted
            self._wanted_bytes, size = self._wanted_bytes - wanted, wanted
        for source, fetched in self._stored_bytes.items():
            part = min(size, fetched)
            self._tally.bytes[source] += part
            self._stored_bytes[source] -= part
            size -= part
        self._tally.bytes["cache"] += size

    def _count_objects(self) -> None:
        misses, fetched = len(self._fetched["miss"]), len(self._fetched["coalesced"])
        hits = len(self._request.wants) - fetched
        self._tally.objects.update(hit=hits, miss=misses, coalesced=fetched - misses)


def _source(share: Share) -> str:
    return "upstream" if share.own else "coalesced"
