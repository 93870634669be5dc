"""Reading git's files without git. All of this waits for the disk."""

import hashlib
import os
from collections.abc import Iterator
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from cacheproxy.protocol import pack

BLOCK = 4096
_PIECE = 1024**2
# This many ids are read at once, rather than bisected further.
_RUN = 256


class FileRange(NamedTuple):
    fd: int
    start: int
    end: int


def read_range(fd: int, start: int, end: int) -> Iterator[memoryview]:
    """Each piece is overwritten by the next. It stops early if the file is short."""
    buffer = memoryview(bytearray(min(_PIECE, max(0, end - start))))
    while start < end and (size := os.preadv(fd, [buffer[: end - start]], start)):
        yield buffer[:size]
        start += size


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


class IndexFile:
    """Tells whether a pack holds an object, from its open .idx file."""

    def __init__(self, fd: int, oid_size: int) -> None:
        self._fd, self._oid_size = fd, oid_size
        self._fan_out = (0, *pack.parse_fan_out(os.pread(fd, pack.INDEX_IDS, 0)))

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
