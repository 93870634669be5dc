"""Keeps the segments and their index in step, through crashes and damage.

Invariant: a segment enters diskcache before the index, so a crash leaves at worst a segment to
index again, or rows to remove. A segment is hidden until it has all its rows.

Only `reader`, `segments_of` and `files_of` are for other threads than the disk's.
"""

import copy
import gc
import os
import shutil
import sqlite3
import weakref
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from cacheproxy.errors import Damaged, Dropped
from cacheproxy.metrics import Metrics
from cacheproxy.protocol.ids import are_many
from cacheproxy.store.directory import Directory
from cacheproxy.store.disk import Disk
from cacheproxy.store.entry import Repository
from cacheproxy.store.files import has_reverse_index
from cacheproxy.store.index import Index, SegmentRow
from cacheproxy.store.pack_indexes import PackIndexes
from cacheproxy.store.pins import Pins
from cacheproxy.store.reader import ObjectReader, Rebuilt
from cacheproxy.store.rows import Rows
from cacheproxy.store.segments import Segments
from cacheproxy.store.sweeper import Sweeper

_DAMAGE = (sqlite3.DatabaseError, Damaged)
# Many rows are written and removed this many at a time, so that no fill waits long behind them.
ROWS_AT_ONCE = 2000


class Catalogue:
    def __init__(self, directory: Directory, disk: Disk, metrics: Metrics) -> None:
        self.pins, self.pack_indexes = Pins(), PackIndexes(directory.index / "packs")
        self.when_unindexed: Callable[[], object] = lambda: None
        self.when_lost: Callable[[Repository], object] = lambda _: None  # from any thread
        self.sweeper = Sweeper(disk, self.pins, self._remove_batch, self.measure)
        self._directory, self._disk, self._metrics = directory, disk, metrics
        self._rebuilt = Rebuilt()
        self._size = 0
        self._unindexed: set[int] = set()
        self._undropped: dict[int, str] = {}
        self._old_indexes: weakref.WeakSet[Index] = weakref.WeakSet()
        self._reconciled = False
        disk.run_now(self._open)
        disk.on_corruption = lambda why: self.report_damage(self.index, why)
        metrics.store_objects.set_function(lambda: self.index.objects)

    @property
    def size(self) -> int:
        return self._size + self.pack_indexes.size

    def start(self) -> None:
        self._disk.submit(self._reconcile, self.index.is_new or not self._directory.was_closed)

    def close(self) -> bool:
        """True if the next start need not compare the two."""
        self.when_unindexed = lambda: None
        with suppress(OSError, sqlite3.Error):
            self.sweeper.sweep()
        whole = self._reconciled and not self._unindexed and not self.sweeper.replaced
        self.segments.close()
        return whole

    def reader(self, repository: Repository, counts_as_use: bool) -> ObjectReader:
        parts = self.index, self.segments, self.pins, self._rebuilt, self.report_damage
        return ObjectReader(repository, *parts, counts_as_use=counts_as_use)

    def segments_of(self, repository: Repository, limit: int = -1) -> list[SegmentRow]:
        """The largest first."""
        replaced = set(self.sweeper.replaced)
        rows = self.index.segments_of(repository, limit)
        replaced |= self.sweeper.replaced
        return [row for row in rows if row.size and row.id not in replaced]

    def files_of(self, segment: int, repository: Repository, scratch: Path) -> tuple[Path, Path]:
        """A pinned segment's pack and .idx."""
        pack, index = self.segments.path(segment), self.index
        try:
            idx = self.pack_indexes.ensure(segment, pack, repository.object_format, index, scratch)
        except sqlite3.Error as error:
            self.report_damage(index, str(error))
            raise Damaged("the cache's index is damaged; try again") from error
        return Path(pack), idx

    def purge(self, matches: Callable[[Repository], bool]) -> int:
        purged = 0
        doomed = [each for each in self._unindexed if matches(self.segments.repository(each))]
        for repository, size, _ in self.index.usage():
            if matches(repository):
                purged += size
                doomed += (row.id for row in self.index.segments_of(repository))
        for segment in doomed:
            self.pins.retire(segment, even_if_read=True)
        self.remove(doomed)
        return purged

    def adopt(
        self, repository: Repository, pack: Path, rows: Rows, used: float, finished: bool
    ) -> int:
        """Returns the new segment's number. Unless it is `finished`, `finish` is to follow."""
        self._last_id += 1
        row = SegmentRow(self._last_id, pack.stat().st_size, used)
        try:
            self._adopt_guides(row.id, pack)
            self.segments.adopt(row.id, pack, repository)
            self._add(repository, row, rows, finished)
        except BaseException:
            self._delete(row.id)
            raise
        self._disk.succeeded()
        return row.id

    def extend(self, segment: int, rows: Rows) -> None:
        self.index.extend(segment, rows)
        self.measure()

    def finish(self, segment: int) -> None:
        if not self.index.segment(segment) or segment in self.sweeper.replaced:
            raise Dropped
        self.index.finish(segment, os.path.getsize(self.segments.path(segment)))
        self.pins.forget([segment])

    def abandon(self, segments: Sequence[int]) -> None:
        """For those that will not be finished. They are indexed again."""
        self._unfinished |= self.index.unfinished().intersection(segments)
        self._reconciled = False

    def _adopt_guides(self, segment: int, pack: Path) -> None:
        for suffix in (".idx", *[".rev"] * has_reverse_index(pack)):
            self.pack_indexes.adopt(segment, pack.with_suffix(suffix))

    def _add(self, repository: Repository, row: SegmentRow, rows: Rows, finished: bool) -> None:
        if not finished:
            self.pins.retire(row.id)
        self.index.add(repository, row, rows, finished=finished)
        self.measure()

    def evict(self, retired: list[SegmentRow]) -> None:
        self._note_losses(row.id for row in retired)
        self._remove_gently(retired)

    def _remove_gently(self, rows: list[SegmentRow]) -> None:
        self.remove([row.id for row in rows if not are_many(row.objects)])
        if large := [row.id for row in rows if are_many(row.objects)]:
            self.replace(large)  # by nothing, but a few rows at a time

    def _note_losses(self, segments: Iterable[int]) -> None:
        for repository in set(filter(None, map(self.index.repository_of, segments))):
            self.when_lost(repository)

    def remove(self, retired: Sequence[int]) -> None:
        try:
            self.index.remove(retired)
            self._delete(*retired)
        finally:
            self.pins.forget(retired)
        self.measure()

    def replace(self, segments: Sequence[int]) -> None:
        """For those whose objects are in others too.

        Their rows stay while they are being read. A reader that saw them go could follow a chain
        of deltas from one copy to another, and round in a circle.
        """
        for segment in filter(self.index.segment, segments):
            self.pins.retire(segment, even_if_read=True)
            self.sweeper.replaced.add(segment)
        self.sweeper.sweep()

    def _remove_batch(self, segment: int) -> bool:
        """True if rows are left."""
        # The file first, so that after a crash a part of its rows does not pass for all.
        self.segments.remove(segment)
        if self.index.shorten(segment, ROWS_AT_ONCE):
            return True
        self.remove([segment])
        return False

    def mend(self) -> None:
        """Notices databases that were deleted while open, and retries failed removals."""
        if not self.segments.in_place():
            self._replace_segments("it is gone")
            self._reconcile(True)
        if not (self._directory.index / "objects.db").exists():
            self._replace_index(self.index, "it is gone")
        if self._old_indexes:
            gc.collect()  # a failed request's traceback may be all that keeps their files on disk
        while self._undropped:
            self._drop(*self._undropped.popitem())
        if not self._reconciled:
            self._reconcile(True)
        self.sweeper.sweep()

    def next_unindexed(self) -> int | None:
        return max(self._unindexed, default=None)

    def add_unindexed(self, segment: int, link: Path, rows: Rows, finished: bool) -> int:
        """Like `adopt`. `link` is to the segment's file, with a new .idx beside it."""
        if segment not in self._unindexed:  # purged meanwhile
            raise Dropped
        stat = link.stat()
        self._adopt_guides(segment, link)
        row = SegmentRow(segment, stat.st_size, stat.st_mtime)
        self._add(self.segments.repository(segment), row, rows, finished)
        self._unindexed.discard(segment)
        return segment

    def drop_unindexed(self, segment: int, why: str) -> None:
        if segment in self._unindexed:
            self._disk.note_damage(f"segment {segment}", why)
            self._delete(segment)
            self.measure()

    def measure(self) -> None:
        self._size = self.segments.disk_usage() + self.index.disk_usage()
        self._metrics.store_segments.set(self.segments.count())

    def _delete(self, *segments: int) -> None:
        self.sweeper.replaced.update(segments)  # to try again, since a full disk refuses this too
        for segment in segments:  # all files first, which makes room for the writes
            self.segments.unlink(segment)
            self.pack_indexes.remove(segment)
        for segment in segments:
            self.segments.remove(segment)
            self._unindexed.discard(segment)
            self.sweeper.replaced.discard(segment)

    def report_damage(self, what: int | Index, why: str) -> None:
        """Called from any thread."""
        if isinstance(what, Index):
            self._disk.submit(self._replace_index, what, why)
        elif self.pins.retire(what, even_if_read=True):
            self._disk.submit(self._drop, what, why)

    def _drop(self, segment: int, why: str) -> None:
        before = self.index.objects
        try:
            self._note_losses([segment])
            self.remove([segment])
        except (OSError, sqlite3.OperationalError):
            # A full disk refuses removals too. Until `mend`, readers must pass over it.
            self.pins.retire(segment, even_if_read=True)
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
        self._unfinished = self.index.unfinished()
        for segment in self._unfinished:
            self.pins.retire(segment)
            self._directory.was_closed = False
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
        self._unindexed, self.sweeper.replaced = set(), set()
        self._new_segments(why)

    def _new_segments(self, why: str) -> None:
        """Without it nothing says which repository a segment belongs to."""
        self._disk.note_damage("catalogue", why)
        _empty(self._directory.segments)
        self.segments = Segments(self._directory.segments)
        self._directory.was_closed = False

    def _new_index(self, why: str) -> None:
        self._disk.note_damage("index", why)
        self.pins.forget(self.sweeper.replaced)  # they are indexed again, and then found redundant
        self.sweeper.replaced = set()
        _empty(self._directory.index)
        self.index = Index(self._directory.index)

    def _replace_index(self, damaged: Index, why: str) -> None:
        if damaged is self.index:
            damaged.retire()
            self._new_index(why)
            # Once the last reader lets go. The copy shares its connections, which would otherwise
            # hold the deleted files until a full garbage collection.
            weakref.finalize(damaged, copy.copy(damaged).close)
            self._old_indexes.add(damaged)
            self._reconcile(True)

    def _reconcile(self, needed: bool) -> None:
        self._reconciled, held = False, None
        if needed:
            self.index.remove(self._unfinished)
            self.pins.forget(self._unfinished)
            self._unfinished = set()
            try:
                self.segments.repair()
                held = self.segments.ids()
            except _DAMAGE as error:
                self._replace_segments(str(error))
                held = set()
            indexed = self.index.segment_ids()
            self._remove_gently([*filter(None, map(self.index.segment, sorted(indexed - held)))])
            self._unindexed = held - indexed
        self.pack_indexes.load(held)
        self._reconciled = True
        if self._unindexed:
            self.when_unindexed()


def _empty(directory: Path) -> None:
    with suppress(FileNotFoundError):
        shutil.rmtree(directory)
    directory.mkdir(mode=0o700)
