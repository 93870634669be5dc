"""Keeps the segments and their index in step, through crashes and damage.

Invariant: a segment enters diskcache before the index and leaves the index first, so a crash leaves
at worst a segment to index again. Only `reader` and `holds` are for threads besides the writer's.
"""

import copy
import shutil
import sqlite3
import weakref
from collections.abc import Callable, Sequence
from contextlib import suppress
from pathlib import Path

from cacheproxy.errors import Damaged, ProtocolError
from cacheproxy.metrics import Metrics
from cacheproxy.store.directory import Directory
from cacheproxy.store.disk import Disk
from cacheproxy.store.entry import Entry, Repository
from cacheproxy.store.git import Git
from cacheproxy.store.index import Index, SegmentRow
from cacheproxy.store.pins import Pins
from cacheproxy.store.reader import ObjectReader
from cacheproxy.store.scan import scan
from cacheproxy.store.segments import Segments

_DAMAGE = (sqlite3.DatabaseError, Damaged)


class Catalogue:
    def __init__(
        self, directory: Directory, git: Git, pins: Pins, disk: Disk, metrics: Metrics
    ) -> None:
        self.size = 0
        self.grown: set[Repository] = set()  # since upkeep last looked
        self.when_whole: Callable[[], object] = lambda: None
        self._directory, self._git, self._pins = directory, git, pins
        self._disk, self._metrics = disk, metrics
        self._unindexed: list[int] = []
        self._undropped: dict[int, str] = {}
        self._reconciled = False
        disk.run_now(self._open)
        disk.on_corruption = lambda why: self._damaged(self.index, why)
        metrics.store_objects.set_function(lambda: self.index.objects)

    def start(self) -> None:
        self._disk.submit(self._reconcile, self.index.is_new or not self._directory.was_closed)

    def close(self) -> bool:
        """True if the next start need not compare the two."""
        whole, self._unindexed = self._reconciled and not self._unindexed, []
        self.segments.close()
        return whole

    def reader(self, repository: Repository) -> ObjectReader:
        return ObjectReader(repository, self.index, self.segments, self._pins, self._damaged)

    def purge(self, matches: Callable[[Repository], bool]) -> int:
        purged = 0
        doomed = [s for s in self._unindexed if matches(self.segments.repository(s))]
        self._unindexed = [segment for segment in self._unindexed if segment not in doomed]
        for repository, size, _ in self.index.usage():
            if matches(repository):
                purged += size
                doomed += (row.id for row in self.index.segments_of(repository, size + 1, -1))
        for segment in doomed:
            self._pins.retire(segment, even_if_read=True)
        self.remove(doomed)
        return purged

    def holds(self, repository: Repository) -> bool:
        try:
            return self.index.holds(repository)
        except sqlite3.Error as error:
            self._damaged(self.index, str(error))
            return False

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
        self._disk.succeeded()
        self.measure()

    def remove(self, retired: Sequence[int]) -> None:
        try:
            self.index.remove(retired)
            for segment in retired:
                self.segments.remove(segment)
        finally:
            self._pins.forget(retired)
        self.measure()

    def mend(self) -> None:
        """Notices databases that were deleted while open, and retries failed removals."""
        if not self.segments.in_place():
            self._replace_segments("it is gone")
            self._reconcile(True)
        if not (self._directory.index / "objects.db").exists():
            self._replace_index(self.index, "it is gone")
        while self._undropped:
            self._drop(*self._undropped.popitem())

    def measure(self) -> None:
        self.size = self.segments.disk_usage() + self.index.disk_usage()
        self._metrics.store_segments.set(self.segments.count())

    def _damaged(self, what: int | Index, why: str) -> None:
        """Called from any thread."""
        if isinstance(what, Index):
            self._disk.submit(self._replace_index, what, why)
        elif self._pins.retire(what, even_if_read=True):
            self._disk.submit(self._drop, what, why)

    def _drop(self, segment: int, why: str) -> None:
        before = self.index.objects
        try:
            self.remove([segment])
        except (OSError, sqlite3.OperationalError):
            # A full disk refuses removals too. Until `mend`, readers must pass over it.
            self._pins.retire(segment, even_if_read=True)
            self._undropped[segment] = why
            raise
        if self.index.objects < before:  # else it was merely evicted
            self._disk.note_damage(f"segment {segment}", why)

    def _open(self) -> None:
        self._open_segments()
        try:
            self.index = Index(self._directory.index)
        except sqlite3.OperationalError:
            raise  # the disk is at fault, not the index
        except sqlite3.DatabaseError as error:
            self._new_index(str(error))
        self._last_id = max(self.segments.last_id(), self.index.last_id())
        self.measure()

    def _open_segments(self) -> None:
        path = self._directory.segments
        try:
            self.segments = Segments(path)
            if not self.segments.last_id():
                self._directory.was_closed = False  # a lost catalogue leaves files and rows behind
        except sqlite3.OperationalError:
            raise
        except _DAMAGE as error:
            self._new_segments(str(error))

    def _replace_segments(self, why: str) -> None:
        self.segments.close()
        self._unindexed = []
        self._new_segments(why)

    def _new_segments(self, why: str) -> None:
        """Without it nothing says which repository a segment belongs to."""
        self._disk.note_damage("catalogue", why)
        _empty(self._directory.segments)
        self.segments = Segments(self._directory.segments)
        self._directory.was_closed = False

    def _new_index(self, why: str) -> None:
        self._disk.note_damage("index", why)
        _empty(self._directory.index)
        self.index = Index(self._directory.index)

    def _replace_index(self, damaged: Index, why: str) -> None:
        if damaged is self.index:
            damaged.retire()
            self._new_index(why)
            # Once the last reader lets go. The copy shares its connections, which would otherwise
            # hold the deleted files until a full garbage collection.
            weakref.finalize(damaged, copy.copy(damaged).close)
            self._reconcile(True)

    def _reconcile(self, needed: bool) -> None:
        self._reconciled = False
        if needed:
            try:
                self.segments.repair()
                held = self.segments.ids()
            except _DAMAGE as error:
                self._replace_segments(str(error))
                held = set()
            indexed = self.index.segment_ids()
            self.remove(sorted(indexed - held))
            self._unindexed = sorted(held - indexed)
        self._reconciled = True
        self._index_next()

    def _index_next(self) -> None:
        """One segment a turn, so that fills are not kept waiting behind a rebuild."""
        if not self._unindexed:
            self.when_whole()
            return
        segment = self._unindexed.pop()
        pack, index = Path(self.segments.path(segment)), self._directory.scratch(".idx")
        try:
            repository = self.segments.repository(segment)
            if not self._git.succeeds(self._git.index_pack(pack, index, repository.object_format)):
                raise ProtocolError("git index-pack refuses it")
            entries = scan(pack, index, repository.object_format)
            stat = pack.stat()
            self.index.add(repository, SegmentRow(segment, stat.st_size, stat.st_mtime), entries)
        except (ProtocolError, Damaged) as error:
            self._disk.note_damage(f"segment {segment}", str(error))
            self.segments.remove(segment)
        finally:
            index.unlink(missing_ok=True)
            self._reconciled = self._disk.submit(self._index_next)
        self.measure()


def _empty(directory: Path) -> None:
    with suppress(FileNotFoundError):
        shutil.rmtree(directory)
    directory.mkdir(mode=0o700)
