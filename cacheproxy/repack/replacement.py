"""Puts new segments in the place of old ones, without holding up other writes to the index."""

from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from pathlib import Path

from cacheproxy.errors import CacheproxyError, Dropped
from cacheproxy.protocol.ids import Ids, places_in
from cacheproxy.store.entry import Repository
from cacheproxy.store.index import SegmentRow
from cacheproxy.store.items import Item
from cacheproxy.store.pins import Use, length_alone
from cacheproxy.store.reader import ObjectReader
from cacheproxy.store.rows import Rows, ids_of, to_entries
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread, to_the_end


class Replacement:
    def __init__(self, store: Store, reader: ObjectReader, old: list[SegmentRow]) -> None:
        """`reader` keeps the old and the new from eviction."""
        self.reader, self.old = reader, old
        self.new: list[int] = []
        self._store = store

    async def add(self, work: Item, pack: Path, rows: Rows) -> int:
        """What was not used of the old segments does not count as used in the new one."""
        store, old = self._store, [row.id for row in self.old]
        used, recent = await store.disk.run(store.eviction.uses_of, self.old, self.reader.oid_size)

        def prepare() -> Use:
            places = places_in(
                ids_of(rows).array, Ids.of(recent.lengths, self.reader.oid_size).array
            )
            lengths = {e.oid: length_alone(e) for e in to_entries(rows[places[places >= 0]])}
            return Use(recent.when, lengths, recent.whole)

        use = await in_bulk_thread(prepare)
        self.new.append(segment := await store.adopt(work, pack, rows, used, copy_of=old))
        if not await in_bulk_thread(self.reader.pin, {segment}):
            raise Dropped
        if use.whole or use.lengths:
            store.catalogue.pins.note_earlier_use(segment, use)
        return segment

    async def finish(self) -> None:
        catalogue = self._store.catalogue

        def finish() -> None:
            if not all(map(catalogue.index.segment, self.new)):  # dropped as damaged, or purged
                raise Dropped
            self.new = []
            catalogue.replace([row.id for row in self.old])

        await to_the_end(self._store.disk.run(finish))


@asynccontextmanager
async def replacing(
    store: Store, repository: Repository, old: list[SegmentRow]
) -> AsyncIterator[Replacement]:
    """Unless it is finished, the new segments are removed again."""
    with store.reader(repository, counts_as_use=False) as reader:
        replacement, ids = Replacement(store, reader, old), {row.id for row in old}
        if await in_bulk_thread(reader.pin, ids) != ids:
            raise Dropped
        try:
            yield replacement
        finally:
            with suppress(CacheproxyError):  # the next repack finds them redundant
                if replacement.new:
                    await to_the_end(store.disk.run(store.catalogue.replace, replacement.new))
    await store.disk.run(store.catalogue.sweeper.sweep)
