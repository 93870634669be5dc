"""The store: builds its parts, and offers what takes more than one of them."""

import asyncio
import os
import sqlite3
import time
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import ExitStack, asynccontextmanager, suppress
from pathlib import Path

from cacheproxy import log
from cacheproxy.config import Settings
from cacheproxy.errors import CacheproxyError, Dropped
from cacheproxy.git.runner import Git, Priority, Runner
from cacheproxy.metrics import Metrics
from cacheproxy.protocol.ids import Ids, are_many, compact
from cacheproxy.store import catalogue as cataloguing
from cacheproxy.store.catalogue import Catalogue
from cacheproxy.store.directory import Directory
from cacheproxy.store.disk import Disk
from cacheproxy.store.entry import Entry, Repository
from cacheproxy.store.eviction import Eviction
from cacheproxy.store.history import Histories
from cacheproxy.store.incoming import Incoming
from cacheproxy.store.index import SegmentRow
from cacheproxy.store.items import Item
from cacheproxy.store.lfs import LfsObjects, lfs_repository
from cacheproxy.store.pins import Use
from cacheproxy.store.reader import ObjectReader
from cacheproxy.store.render import stored_pack
from cacheproxy.store.room import Room
from cacheproxy.store.rows import Rows
from cacheproxy.store.scratch import Desk
from cacheproxy.tasks import Slots, in_bulk_thread, in_thread_for, to_the_end

# This many of a repository's segments are shown to git, besides those that it is known to need.
_SHOWN = 256
# Up to this many rows of new objects are written in one go, for a client that waits.
ROWS_IN_ONE_GO = 30_000


