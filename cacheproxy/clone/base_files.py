"""The stored packs that a reply copies as they lie: those of a base, or of a snapshot."""

from collections.abc import Sequence
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from time import time
from typing import NamedTuple

import numpy as np
from isal import isal_zlib
from numpy.typing import NDArray

from cacheproxy.protocol import pack
from cacheproxy.protocol.ids import IdArray, Mask, to_array
from cacheproxy.protocol.objects import OID_SIZE
from cacheproxy.store.base import BasePack
from cacheproxy.store.files import (
    FileParts,
    Holder,
    IndexFile,
    has_right_checksum,
    held_by,
    open_file,
    read_range,
)
from cacheproxy.store.history import History
from cacheproxy.store.store import Store


class Part(NamedTuple):
    pack: BasePack
    file: Path
    idx: Path | None = None
    # The start and end of each entry that is left out, in order.
    holes: NDArray[np.uint64] = np.zeros((0, 2), np.uint64)

    def spans(self) -> list[tuple[int, int]]:
        ends = np.array([pack.HEADER_SIZE, self.pack.end], np.uint64)
        spans = np.insert(ends, 1, self.holes.ravel()).reshape(-1, 2)
        return list(map(tuple, spans[spans[:, 0] < spans[:, 1]].tolist()))


@dataclass(frozen=True)
class BaseFiles:
    """As much as one scope needs. A repack or an eviction may delete the files."""

    history: History
    commit: bytes
    parts: tuple[Part, ...]
    segment: int | None

    @property
    def objects(self) -> int:
        return sum(part.pack.objects for part in self.parts) - self.left_out

    @property
    def left_out(self) -> int:
        return sum(len(part.holes) for part in self.parts)

    @property
    def size(self) -> int:
        """With what is left out."""
        return sum(part.pack.end - pack.HEADER_SIZE for part in self.parts)

    def open(self, stack: ExitStack) -> list[FileParts]:
        """The entries. Raises OSError if a file is gone."""
        return [FileParts(open_file(stack, part.file), part.spans()) for part in self.parts]

    def note_use(self, store: Store) -> None:
        self.history.used = time()
        store.catalogue.pins.note_whole_use([self.segment] if self.segment else [])

    def are_intact(self, opened: list[FileParts], writer: pack.Writer | None = None) -> bool:
        """Reads all of the entries, and adds those that are sent to the `writer`'s checksum."""
        for part, (fd, spans) in zip(self.parts, opened, strict=True):
            crc, at, pending = 0, pack.HEADER_SIZE, list(reversed(spans))
            for piece in read_range(fd, at, part.pack.end):
                crc, after = isal_zlib.crc32(piece, crc), at + len(piece)
                while writer and pending and pending[-1][0] < after:
                    start, end = pending.pop()
                    writer.add(piece[start - at : end - at])
                    pending += [(after, end)] * (end > after)
                at = after
            if crc != part.pack.crc:
                return False
        return True

    def guides_are_intact(self) -> bool:
        """Checks the commit-graph and the .idx files with which the top-up was listed."""
        indexes = [part.idx for part in self.parts if part.idx]
        for file in (*[self.history.commit_graph] * bool(indexes), *indexes):
            try:
                if not has_right_checksum(file, self.history.repository.object_format):
                    return False
            except FileNotFoundError:  # there may be no graph, and a repack replaces the others
                pass
        return True


class OpenBase:
    """For one build. It can tell what it holds, by its .idx files or a snapshot's `tables`."""

    def __init__(self, files: BaseFiles, stack: ExitStack, tables: Sequence[Holder] = ()) -> None:
        self.files, self.opened, self.is_snapshot = files, files.open(stack), bool(tables)
        self._oid_size = size = OID_SIZE[files.history.repository.object_format]
        self._indexes = [IndexFile(open_file(stack, p.idx), size) for p in files.parts if p.idx]
        self._tables = tables

    def holds(self, oids: IdArray) -> Mask:
        return held_by([*self._indexes, *self._tables], oids)

    def lacks(self, oids: IdArray) -> Mask:
        return ~self.holds(oids)

    def __contains__(self, oid: object) -> bool:
        assert isinstance(oid, bytes)
        if self.is_snapshot:
            return bool(self.holds(to_array(oid, self._oid_size))[0])
        return any(oid in index for index in self._indexes)


def stored_segment(
    store: Store, history: History, segment: int, size: int, objects: int | None = None
) -> tuple[Path, Path] | None:
    """Its pack and .idx. After a restart, an evicted segment's number can be given to another."""
    catalogue, repository = store.catalogue, history.repository
    for row in catalogue.segments_of(repository):
        if (row.id, row.size) == (segment, size) and objects in (row.objects, None):
            return catalogue.files_of(segment, repository, store.room.scratch(".idx"))
    return None
