"""Removes what was used least recently. Of a large segment, the part that is in use stays."""

import math
import time
from collections.abc import Awaitable, Callable
from contextlib import suppress

from cacheproxy.errors import CacheproxyError, NotKept, Uncached
from cacheproxy.metrics import Metrics
from cacheproxy.protocol.ids import to_list
from cacheproxy.store.catalogue import Catalogue
from cacheproxy.store.disk import Disk
from cacheproxy.store.entry import Repository
from cacheproxy.store.files import BLOCK
from cacheproxy.store.history import Histories, History
from cacheproxy.store.index import SegmentRow
from cacheproxy.store.items import Item
from cacheproxy.store.lfs import LfsObjects
from cacheproxy.store.lfs_catalogue import LfsRow
from cacheproxy.store.pins import Use
from cacheproxy.store.room import Room

# A smaller segment is used, and evicted, as a whole.
SPLIT_FROM = 1024**2
# The part in use is copied before the rest goes, so it may be only this share of max_size.
_MAX_PART = 1 / 32
_MAX_TRACKED = 200_000  # ids, in all segments together
_MAX_INHERITED = 50_000  # ids, by a repack's new segments
_ROUND = 200
# A repack may evict what was not used for this long, which is more than a weekend.
_LONG_UNUSED = 3 * 86400.0


class Eviction:
    def __init__(
        self,
        room: Room,
        catalogue: Catalogue,
        histories: Histories,
        lfs: LfsObjects,
        disk: Disk,
        metrics: Metrics,
        copy: Callable[[Repository, int, Use], Awaitable[None]],
    ) -> None:
        """`copy` makes a new segment of what was used of an old one."""
        self._room, self._catalogue, self._histories, self._lfs = room, catalogue, histories, lfs
        self._disk, self._metrics, self._copy = disk, metrics, copy
        # What was used of a segment since the time that the index has for all of it.
        self._parts: dict[int, Use] = {}
        self._recorded = time.time()
        self._soon_evicted = 0.0  # what was last used before then would be, at the recent pace

    async def run(self) -> bool:
        """Passes over what is being read. True if all now fits."""
        return await self._down_to(self._room.max_size, math.inf)

    async def free_up(self, size: int) -> bool:
        """For a repack, which must not evict what is in use: fetching that again repacks again."""
        before = max(time.time() - _LONG_UNUSED, self._soon_evicted)
        return await self._down_to(self._room.max_size - size, before)

    async def need(self, size: int) -> None:
        if not await self.free_up(size):
            raise NotKept(Uncached.NO_ROOM, "what is in use leaves no room for a repack")

    async def _down_to(self, limit: int, used_before: float) -> bool:
        while self._room.taken > limit:
            evicted, split = await self._disk.run(self._round, limit, used_before)
            if split:
                row, repository, part = split
                with suppress(CacheproxyError):  # it can be fetched again
                    await self._copy(repository, row.id, part)
                await self._disk.run(self._catalogue.replace, [row.id])
                self._catalogue.when_lost(repository)
                self._count(1, max(0, row.size - sum(part.lengths.values())))
            elif not evicted:
                return self._room.taken <= limit
        return True

    # The rest is for the disk's thread.

    def uses_of(self, old: list[SegmentRow], oid_size: int) -> tuple[float, Use]:
        """When all of the largest was last used, and what was used of any of them since."""
        self.record_uses()
        index, recent = self._catalogue.index, Use()
        current = list(filter(None, (index.segment(row.id) for row in old)))
        used = max(current, key=lambda row: row.size).used if current else time.time()
        for row in current:
            if part := self._parts.get(row.id):
                recent.when = max(recent.when, part.when)
                recent.lengths |= part.lengths
            if row.used > used:
                recent.when = max(recent.when, row.used)
                recent.whole |= len(recent.lengths) + row.objects > _MAX_INHERITED
                for rows in () if recent.whole else index.rows_in(row.id, oid_size):
                    recent.lengths |= dict.fromkeys(to_list(rows["oid"]), 0)
        return used, recent

    def record_uses(self, *, closing: bool = False) -> None:
        since, self._recorded = self._recorded, time.time()
        for history in self._histories.all():
            if history.used >= since:
                history.record_use()
        index, used = self._catalogue.index, dict[int, float]()
        for segment, use in self._catalogue.pins.take_uses().items():
            if earlier := self._parts.pop(segment, None):
                earlier.lengths |= use.lengths
                use.lengths = earlier.lengths
            row = index.segment(segment)
            if row and not use.whole and self._is_small_part(use, row):
                self._parts[segment] = use
            else:
                used[segment] = use.when
        # Parts are known only in memory. One that is forgotten counts as all of its segment.
        excess = sum(len(part.lengths) for part in self._parts.values()) - _MAX_TRACKED
        while self._parts and (closing or excess > 0):
            part = self._parts.pop(segment := next(iter(self._parts)))
            used[segment], excess = part.when, excess - len(part.lengths)
        if used:
            index.touch(used)
            self._catalogue.measure()
        self._lfs.record_uses()

    def _is_small_part(self, use: Use, row: SegmentRow) -> bool:
        limit = min(row.size / 2, self._room.max_size * _MAX_PART)
        return row.size >= SPLIT_FROM and sum(use.lengths.values()) <= limit

    def _round(
        self, limit: int, used_before: float
    ) -> tuple[int, tuple[SegmentRow, Repository, Use] | None]:
        """Returns how many it evicted, and a segment that is next but of which a part is in use."""
        room, catalogue = self._room, self._catalogue
        for item in room.items.leaving():
            room.delete(item)
        catalogue.sweeper.sweep()
        if room.taken <= limit:
            return 0, None
        self.record_uses()
        # A little more than needed, so that eviction runs in batches.
        excess = room.taken - limit + room.max_size // 50
        segments = catalogue.index.least_recently_used(len(catalogue.pins) + _ROUND)
        lfs_rows, lfs_keys = self._lfs.least_recently_used(_ROUND), list[str]()
        # What is newer than the last of a full list waits for the next round.
        ends = [rows[-1].used for rows in (segments, lfs_rows) if len(rows) >= _ROUND]
        newest = min((end for end in ends if end < used_before), default=math.inf)
        candidates: list[SegmentRow | LfsRow | Item] = [*segments, *lfs_rows, *room.items.all()]
        doomed, count, size, split, retired = [], 0, 0, None, catalogue.pins.retired()
        for each in sorted(candidates, key=lambda each: each.used):
            if size + BLOCK * count >= excess or each.used > newest:
                break
            is_a_copy = isinstance(each, Item) and not isinstance(each, History)
            if each.used >= used_before and not is_a_copy:
                continue
            if isinstance(each, Item):
                if not room.items.retire(each):
                    continue
                room.delete(each)
            elif isinstance(each, LfsRow):
                lfs_keys.append(each.key)
            elif each.id in catalogue.pins or each.id in retired:
                continue
            elif part := self._parts.pop(each.id, None):
                split = each, catalogue.segments.repository(each.id), part
                break
            elif catalogue.pins.retire(each.id):
                doomed.append(each)
            else:
                continue
            count, size = count + 1, size + each.size
            if used_before == math.inf and not is_a_copy:
                self._soon_evicted = (each.used + time.time()) / 2
        if doomed:
            catalogue.evict(doomed)
        self._lfs.evict(lfs_keys)
        self._count(count, size)
        return count, split

    def _count(self, evicted: int, size: int) -> None:
        self._metrics.evictions.inc(evicted)
        self._metrics.evicted_bytes.inc(size)
