"""Many object ids in one buffer. As Python objects they would take five times the memory."""

import binascii
import itertools
from collections.abc import Iterable, Iterator, Sequence
from typing import overload

import numpy as np
from numpy.typing import NDArray

# Ids in any order, as strings of one width. Numpy drops an item's trailing zeros, so an id is read
# out only through `to_list` or `tobytes`.
IdArray = NDArray[np.bytes_]
Mask = NDArray[np.bool_]
# Up to this many objects, each may have Python objects of its own. `git backfill` asks for as many.
MANY = 50_000
# More are handled this many at a time, so that no step holds the interpreter for long.
STEP = 4096


def are_many(objects: int) -> bool:
    return objects > MANY


def steps(count: int) -> Iterator[slice]:
    return (slice(start, start + STEP) for start in range(0, count, STEP))


def to_array(packed: bytes | bytearray, oid_size: int) -> IdArray:
    return np.frombuffer(packed, f"S{oid_size}")


def to_list(array: IdArray) -> list[bytes]:
    oids: list[bytes] = array.view(f"V{array.itemsize}").tolist()
    return oids


def to_lines(array: IdArray, prefix: bytes = b"") -> bytes:
    """Each in hex, after the prefix."""
    width = 2 * array.itemsize
    lines = np.empty(len(array), f"V{len(prefix)},V{width},V1")
    lines["f0"], lines["f2"] = prefix, b"\n"
    lines["f1"] = np.frombuffer(binascii.hexlify(array.tobytes()), f"V{width}")
    return lines.tobytes()


def places_in(ordered: IdArray, sought: IdArray) -> NDArray[np.intp]:
    """The first place of each, or -1."""
    if not len(ordered):
        return np.full(len(sought), -1)
    places = np.searchsorted(ordered, sought)
    places[ordered.take(places, mode="clip") != sought] = -1
    return places


def first_of_each(ordered: IdArray) -> Mask:
    first = np.ones(len(ordered), bool)
    first[1:] = ordered[1:] != ordered[:-1]
    return first


class Ids(Sequence[bytes]):
    """A set, in the order of the ids."""

    def __init__(self, array: IdArray) -> None:
        """`array` is sorted, and holds none twice."""
        self.array = array

    @classmethod
    def of(cls, oids: Iterable[bytes], oid_size: int) -> "Ids":
        return oids if isinstance(oids, Ids) else cls.unpack(bytearray().join(oids), oid_size)

    @classmethod
    def unpack(cls, packed: bytearray, oid_size: int) -> "Ids":
        """Takes over the buffer."""
        return cls._sort(to_array(packed, oid_size))

    @classmethod
    def _sort(cls, array: IdArray) -> "Ids":
        array.sort(kind="stable")  # which makes little of sorted input, as git's mostly is
        first = first_of_each(array)
        return cls(array if first.all() else array[first])

    def __len__(self) -> int:
        return len(self.array)

    @overload
    def __getitem__(self, at: int) -> bytes: ...

    @overload
    def __getitem__(self, at: slice) -> "Ids": ...

    def __getitem__(self, at: int | slice) -> "bytes | Ids":
        return Ids(self.array[at]) if isinstance(at, slice) else self.array[[at]].tobytes()

    def __iter__(self) -> Iterator[bytes]:
        return itertools.chain.from_iterable(to_list(self.array[s]) for s in steps(len(self)))

    def __contains__(self, oid: object) -> bool:
        assert isinstance(oid, bytes)
        at = int(self.array.searchsorted(oid))
        return self.array[at : at + 1].tobytes() == oid

    def __sub__(self, others: Iterable[bytes]) -> "Ids":
        return self.where(~self._like(others).holds(self.array))

    def __and__(self, others: Iterable[bytes]) -> "Ids":
        few, many = sorted((self, self._like(others)), key=len)
        return few.where(many.holds(few.array))

    def __or__(self, others: Iterable[bytes]) -> "Ids":
        return self._sort(np.concatenate([self.array, self._like(others).array]))

    def holds(self, array: IdArray) -> Mask:
        return places_in(self.array, array) >= 0

    def where(self, mask: Mask) -> "Ids":
        return self if mask.all() else Ids(self.array[mask])

    def lines(self, prefix: bytes = b"") -> Iterator[bytes]:
        return (to_lines(self.array[step], prefix) for step in steps(len(self)))

    def _like(self, oids: Iterable[bytes]) -> "Ids":
        return Ids.of(oids, self.array.itemsize)


def compact(ids: Ids) -> Sequence[bytes]:
    """A list unless they are many."""
    return ids if are_many(len(ids)) else list(ids)


def less(oids: Sequence[bytes], others: Ids) -> Sequence[bytes]:
    """A list keeps its order."""
    if isinstance(oids, Ids):
        return compact(oids - others)
    held = others.holds(to_array(b"".join(oids), others.array.itemsize))
    return list(itertools.compress(oids, (~held).tolist()))
