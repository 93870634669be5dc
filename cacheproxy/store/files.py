"""Reading git's files without git. All of this waits for the disk."""

import hashlib
import os
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import NamedTuple, Protocol

import numpy as np
from isal import isal_zlib

from cacheproxy.protocol import pack
from cacheproxy.protocol.ids import IdArray, Mask, are_many, places_in, to_array, to_list

BLOCK = 4096
_PIECE = 1024**2
# This many ids are read at once, rather than bisected further.
_RUN = 256
# Reading this many ids takes as long as bisecting for one.
_READ_ALL_BELOW = 2000


class FileParts(NamedTuple):
    fd: int
    spans: Sequence[tuple[int, int]]  # start and end of each, in order

    @property
    def size(self) -> int:
        return sum(end - start for start, end in self.spans)


def read_range(fd: int, start: int, end: int) -> Iterator[memoryview]:
    """Each piece is overwritten by the next. It stops early if the file is short."""
    buffer = memoryview(bytearray(min(_PIECE, max(0, end - start))))
    while start < end and (size := os.preadv(fd, [buffer[: end - start]], start)):
        yield buffer[:size]
        start += size


def crc_of(fd: int, start: int, end: int) -> int:
    crc = 0
    for piece in read_range(fd, start, end):
        crc = isal_zlib.crc32(piece, crc)
    return crc


def has_right_checksum(file: Path, object_format: str) -> bool:
    """A pack, its index and a commit-graph each end with the hash of what comes before."""
    digest = hashlib.new(object_format, usedforsecurity=False)
    with open(file, "rb", buffering=0) as stream:
        end = max(0, os.fstat(stream.fileno()).st_size - digest.digest_size)
        for piece in read_range(stream.fileno(), 0, end):
            digest.update(piece)
        return os.pread(stream.fileno(), digest.digest_size, end) == digest.digest()


def file_sizes(directory: Path) -> dict[str, int]:
    sizes = {}
    with suppress(OSError), os.scandir(directory) as files:
        for file in files:
            with suppress(OSError):  # deleted meanwhile
                if file.is_file():
                    sizes[file.name] = file.stat().st_size
    return sizes


def open_file(stack: ExitStack, file: Path) -> int:
    fd = os.open(file, os.O_RDONLY)
    stack.callback(os.close, fd)
    return fd


class Holder(Protocol):
    def holds(self, oids: IdArray) -> Mask: ...


def held_by(indexes: Iterable[Holder], oids: IdArray) -> Mask:
    held = np.zeros(len(oids), bool)
    for index in indexes:
        held[~held] = index.holds(oids[~held])
    return held


def objects_in(pack_file: Path) -> int:
    with open(pack_file, "rb", buffering=0) as stream:
        return pack.parse_header(stream.read(pack.HEADER_SIZE))


def has_reverse_index(pack_file: Path) -> bool:
    """Whether git has written one that is worth keeping. Without, it sorts every offset."""
    return pack_file.with_suffix(".rev").exists() and are_many(objects_in(pack_file))


class IndexFile:
    """Tells whether a pack holds an object, from its open .idx file."""

    def __init__(self, fd: int, oid_size: int) -> None:
        self._fd, self._oid_size = fd, oid_size
        self._fan_out = (0, *pack.parse_fan_out(os.pread(fd, pack.INDEX_IDS, 0)))

    def __len__(self) -> int:
        return self._fan_out[-1]

    def ids(self, first: int) -> IdArray:
        """Those that begin with this byte."""
        return to_array(self._ids(*self._fan_out[first : first + 2]), self._oid_size)

    def holds(self, oids: IdArray) -> Mask:
        firsts = np.frombuffer(oids.tobytes(), np.uint8)[:: self._oid_size]
        if len(oids) * _READ_ALL_BELOW < len(self):
            return np.array([oid in self for oid in to_list(oids)], bool)
        held = np.zeros(len(oids), bool)
        for first in set(firsts.tolist()):
            places = np.flatnonzero(firsts == first)
            held[places] = places_in(self.ids(first), oids[places]) >= 0
        return held

    def __contains__(self, oid: object) -> bool:
        assert isinstance(oid, bytes)
        low, high = self._fan_out[oid[0] : oid[0] + 2]
        while high - low > _RUN:
            middle = (low + high) // 2
            low, high = (low, middle) if oid < self._ids(middle, middle + 1) else (middle, high)
        ids, at = self._ids(low, high), -1
        while (at := ids.find(oid, at + 1)) >= 0:
            if at % self._oid_size == 0:
                return True
        return False

    def _ids(self, start: int, end: int) -> bytes:
        size = self._oid_size
        return os.pread(self._fd, max(0, end - start) * size, pack.INDEX_IDS + start * size)
