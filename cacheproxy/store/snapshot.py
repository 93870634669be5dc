"""A snapshot: the trees and files of one wide commit, from which a shallow clone is copied.

Its deltas name their bases by id. So a later commit's clone can leave out what that commit has
dropped, and copy all around it as it lies.
"""

import hashlib
import json
import threading
from collections import Counter
from collections.abc import Iterable
from pathlib import Path
from typing import NamedTuple, Self
from weakref import WeakValueDictionary

import numpy as np
from numpy.typing import NDArray

from cacheproxy.errors import Damaged
from cacheproxy.protocol.ids import IdArray, Mask, first_of_each, places_in, to_array, to_list
from cacheproxy.protocol.objects import OID_SIZE
from cacheproxy.store.base import BasePack
from cacheproxy.store.rows import Rows

PREFIX = "snapshot-"  # of its files in the history
TREES, BLOBS = ".trees", ".blobs"  # its tables, beside its pack of trees


class Snapshot(NamedTuple):
    commit: bytes
    tree: bytes
    trees: BasePack
    blobs: BasePack | None  # the first entries of a segment, if nearly all are stored
    segment_size: int

    def files(self, directory: Path) -> list[Path]:
        pack = directory / self.trees.name
        return [pack, pack.with_suffix(TREES), *[pack.with_suffix(BLOBS)] * bool(self.blobs)]

    def encode(self) -> str:
        return json.dumps([self.commit.hex(), self.tree.hex(), *self[2:]])

    @classmethod
    def decode(cls, text: bytes) -> Self | None:
        """None if the text is damaged."""
        try:
            commit, tree, trees, blobs, size = json.loads(text)
            packs = BasePack.decode(trees), BasePack.decode_segment(blobs)
            return cls(bytes.fromhex(commit), bytes.fromhex(tree), *packs, int(size))
        except (ValueError, TypeError, LookupError):
            return None


class Table:
    """Of a snapshot's trees, or of its blobs. Its methods take a moment, so are for a thread."""

    def __init__(self, columns: Iterable[np.ndarray]) -> None:
        # In the order of the ids: at how many paths each lies, where in the pack, and its base's
        # place in this table or -1. One that is not stored has no length.
        self._oids, self._uses, self._offsets, self._lengths, self._bases = columns

    @classmethod
    def of(cls, at_each_path: IdArray, stored: Rows) -> Self:
        """Sorts `at_each_path`."""
        at_each_path.sort(kind="stable")
        starts = np.flatnonzero(first_of_each(at_each_path))
        oids, uses = at_each_path[starts], np.diff(starts, append=len(at_each_path))
        offsets, lengths, bases = np.zeros_like(uses), np.zeros_like(uses), np.full(len(oids), -1)
        places = places_in(oids, stored["oid"])
        if (places < 0).any():
            raise Damaged("a snapshot's pack holds more than its commit")
        offsets[places], lengths[places] = stored["offset"], stored["length"]
        bases[places] = places_in(oids, stored["base"])
        return cls([oids, uses, offsets, lengths, bases])

    @classmethod
    def read(cls, file: Path, object_format: str) -> "Table":
        """Builds that run at the same time share one."""
        with _reading:
            table = _in_use[file] = _in_use.get(file) or cls._read(file, object_format)
        return table

    @classmethod
    def _read(cls, file: Path, object_format: str) -> Self:
        data, size = file.read_bytes(), OID_SIZE[object_format]
        if _checksum(memoryview(data)[:-size], object_format) != data[-size:]:
            raise Damaged("a snapshot's table has a wrong checksum")
        types, columns, at = _types(size), [], 0
        count = (len(data) - size) // sum(each.itemsize for each in types)
        for each in types:
            columns.append(np.frombuffer(data, each, count, at))
            at += count * each.itemsize
        return cls(columns)

    def encode(self, object_format: str) -> bytearray:
        columns = self._oids, self._uses, self._offsets, self._lengths, self._bases
        data = bytearray()
        for column, type_ in zip(columns, _types(OID_SIZE[object_format]), strict=True):
            data += column.astype(type_).tobytes()
        data += _checksum(memoryview(data), object_format)
        return data

    @property
    def unstored(self) -> int:
        return int((self._lengths == 0).sum())

    def leave_out(self, balance: Counter[bytes], needed: Iterable[bytes]) -> "Remainder":
        """`balance` tells at how many more paths another commit has an object. Those that it has at
        none are left out, unless `needed`.
        """
        places = places_in(self._oids, self._array(balance))
        gone = np.zeros(len(self._oids), bool)
        left = self._uses[places].astype(np.int64) + np.array(list(balance.values()), np.int64)
        gone[places[(places >= 0) & (left <= 0)]] = True
        places = places_in(self._oids, self._array(needed))
        gone[places[places >= 0]] = False
        stored = self._lengths > 0
        kept = stored & ~(gone | ((self._bases >= 0) & gone[self._bases]))
        places = np.flatnonzero(stored & ~kept)
        places = places[self._offsets[places].argsort()]
        starts = self._offsets[places]
        holes = np.column_stack([starts, starts + self._lengths[places]])
        return Remainder(self, kept, holes, to_list(self._oids[~kept & ~gone]))

    def places(self, oids: IdArray) -> NDArray[np.intp]:
        return places_in(self._oids, oids)

    def _array(self, oids: Iterable[bytes]) -> IdArray:
        return to_array(b"".join(oids), self._oids.itemsize)


class Remainder(NamedTuple):
    """What one reply copies of a table's objects."""

    table: Table
    kept: Mask
    holes: NDArray[np.uint64]  # the start and end of each entry left out, in the pack's order
    uncopied: list[bytes]  # those that are to be sent all the same

    def holds(self, oids: IdArray) -> Mask:
        places = self.table.places(oids)
        held: Mask = (places >= 0) & self.kept[places]
        return held


_in_use: WeakValueDictionary[Path, Table] = WeakValueDictionary()
_reading = threading.Lock()


def _types(oid_size: int) -> list[np.dtype[np.generic]]:
    return [np.dtype(each) for each in (f"S{oid_size}", "<u4", "<u8", "<u8", "<i4")]


def _checksum(data: memoryview, object_format: str) -> bytes:
    """As a pack's, so that the same check finds damage."""
    return hashlib.new(object_format, data, usedforsecurity=False).digest()
