"""Reads one repository's objects. Whatever a reader has found stays until it is closed."""

import os
import sqlite3
import threading
import zlib
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Self

import numpy as np
from cachetools import LRUCache
from dulwich.pack import apply_delta
from isal import isal_zlib

from cacheproxy.errors import Damaged
from cacheproxy.protocol import objects, pack
from cacheproxy.protocol.ids import Ids, first_of_each
from cacheproxy.store.entry import Entry, Repository
from cacheproxy.store.index import Index
from cacheproxy.store.pins import Pins
from cacheproxy.store.rows import Rows
from cacheproxy.store.segments import Segments

_RESOLVED_BYTES = 8 * 1024**2
_REBUILT_BYTES = 16 * 1024**2
_OVERHEAD = 200
_TRIES = 3
# isal is several times quicker than zlib, but makes a small object much larger.
_ZLIB_BELOW = 4096
_NOWAIT: int = getattr(os, "RWF_NOWAIT", 0)


class Rebuilt:
    """Whole entries that were lately made of deltas. After a push, every checkout needs them."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._entries: LRUCache[tuple[int, int], bytes] = LRUCache(
            _REBUILT_BYTES, lambda entry: len(entry) + _OVERHEAD
        )

    def get(self, delta: Entry) -> bytes | None:
        with self._lock:
            return self._entries.get(delta[:2])

    def put(self, delta: Entry, whole: bytes) -> None:
        if len(whole) <= _REBUILT_BYTES // 8:
            with self._lock:
                self._entries[delta[:2]] = whole


class ObjectReader:
    """For one thread at a time, except that it may be closed from another."""

    def __init__(
        self,
        repository: Repository,
        index: Index,
        segments: Segments,
        pins: Pins,
        rebuilt: Rebuilt,
        report: Callable[[int | Index, str], None],
        *,
        counts_as_use: bool,
    ) -> None:
        self.repository = repository
        self.oid_size = objects.OID_SIZE[repository.object_format]
        # On the event loop, a read that would wait for the disk raises BlockingIOError.
        self.may_block = True
        self._index, self._segments, self._pins, self._report = index, segments, pins, report
        self._rebuilt, self._counts_as_use = rebuilt, counts_as_use
        self._lock = threading.Lock()
        self._pinned: set[int] = set()
        self._closed = False
        self._bases: dict[tuple[int, bytes | None], Entry] = {}
        self._resolved: LRUCache[bytes, bytes] | None = None

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._closed = True
            self._pins.unpin(self._pinned)

    def find(self, oids: Sequence[bytes]) -> dict[bytes, Entry]:
        found = self._look_up(oids)
        if self._counts_as_use:
            self._pins.note_use(found.values())
        return found

    def rows(self, oids: Ids) -> Iterator[Rows]:
        """Like `find`, for many: in the order of their ids, a batch at a time."""
        try:
            for rows in self._index.rows(self.repository, oids):
                pinned = self.pin(set(rows["segment"].tolist()))
                rows = rows[np.isin(rows["segment"], list(pinned))]
                rows = rows[np.lexsort((rows["segment"], rows["oid"]))]
                rows = rows[first_of_each(rows["oid"])]
                if self._counts_as_use:
                    self._pins.note_whole_use(set(rows["segment"].tolist()))
                yield rows
        except sqlite3.Error as error:
            self._report(self._index, str(error))

    def missing(self, oids: Ids) -> Ids:
        absent = np.ones(len(oids), bool)
        for rows in self.rows(oids):
            absent[oids.array.searchsorted(rows["oid"])] = False
        return oids.where(absent)

    def pin(self, segments: set[int]) -> set[int]:
        """Returns those that are still there."""
        with self._lock:
            new = set() if self._closed else self._pins.pin(segments - self._pinned)
            self._pinned |= new
        # A segment may have been evicted between the look-up and the pin.
        # On the event loop the read follows at once, and will notice that itself.
        for segment in new if self.may_block else ():
            if not os.access(self._segments.path(segment), os.R_OK):
                self._report(segment, "its file is gone")
                with self._lock:
                    if not self._closed:
                        self._pinned.remove(segment)
                        self._pins.unpin([segment])
        return segments & self._pinned

    def find_bases(self, deltas: Iterable[Entry]) -> None:
        """Ahead of `base_of`, since one look-up for many is quicker."""
        deltas = [delta for delta in deltas if (delta.segment, delta.base) not in self._bases]
        found = self._look_up([delta.base for delta in deltas if delta.base])
        for delta in deltas:
            if delta.base in found and found[delta.base].segment > delta.segment:
                raise Damaged("the index has changed meanwhile; try again")
            if delta.base in found:
                self._bases[delta.segment, delta.base] = found[delta.base]
            elif delta.base:
                raise self.damaged(delta.segment, "a delta's base is not indexed")

    def base_of(self, delta: Entry) -> Entry:
        """The oldest copy, which is never newer than the delta, so chains have no cycle."""
        if (delta.segment, delta.base) not in self._bases:
            self.find_bases([delta])
        return self._bases[delta.segment, delta.base]

    def _look_up(self, oids: Sequence[bytes]) -> dict[bytes, Entry]:
        lost: set[int] = set()
        try:
            found = self._index.find(self.repository, oids)
            for tries_left in reversed(range(_TRIES)):
                segments = {entry.segment for entry in found.values()}
                if not (newly_lost := segments - self.pin(segments)):
                    break
                # A repack may just have put the same objects into another.
                lost |= newly_lost | (self._pins.retired() - self._pinned)
                again = [oid for oid, entry in found.items() if entry.segment in lost]
                found = {oid: entry for oid, entry in found.items() if entry.segment not in lost}
                found |= self._index.query(self.repository, again, lost) if tries_left else {}
        except sqlite3.Error as error:
            self._report(self._index, str(error))
            return {}
        return found

    def read(self, segment: int, offset: int, length: int) -> memoryview:
        """Unchecked bytes."""
        try:
            fd = os.open(self._segments.path(segment), os.O_RDONLY)
        except (FileNotFoundError, PermissionError) as error:
            raise self.damaged(segment, str(error.strerror)) from error
        try:
            if not self.may_block:
                return _read_if_in_memory(fd, offset, length)
            data = os.pread(fd, length, offset)
        except BlockingIOError:
            raise
        except OSError as error:
            raise self.damaged(segment, str(error.strerror)) from error
        finally:
            os.close(fd)
        if len(data) != length:
            raise self.damaged(segment, "it is truncated")
        return memoryview(data)

    def whole(self, delta: Entry) -> bytes:
        """A pack entry for the same object that needs no base."""
        if not (whole := self._rebuilt.get(delta)):
            content = self.content(delta)
            small = len(content) < _ZLIB_BELOW
            deflated = zlib.compress(content) if small else isal_zlib.compress(content, 2)
            whole = pack.entry_header(delta.type, len(content)) + deflated
            self._rebuilt.put(delta, whole)
        return whole

    def content(self, entry: Entry) -> bytes:
        """The object itself, with its deltas applied."""
        if self._resolved is None:
            self._resolved = LRUCache(_RESOLVED_BYTES, lambda data: len(data) + _OVERHEAD)
        resolved, chain = self._resolved, [entry]
        while entry.base and entry.oid not in resolved:
            chain.append(entry := self.base_of(entry))
        data = b""
        for link in reversed(chain):
            if link is not entry:
                data = b"".join(apply_delta(data, self._inflate(link)))
            elif (known := resolved.get(link.oid)) is not None:
                data = known
            else:
                data = self._inflate(link)
            if len(data) < _RESOLVED_BYTES // 2:
                resolved[link.oid] = data
        return data

    def damaged(self, segment: int, why: str) -> Damaged:
        self._report(segment, why)
        return Damaged("a stored pack was damaged or purged, and is dropped; try again")

    def _inflate(self, entry: Entry) -> bytes:
        raw = self.read(entry.segment, entry.offset, entry.length)
        if zlib.crc32(raw) != entry.crc:
            raise self.damaged(entry.segment, "a CRC is wrong")
        header = pack.parse_entry_header(raw, self.oid_size)
        return isal_zlib.decompress(raw[header.length :], bufsize=header.size + 1)


def _read_if_in_memory(fd: int, offset: int, length: int) -> memoryview:
    buffer = bytearray(length)
    try:
        if _NOWAIT and os.preadv(fd, [buffer], offset, _NOWAIT) == length:
            return memoryview(buffer)
    except OSError:
        pass  # some file systems do not know the flag
    raise BlockingIOError
