"""Packs and their indexes (gitformat-pack)."""

import hashlib
import struct
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import NDArray

from cacheproxy.errors import ProtocolError
from cacheproxy.protocol.ids import IdArray
from cacheproxy.protocol.objects import COMMIT, OID_SIZE, TAG

HEADER_SIZE = 12
OFS_DELTA, REF_DELTA = 6, 7
_INDEX_SIGNATURE = b"\xfftOc\0\0\0\2"
INDEX_IDS = 8 + 256 * 4  # where an index lists them, after its header and fan-out table
Buffer = bytes | memoryview
AnyBuffer = TypeVar("AnyBuffer", bytes, memoryview)


def header(count: int) -> bytes:
    return struct.pack(">4sII", b"PACK", 2, count)


def parse_header(data: bytes) -> int:
    if len(data) < HEADER_SIZE or data[:8] not in (b"PACK\0\0\0\2", b"PACK\0\0\0\3"):
        raise ProtocolError("not a pack")
    return int.from_bytes(data[8:HEADER_SIZE])


def starts_with_history(entries: bytes) -> bool:
    """Git writes commits and tags first."""
    return (entries[0] >> 4 & 7) in (COMMIT, TAG)


class EntryHeader(NamedTuple):
    type: int
    size: int  # of what the entry inflates to: for a delta, the delta
    length: int  # of this header, the base's reference included
    distance: int  # back to an offset delta's base
    base: bytes | None  # a ref delta's base


def parse_entry_header(data: Buffer, oid_size: int) -> EntryHeader:
    try:
        byte, at = data[0], 1
        type_, size, shift = byte >> 4 & 7, byte & 15, 4
        while byte & 0x80 and shift < 64:
            byte, at = data[at], at + 1
            size |= (byte & 0x7F) << shift
            shift += 7
        if byte & 0x80 or type_ in (0, 5):
            raise ProtocolError("bad pack entry header")
        if type_ == REF_DELTA:
            if len(data) < at + oid_size:
                raise IndexError
            return EntryHeader(type_, size, at + oid_size, 0, bytes(data[at : at + oid_size]))
        distance = 0
        if type_ == OFS_DELTA:
            byte, at = data[at], at + 1
            distance = byte & 0x7F
            while byte & 0x80 and distance < 1 << 56:
                byte, at = data[at], at + 1
                distance = (distance + 1) << 7 | byte & 0x7F
            if byte & 0x80:
                raise ProtocolError("bad pack entry header")
        return EntryHeader(type_, size, at, distance, None)
    except IndexError:
        raise ProtocolError("truncated pack entry header") from None


def entry_header(type_: int, size: int) -> bytes:
    out = bytearray([type_ << 4 | size & 15])
    size >>= 4
    while size:
        out[-1] |= 0x80
        out.append(size & 0x7F)
        size >>= 7
    return bytes(out)


def ofs_delta_header(size: int, distance: int) -> bytes:
    out = [distance & 0x7F]
    while distance := distance >> 7:
        distance -= 1
        out.append(0x80 | distance & 0x7F)
    return entry_header(OFS_DELTA, size) + bytes(reversed(out))


def delta_result_size(delta: bytes) -> int:
    """A delta opens with two varints: the size of its base, and of its result."""
    size, shift, in_result = 0, 0, False
    for byte in delta:
        if in_result:
            size |= (byte & 0x7F) << shift
            shift += 7
        if not byte & 0x80:
            if in_result:
                return size
            in_result = True
    raise ProtocolError("truncated delta")


def parse_fan_out(index: bytes) -> tuple[int, ...]:
    """For each first byte, how many of an index's ids begin with that or a lower one."""
    return _unpack(">256I", index, len(_INDEX_SIGNATURE))


class Index(NamedTuple):
    """The columns of a version 2 `.idx` file, in the order of the ids."""

    oids: IdArray
    offsets: NDArray[np.uint64]
    crcs: NDArray[np.uint32]


def encode_index(index: Index, trailer: bytes, object_format: str) -> bytearray:
    """`trailer` is the pack's."""
    oids, offsets = index.oids.tobytes(), index.offsets.astype(">u8")
    counts = np.bincount(np.frombuffer(oids, np.uint8)[:: index.oids.itemsize], minlength=256)
    is_large = offsets >= 1 << 31
    short = np.where(is_large, (1 << 31) - 1 + is_large.cumsum(), offsets)
    data = bytearray(_INDEX_SIGNATURE) + counts.cumsum().astype(">u4").tobytes() + oids
    for column in (index.crcs.astype(">u4"), short.astype(">u4"), offsets[is_large]):
        data += column.tobytes()
    data += trailer
    data += hashlib.new(object_format, data, usedforsecurity=False).digest()
    return data


def parse_index(data: bytes, oid_size: int) -> Index:
    if data[:8] != _INDEX_SIGNATURE:
        raise ProtocolError("not a version 2 pack index")
    count = parse_fan_out(data)[-1]
    try:
        oids = np.frombuffer(data, f"S{oid_size}", count, INDEX_IDS)
        numbers = np.frombuffer(data, ">u4", 2 * count, start := INDEX_IDS + count * oid_size)
        offsets = numbers[count:].astype(np.uint64)
        is_large = offsets >= 1 << 31
        large = np.frombuffer(data, ">u8", int(is_large.sum()), start + 8 * count)
        offsets[is_large] = large[offsets[is_large] - (1 << 31)]
    except (ValueError, IndexError):
        raise ProtocolError("truncated pack index") from None
    return Index(oids, offsets, numbers[:count])


def _unpack(layout: str, index: bytes, at: int) -> tuple[int, ...]:
    try:
        return struct.unpack_from(layout, index, at)
    except struct.error:
        raise ProtocolError("truncated pack index") from None


class Writer:
    """Keeps the checksum of a pack that is put together from pieces."""

    def __init__(self, count: int, object_format: str) -> None:
        self.header = header(count)
        self._hash = hashlib.new(object_format, self.header, usedforsecurity=False)

    def add(self, entries: AnyBuffer) -> AnyBuffer:
        self._hash.update(entries)
        return entries

    def trailer(self) -> bytes:
        return self._hash.digest()


class Unwrapper:
    """Takes the header and the trailer off a pack in transit, and checks the trailer."""

    def __init__(self, object_format: str) -> None:
        self._hash = hashlib.new(object_format, usedforsecurity=False)
        self._trailer_size = OID_SIZE[object_format]
        self._held = b""
        self.count: int | None = None
        self.size = 0  # of the entries so far

    def feed(self, data: bytes) -> bytes:
        data = self._held + data
        if self.count is None and len(data) >= HEADER_SIZE:
            self.count = parse_header(data)
            self._hash.update(data[:HEADER_SIZE])
            data = data[HEADER_SIZE:]
        cut = 0 if self.count is None else max(0, len(data) - self._trailer_size)
        entries, self._held = data[:cut], data[cut:]
        self._hash.update(entries)
        self.size += len(entries)
        return entries

    def finish(self) -> None:
        if self.count is None or self._held != self._hash.digest():
            raise ProtocolError("the pack's checksum is wrong")
