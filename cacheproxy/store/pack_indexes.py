"""Each segment's .idx file, and a large one's .rev, with which git reads it where it lies."""

import os
import threading
from contextlib import suppress
from pathlib import Path

from cacheproxy.protocol import pack
from cacheproxy.protocol.objects import OID_SIZE
from cacheproxy.store.files import BLOCK, file_sizes
from cacheproxy.store.index import Index
from cacheproxy.store.rows import joined


class PackIndexes:
    """For any thread. They say nothing that the index does not, so a lost one is written again."""

    def __init__(self, directory: Path) -> None:
        self.size = 0
        self._directory = directory
        self._lock = threading.Lock()
        self._sizes: dict[str, int] = {}

    def path(self, segment: int) -> Path:
        return self._directory / f"{segment}.idx"

    def files(self, segment: int) -> list[Path]:
        """That it may have."""
        return [self.path(segment), self.path(segment).with_suffix(".rev")]

    def load(self, segments: set[int] | None) -> None:
        """Counts them. Those of other than these `segments` are left from a crash."""
        with self._lock:
            self._sizes = {n: size + BLOCK for n, size in file_sizes(self._directory).items()}
            self.size = sum(self._sizes.values())
        if segments is not None:
            numbers = set(map(str, segments))
            for name in [each for each in self._sizes if each.partition(".")[0] not in numbers]:
                self._remove(name)

    def adopt(self, segment: int, file: Path) -> None:
        size, target = file.stat().st_size + BLOCK, self.path(segment).with_suffix(file.suffix)
        with self._lock:
            self._directory.mkdir(exist_ok=True)
            os.replace(file, target)
            self.size += size - self._sizes.get(target.name, 0)
            self._sizes[target.name] = size

    def remove(self, segment: int) -> None:
        for file in self.files(segment):
            self._remove(file.name)

    def ensure(
        self, segment: int, pack_file: str, object_format: str, index: Index, scratch: Path
    ) -> Path:
        """Writes it, by way of `scratch`, unless it is there and is this pack's."""
        size = OID_SIZE[object_format]
        trailer = _tail(pack_file, size)
        with suppress(OSError):
            if _tail(self.path(segment), 2 * size).startswith(trailer):
                return self.path(segment)
        rows = joined(index.rows_in(segment, size), size)
        columns = pack.Index(rows["oid"], rows["offset"], rows["crc"])
        self.remove(segment)  # its .rev may be another pack's too
        (scratch := scratch.with_suffix(".idx")).write_bytes(
            pack.encode_index(columns, trailer, object_format)
        )
        self.adopt(segment, scratch)
        return self.path(segment)

    def _remove(self, name: str) -> None:
        with self._lock:
            (self._directory / name).unlink(missing_ok=True)
            self.size -= self._sizes.pop(name, 0)


def _tail(file: Path | str, size: int) -> bytes:
    with open(file, "rb", buffering=0) as stream:
        return os.pread(stream.fileno(), size, max(0, os.fstat(stream.fileno()).st_size - size))