class Store:
    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self.directory = directory = Directory(settings.cache_dir)
        self.runner = Runner(directory.tmp, settings, metrics)
        self.disk = disk = Disk(metrics)
        self.catalogue = catalogue = Catalogue(directory, disk, metrics)
        self.lfs = lfs = LfsObjects(directory, disk, metrics)
        self.room = Room(
            settings.max_size,
            directory,
            lambda: catalogue.size + lfs.size,
            disk,
            lambda: self.eviction.run(),
        )
        self.histories = Histories(directory.history, self.room, disk)
        self.eviction = Eviction(
            self.room, catalogue, self.histories, lfs, disk, metrics, self._copy
        )
        # For look-ups of many objects, each of which takes 150 bytes of memory meanwhile.
        self.bulk = Slots(2, 2, 300, "a look-up of many objects", 64)
        self.on_growth: Callable[[Repository], None] = lambda _: None
        self._metrics, self._max_delta_depth = metrics, settings.max_delta_depth
        catalogue.start()
        metrics.store_max_bytes.set(settings.max_size)
        metrics.store_bytes.set_function(lambda: self.room.taken)
        metrics.histories_bytes.set_function(lambda: sum(h.size for h in self.histories.all()))

    def git(self, item: Item, priority: Priority) -> Git:
        """In a history or a workspace."""
        return Git(self.runner, item.path, item.repository, priority)

    def reader(self, repository: Repository, *, counts_as_use: bool = True) -> ObjectReader:
        return self.catalogue.reader(repository, counts_as_use)

    def desk(self, repository: Repository, stack: ExitStack, *, for_repack: bool = False) -> Desk:
        async def sparingly(item: Item, size: int) -> None:
            await self.eviction.need(size)
            await self.room.grow(item, size)

        grow = sparingly if for_repack else self.room.grow
        return Desk(repository, stack, self.room, self.disk, grow)

    async def find(self, repository: Repository, oids: Sequence[bytes]) -> dict[bytes, Entry]:
        """Those that are stored now. Only a `reader` keeps them from being evicted."""
        with self.reader(repository) as reader:
            return await in_thread_for(len(oids), reader.find, oids)

    async def missing(self, repository: Repository, oids: Sequence[bytes]) -> Sequence[bytes]:
        """Of any number. Those that are stored count as used."""
        if not are_many(len(oids)):
            found = await self.find(repository, oids := list(oids))
            return [oid for oid in oids if oid not in found]
        with self.reader(repository) as reader:
            return compact(await in_bulk_thread(reader.missing, Ids.of(oids, reader.oid_size)))

    async def segments_of(self, repository: Repository, limit: int = -1) -> list[SegmentRow]:
        """The largest first."""
        with suppress(sqlite3.Error):  # the next look-up reports it
            return await asyncio.to_thread(self.catalogue.segments_of, repository, limit)
        return []

    @asynccontextmanager
    async def readable(
        self, reader: ObjectReader, needed: Iterable[int] = ()
    ) -> AsyncIterator[Item]:
        """A bare repository in which git reads the reader's segments, through symbolic links."""
        shown = [row.id for row in await self.segments_of(reader.repository, _SHOWN)]

        def link(packs: Path) -> None:
            for segment in reader.pin({*needed, *shown}):
                try:
                    pack, index = self.catalogue.files_of(segment, reader.repository, packs / "new")
                except FileNotFoundError:  # dropped as damaged; git fails if it needs this one
                    continue
                os.symlink(pack, packs / f"pack-{segment}.pack")
                os.symlink(index, packs / f"pack-{segment}.idx")
                if (reverse := index.with_suffix(".rev")).exists():
                    os.symlink(reverse, packs / f"pack-{segment}.rev")

        async with self.room.workspace(reader.repository) as work:
            with self.disk.blaming_disk(work):
                await to_the_end(in_bulk_thread(link, work.path / "objects" / "pack"))
            yield work

    @asynccontextmanager
    async def incoming(
        self, repository: Repository, priority: Priority, bases_in: Iterable[Item] = ()
    ) -> AsyncIterator[Incoming]:
        """With `bases_in`, the pack may be thin, on the objects in those repositories."""
        async with self.room.workspace(repository) as work:
            git = self.git(work, priority).reading(*(each.path for each in bases_in))
            incoming = Incoming(work, git, self.room, self.disk, self._max_delta_depth)
            try:
                yield incoming
            finally:
                await incoming.stop()

    async def add(self, work: Item, pack: Path, rows: Rows) -> None:
        """Makes a segment of new objects. See `adopt`."""
        await self.adopt(work, pack, rows, time.time())
        self.on_growth(work.repository)
        with suppress(CacheproxyError):
            await self.room.make_room()

    async def adopt(
        self, work: Item, pack: Path, rows: Rows, used: float, copy_of: Sequence[int] = ()
    ) -> int:
        """Moves in a verified pack and its .idx from a workspace, with the room that they took."""

        def adopt(first: Rows, finished: bool) -> int:
            # A workspace that was made during a purge is not gone, but its sources are.
            if work.gone or not all(map(self.catalogue.index.segment, copy_of)):
                raise Dropped
            return self.catalogue.adopt(work.repository, pack, first, used, finished)

        return await self.index(work, rows, adopt, is_copy=bool(copy_of))

    async def index(
        self, work: Item, rows: Rows, begin: Callable[[Rows, bool], int], *, is_copy: bool = False
    ) -> int:
        """Writes a segment's rows, many of them a batch at a time.

        `begin` gets the first, and whether they are all. It returns the segment's number.
        """
        catalogue, begun = self.catalogue, list[int]()
        in_one_go = not is_copy and len(rows) <= ROWS_IN_ONE_GO
        at_once = ROWS_IN_ONE_GO if in_one_go else cataloguing.ROWS_AT_ONCE

        def write(start: int) -> None:
            before, batch = catalogue.size, rows[start : start + at_once]
            if start:
                catalogue.extend(begun[0], batch)
            else:
                begun.append(begin(batch, len(batch) == len(rows)))
            self.room.items.grow(work, -min(work.size, max(0, catalogue.size - before)))

        try:
            for start in range(0, max(1, len(rows)), at_once):
                # Or the caller's clean-up would delete the pack under the job.
                await to_the_end(self.disk.run(write, start, of=[work]))
            if len(rows) > at_once:
                await to_the_end(self.disk.run(catalogue.finish, begun[0], of=[work]))
        except BaseException:
            if is_copy or len(rows) > at_once:
                self.disk.submit(catalogue.replace if is_copy else catalogue.abandon, begun)
            raise
        return begun[0]

    def note_not_kept(self, repository: Repository, why: CacheproxyError) -> None:
        self._metrics.not_cached.add(why.uncached, repository.url)
        log.warning("not_kept", repository=repository.url, reason=why.uncached, why=str(why))

    def usage(self) -> dict[str, tuple[int, int]]:
        """Bytes and objects by repository URL. For any thread but the event loop's."""
        usage: dict[str, tuple[int, int]] = {}
        others = [(item.repository, item.size, 0) for item in self.room.items.all()]
        others += [(lfs_repository(url), size, count) for url, size, count in self.lfs.usage()]
        for repository, size, objects in self.catalogue.index.usage() + others:
            known = usage.get(repository.url, (0, 0))
            usage[repository.url] = known[0] + size, known[1] + objects
        return usage

    async def purge(self, matches: Callable[[Repository], bool]) -> int:
        """Returns the bytes removed. Unlike eviction, this breaks the replies that are reading."""
        parts = (self.room, self.catalogue, self.lfs)
        return await self.disk.run(lambda: sum(part.purge(matches) for part in parts))

    def close(self) -> None:
        self.disk.submit(lambda: self.eviction.record_uses(closing=True))
        whole = self.disk.run_now(self.catalogue.close) and not self.lfs.needs_repair
        self.disk.run_now(self.lfs.close)
        self.disk.close()
        self.catalogue.index.close()
        self.directory.close(consistent=whole)

    async def _copy(self, repository: Repository, segment: int, part: Use) -> None:
        async with self.incoming(repository, Priority.DOWNLOAD) as incoming:
            incoming.makes_room = False
            with self.reader(repository, counts_as_use=False) as reader:
                await incoming.receive(stored_pack(reader, list(part.lengths)))
            if len(rows := await incoming.entries()):
                await self.adopt(incoming.work, incoming.path, rows, part.when, [segment])
