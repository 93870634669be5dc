"""Reads one repository's objects. Whatever a reader has found stays until it is closed."""

import os
import sqlite3
import threading
import zlib
from collections.abc import Callable, Sequence
from typing import Self

from dulwich.pack import apply_delta
from isal import isal_zlib

from cacheproxy.errors import Damaged
from cacheproxy.protocol import objects, pack
from cacheproxy.store.entry import Entry, Repository
from cacheproxy.store.index import Index
from cacheproxy.store.pins import Pins
from cacheproxy.store.segments import Segments

_RESOLVED_BYTES = 8 * 1024**2
_NOWAIT: int = getattr(os, "RWF_NOWAIT", 0)


class ObjectReader:
    """For one thread at a time, except that `close` may come from another."""

    def __init__(
        self,
        repository: Repository,
        index: Index,
        segments: Segments,
        pins: Pins,
        report: Callable[[int | Index, str], None],
    ) -> None:
        self.repository = repository
        self.oid_size = objects.OID_SIZE[repository.object_format]
        # On the event loop, a read that would wait for the disk raises BlockingIOError.
        self.may_block = True
        self.counts_as_use = True
        self._index, self._segments, self._pins, self._report = index, segments, pins, report
        self._lock = threading.Lock()
        self._pinned: set[int] = set()
        self._closed = False
        self._bases: dict[tuple[int, bytes], Entry] = {}
        self._resolved: dict[bytes, bytes] = {}
        self._resolved_bytes = 0

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        with self._lock:
            self._closed = True
            self._pins.unpin(self._pinned, used=self.counts_as_use)

    def find(self, oids: Sequence[bytes]) -> dict[bytes, Entry]:
        try:
            found = self._index.find(self.repository, oids)
        except sqlite3.Error as error:
            self._report(self._index, str(error))
            return {}
        new = {entry.segment for entry in found.values()} - self._pinned
        with self._lock:
            pinned = set() if self._closed else self._pins.pin(new)
            self._pinned |= pinned
        # A segment may have been evicted between the look-up and the pin.
        # On the event loop the read follows at once, and will notice that itself.
        unsure = pinned if self.may_block else ()
        vanished = {s for s in unsure if not os.access(self._segments.path(s), os.R_OK)}
        for segment in vanished:
            self._report(segment, "its file is gone")
        if lost := (new - pinned) | vanished:
            found = {oid: entry for oid, entry in found.items() if entry.segment not in lost}
        return found

    def base_of(self, delta: Entry) -> Entry:
        assert delta.base
        key = delta.segment, delta.base
        if key not in self._bases:
            try:
                base = self._index.base_of(self.repository, delta)
            except sqlite3.Error as error:
                self._report(self._index, str(error))
                raise Damaged("the cache's index is damaged; try again") from error
            if not base:
                raise self.damaged(delta.segment, "a delta's base is not indexed")
            self._bases[key] = base
        return self._bases[key]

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

    def content(self, entry: Entry) -> bytes:
        """The object itself, with its deltas applied."""
        chain = []
        while entry.base and entry.oid not in self._resolved:
            chain.append(entry)
            entry = self.base_of(entry)
        data = self._resolved.get(entry.oid)
        if data is None:
            data = self._remember(entry.oid, self._inflate(entry))
        for delta in reversed(chain):
            data = self._remember(delta.oid, b"".join(apply_delta(data, self._inflate(delta))))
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

    def _remember(self, oid: bytes, data: bytes) -> bytes:
        self._resolved[oid] = data
        self._resolved_bytes += len(data)
        while self._resolved_bytes > _RESOLVED_BYTES:
            self._resolved_bytes -= len(self._resolved.pop(next(iter(self._resolved))))
        return data


def _read_if_in_memory(fd: int, offset: int, length: int) -> memoryview:
    buffer = bytearray(length)
    try:
        if _NOWAIT and os.preadv(fd, [buffer], offset, _NOWAIT) == length:
            return memoryview(buffer)
    except OSError:
        pass  # some file systems do not know the flag
    raise BlockingIOError
