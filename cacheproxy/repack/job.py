"""One repository's repack. A merge joins its small packs; a rebuild also makes its base anew."""

import asyncio
import time
from collections.abc import Sequence
from contextlib import AsyncExitStack, ExitStack
from typing import NamedTuple

from cacheproxy.errors import CacheproxyError
from cacheproxy.repack import replacement
from cacheproxy.repack.history import HistoryRepack
from cacheproxy.repack.new_base import NewBase, choose_commit
from cacheproxy.repack.segments import SegmentRepack, room_for, smallest_within, worth_merging
from cacheproxy.store.entry import Repository
from cacheproxy.store.history import History
from cacheproxy.store.index import SegmentRow
from cacheproxy.store.scratch import Desk
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread

MERGE_AT = 12  # packs in a history, or segments
# What is repacked is on disk twice meanwhile, so it may be only this share of max_size.
_MAX_SHARE = 1 / 4
_MAX_CHECKED = 256  # segments, the newest


class Size(NamedTuple):
    """In objects."""

    history: int = 0
    segments: int = 0


class Job:
    def __init__(self, store: Store, repository: Repository) -> None:
        self._store, self._repository = store, repository
        self._limit = int(store.room.max_size * _MAX_SHARE)
        # A rebuild turns to the segments only after a long walk, and takes what has come by then.
        self.took_segments_at = 0.0

    async def size(self) -> Size:
        history = self._store.histories.get(self._repository)
        return Size(history.objects if history else 0, sum(r.objects for r in await self._rows()))

    async def merge(self, at: int) -> bool:
        """Merges if there are at least `at` packs, and says if it did. Bases stay as they are."""
        merged = await self._drop_redundant()
        async with AsyncExitStack() as stack:
            if packs := (await self._open_history(stack))[1]:
                small = worth_merging(smallest_within(packs.outside_the_base(), self._limit))
                if len(small) >= at:
                    await self._store.eviction.need(sum(each.size for each in small))
                    await packs.merge(small)
                    merged = True
        rows = [row for row in await self._rows() if row.id not in self._base_segments()]
        if len(rows := worth_merging(smallest_within(rows, self._limit))) >= at:
            await self._merge_segments(rows)
            merged = True
        return merged

    async def rebuild(self, head: bytes | None, checkout: Sequence[bytes], *, grown: bool) -> bool:
        """`head` is the default branch's tip, and `checkout` stands in for its files.

        True if there was anything to do.
        """
        store = self._store
        await self._drop_redundant()
        async with AsyncExitStack() as stack:
            history, packs = await self._open_history(stack)
            fits = history and history.size <= self._limit
            if history and packs and fits and (commit := await choose_commit(store, history, head)):
                if not grown and history.base and history.base.commit == commit:
                    return False
                await self._rebuild(await NewBase.of(store, history, packs, commit))
                return True
        rows = smallest_within(await self._rows(), self._limit)
        scan, ids = self._store.catalogue.index.has_duplicates, [row.id for row in rows]
        duplicates = len(rows) > 1 and await self._store.disk.run_aside(scan, self._repository, ids)
        if not (checkout or duplicates):
            return False
        await self._merge_segments(rows, checkout)
        return True

    async def _rebuild(self, base: NewBase) -> None:
        began, rows = time.monotonic(), await self._rows()
        has_blobs = any(row.id in self._base_segments() for row in rows)
        fits = bool(rows) and smallest_within(rows, self._limit) == rows
        if fits and await self._store.eviction.free_up(base.room + room_for(rows)):
            try:
                await base.write(rows)
                self.took_segments_at = began
                return
            except CacheproxyError:
                if not has_blobs:  # the history's part is worth having by itself
                    await base.write([])
                raise
        # An older base with its blobs is worth more than a newer one without.
        if not (has_blobs and await base.reaches_the_old()):
            await self._store.eviction.need(base.room)
            await base.write([])

    async def _rows(self) -> list[SegmentRow]:
        return await self._store.segments_of(self._repository)

    def _base_segments(self) -> set[int]:
        """The base's and the snapshot's, which are mostly one."""
        history = self._store.histories.get(self._repository)
        users = (history.base, history.snapshot) if history else ()
        return {int(each.blobs.name) for each in users if each and each.blobs}

    async def _drop_redundant(self) -> bool:
        """Such as those that a crash left of a repack. This needs no room."""
        store, rows = self._store, await self._rows()
        left = {row.id for row in rows}
        for segment in sorted(left - self._base_segments(), reverse=True)[:_MAX_CHECKED]:
            is_redundant = store.catalogue.index.is_redundant
            if await store.disk.run_aside(is_redundant, segment, left - {segment}):
                await store.disk.run(store.catalogue.replace, [segment])
                left.remove(segment)
        return len(left) < len(rows)

    def _desk(self, stack: AsyncExitStack) -> Desk:
        return self._store.desk(self._repository, stack.enter_context(ExitStack()), for_repack=True)

    async def _open_history(
        self, stack: AsyncExitStack
    ) -> tuple[History | None, HistoryRepack | None]:
        store = self._store
        if not (history := store.histories.get(self._repository)):
            return None, None
        stack.enter_context(store.room.items.using(history, counts_as_use=False))
        work = await stack.enter_async_context(store.room.workspace(self._repository))
        return history, HistoryRepack(
            store, history, work, self._desk(stack), await asyncio.to_thread(history.packs)
        )

    async def _merge_segments(self, rows: list[SegmentRow], checkout: Sequence[bytes] = ()) -> None:
        if not rows:
            return
        await self._store.eviction.need(room_for(rows))
        async with replacement.replacing(self._store, self._repository, rows) as new:
            async with AsyncExitStack() as stack:
                repack = SegmentRepack(self._store, new, self._desk(stack))
                await repack.open(stack, None)
                await repack.write(apart := await in_bulk_thread(lambda: repack.blobs & checkout))
                await repack.write(
                    await in_bulk_thread(lambda: (repack.blobs - apart) | repack.trees)
                )
            await new.finish()
