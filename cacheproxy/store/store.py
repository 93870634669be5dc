"""The object store: what is in it, and how much of it there may be.

Invariants: one thread does all the writing. A segment enters the catalogue before the index and
leaves the index before the catalogue, so a crash leaves at worst a segment to index again.
"""

import asyncio
import shutil
import sqlite3
import threading
import time
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import TypeVar

from cacheproxy import log
from cacheproxy.config import Settings
from cacheproxy.errors import Damaged, NotKept, ProtocolError
from cacheproxy.metrics import Metrics
from cacheproxy.store.directory import Directory
from cacheproxy.store.entry import Entry, Repository
from cacheproxy.store.git import Git
from cacheproxy.store.index import Index, SegmentRow
from cacheproxy.store.pins import Pins
from cacheproxy.store.reader import Reader
from cacheproxy.store.scan import scan
from cacheproxy.store.segments import Segments

T = TypeVar("T")
_DISK_RETRY = 5.0
_DAMAGE = (sqlite3.DatabaseError, Damaged)


class Store:
    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self.settings = settings
        self.max_size = settings.max_size
        self.max_segment = self.max_size // 2
        self.directory = Directory(settings.cache_dir)
        self.git = Git(self.directory.tmp, settings.max_inflated_size + 1)
        self.pins = Pins()
        self.grown: set[Repository] = set()  # since upkeep last looked
        self._metrics = metrics
        self._writer = ThreadPoolExecutor(1, "store")
        self._lock = threading.Lock()
        self._stored = self._reserved = self._last_id = 0
        self._faulty_until = 0.0
        self._unindexed: list[int] = []
        self._reconciled = False
        self._writer.submit(self._open).result()
        self._submit(self._reconcile, self.index.is_new or not self.directory.was_closed)
        metrics.store_max_bytes.set(self.max_size)
        metrics.store_bytes.set_function(lambda: self.size)
        metrics.store_objects.set_function(lambda: self.index.objects)
        metrics.store_writable.set(1)

    @property
    def size(self) -> int:
        return self._stored + self._reserved

    def reader(self, repository: Repository) -> Reader:
        return Reader(repository, self.index, self.segments, self.pins, self._damaged)

    def usage(self) -> dict[str, tuple[int, int]]:
        """Bytes and objects by repository URL. For any thread but the event loop's."""
        usage: dict[str, tuple[int, int]] = {}
        for repository, size, objects in self.index.usage():
            known = usage.get(repository.url, (0, 0))
            usage[repository.url] = known[0] + size, known[1] + objects
        return usage

    async def reserve(self, size: int) -> None:
        """Makes room for bytes that are about to be written."""
        if time.monotonic() < self._faulty_until:
            raise NotKept("the disk is refusing writes")
        self.release(-size)
        try:
            if self.size > self.max_size and not await self.write(self.evict):
                raise NotKept("all the room is taken by packs in use")
        except BaseException:
            self.release(size)
            raise

    def release(self, size: int) -> None:
        with self._lock:
            self._reserved -= size

    async def add(
        self, repository: Repository, pack: Path, entries: list[Entry], reserved: int
    ) -> None:
        """Takes over the verified `pack`, and the room reserved for it."""

        def add() -> None:
            try:
                self.adopt(repository, pack, entries, time.time())
            finally:
                self.release(reserved)
            self.evict()

        await asyncio.shield(self.write(add))

    async def write(self, job: Callable[..., T], *args: object) -> T:
        """Runs `job` in the writer's thread. The methods below `close` belong there."""
        return await asyncio.wrap_future(self._writer.submit(self._guarded, job, *args))

    def disk_fault(self, cause: object) -> NotKept:
        self._faulty_until = time.monotonic() + _DISK_RETRY
        self._metrics.store_writable.set(0)
        self._metrics.errors.labels("disk").inc()
        log.event("disk_fault", error=str(cause))
        return NotKept("the disk is refusing writes")

    def close(self) -> None:
        consistent = self._reconciled and not self._unindexed
        self._unindexed = []
        self._submit(self.record_uses)
        self._writer.submit(self.segments.close)
        self._writer.shutdown()
        self.index.close()
        self.directory.close(consistent=consistent)

    def adopt(self, repository: Repository, pack: Path, entries: list[Entry], used: float) -> None:
        self._last_id += 1
        row = SegmentRow(self._last_id, pack.stat().st_size, used)
        self.segments.adopt(row.id, pack, repository)
        try:
            self.index.add(repository, row, entries)
        except BaseException:
            self.segments.remove(row.id)
            raise
        self.grown.add(repository)
        self._metrics.store_writable.set(1)
        self._measure()

    def remove(self, condemned: Sequence[int]) -> None:
        try:
            self.index.remove(condemned)
            for segment in condemned:
                self.segments.remove(segment)
        finally:
            self.pins.forget(condemned)
        self._measure()

    def purge(self, matches: Callable[[Repository], bool]) -> int:
        """Unlike eviction, this breaks the replies that are reading."""
        purged = 0
        doomed = [s for s in self._unindexed if matches(self.segments.repository(s))]
        self._unindexed = [segment for segment in self._unindexed if segment not in doomed]
        for repository, size, _ in self.index.usage():
            if matches(repository):
                purged += size
                doomed += (row.id for row in self.index.segments_of(repository, size + 1, -1))
        for segment in doomed:
            self.pins.condemn(segment, even_if_read=True)
        self.remove(doomed)
        return purged

    def record_uses(self) -> None:
        if used := self.pins.take_uses():
            self.index.touch(used)
            self._measure()

    def evict(self) -> bool:
        """Least recently used first, passing over what is being read. True if all now fits."""
        while self.size > self.max_size:
            self.record_uses()
            # A little more than needed, so that eviction runs in batches.
            excess = self.size - self.max_size + self.max_size // 50
            victims = []
            for row in self.index.least_recently_used(len(self.pins) + 200):
                if excess > 0 and self.pins.condemn(row.id):
                    victims.append(row)
                    excess -= row.bytes + 4096
            if not victims:
                return False
            self.remove([row.id for row in victims])
            self._metrics.evictions.inc(len(victims))
            self._metrics.evicted_bytes.inc(sum(row.bytes for row in victims))
        return True

    def _measure(self) -> None:
        self._stored = self.segments.disk_usage() + self.index.disk_usage()
        self._metrics.store_segments.set(self.segments.count())

    def _submit(self, job: Callable[..., object], *args: object) -> None:
        try:
            self._writer.submit(self._guarded, job, *args)
        except RuntimeError:  # closing
            self._reconciled = False

    def _guarded(self, job: Callable[..., T], *args: object) -> T:
        try:
            return job(*args)
        except (OSError, sqlite3.OperationalError) as error:
            raise self.disk_fault(error) from error
        except sqlite3.DatabaseError as error:
            self._damaged(self.index, str(error))
            raise NotKept("the index is being rebuilt") from error

    def _damaged(self, what: int | Index, why: str) -> None:
        """Called from any thread."""
        if isinstance(what, Index):
            self._submit(self._replace_index, what, why)
        elif self.pins.condemn(what, even_if_read=True):
            self._submit(self._drop, what, why)

    def _drop(self, segment: int, why: str) -> None:
        before = self.index.objects
        self.remove([segment])
        if self.index.objects < before:  # else it was merely evicted
            self._note_damage(f"segment {segment}", why)

    def _note_damage(self, what: str, why: str) -> None:
        self._metrics.errors.labels("damaged").inc()
        log.event("damaged", what=what, error=why)

    def _open(self) -> None:
        self._open_segments()
        try:
            self.index = Index(self.directory.index)
        except sqlite3.DatabaseError as error:
            self._new_index(str(error))
        self._last_id = max(self.segments.last_id(), self.index.last_id())
        self._measure()

    def _open_segments(self) -> None:
        path = self.directory.segments
        try:
            self.segments = Segments(path)
            if not self.segments.last_id():
                self.directory.was_closed = False  # a lost catalogue leaves files and rows behind
        except _DAMAGE as error:
            self._new_catalogue(str(error))

    def _new_catalogue(self, why: str) -> None:
        """Without it nothing says which repository a segment belongs to."""
        self._note_damage("catalogue", why)
        shutil.rmtree(self.directory.segments)
        self.directory.segments.mkdir(mode=0o700)
        self.segments = Segments(self.directory.segments)
        self.directory.was_closed = False

    def _new_index(self, why: str) -> None:
        self._note_damage("index", why)
        for file in self.directory.index.iterdir():
            file.unlink()
        self.index = Index(self.directory.index)

    def _replace_index(self, damaged: Index, why: str) -> None:
        # Readers may still hold the old one; its connections close when they let go.
        if damaged is self.index:
            self._new_index(why)
            self._reconcile(True)

    def _reconcile(self, needed: bool) -> None:
        self._reconciled = False
        if needed:
            try:
                self.segments.repair()
                held = self.segments.ids()
            except _DAMAGE as error:
                self.segments.close()
                self._new_catalogue(str(error))
                held = set()
            indexed = self.index.segment_ids()
            self.remove(sorted(indexed - held))
            self._unindexed = sorted(held - indexed)
        self._reconciled = True
        self._index_next()

    def _index_next(self) -> None:
        """One segment a turn, so that fills are not kept waiting behind a rebuild."""
        if not self._unindexed:
            self.evict()
            return
        segment = self._unindexed.pop()
        pack, index = Path(self.segments.path(segment)), self.directory.scratch(".idx")
        try:
            repository = self.segments.repository(segment)
            if not self.git.succeeds(self.git.index_pack(pack, index, repository.object_format)):
                raise ProtocolError("git index-pack refuses it")
            entries = scan(pack, index, repository.object_format)
            stat = pack.stat()
            self.index.add(repository, SegmentRow(segment, stat.st_size, stat.st_mtime), entries)
        except (ProtocolError, Damaged) as error:
            self._note_damage(f"segment {segment}", str(error))
            self.segments.remove(segment)
        finally:
            index.unlink(missing_ok=True)
            self._submit(self._index_next)
        self._measure()
