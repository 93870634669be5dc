"""Reads a pack's entries: for the index, or to see which bases a thin pack needs."""

import os
import zlib
from pathlib import Path

from cacheproxy.errors import OverLimit, ProtocolError
from cacheproxy.protocol import pack
from cacheproxy.protocol.objects import OID_SIZE
from cacheproxy.store.entry import Entry

# Enough for an entry's header, a deflate block's tables and a delta's two sizes.
_HEAD = 512


def scan(pack_path: Path, index_path: Path, object_format: str) -> list[Entry]:
    """The entries carry segment 0 until the store gives them a number."""
    oid_size = OID_SIZE[object_format]
    # Sorting holds the GIL throughout, and bare numbers sort several times faster than rows.
    by_offset = {row[0]: row for row in pack.parse_index(index_path.read_bytes(), oid_size)}
    rows = [by_offset[offset] for offset in sorted(by_offset)]
    entries: dict[bytes, Entry] = {}
    with open(pack_path, "rb", buffering=0) as file:
        fd = file.fileno()
        ends = [row[0] for row in rows[1:]] + [os.fstat(fd).st_size - oid_size]
        window, start = b"", 0
        for (offset, oid, crc), end in zip(rows, ends, strict=False):
            if min(offset + _HEAD, end) > start + len(window):
                window, start = os.pread(fd, 128 * _HEAD, offset), offset
            head = window[offset - start : offset - start + _HEAD]
            type_, size, length, distance, base = pack.parse_entry_header(head, oid_size)
            if type_ >= pack.OFS_DELTA:
                base = base or by_offset[offset - distance][1]
                size = _result_size(head[length:], fd, offset + length)
                type_ = entries[base].type if base in entries else 0
            entries[oid] = Entry(0, offset, end - offset, oid, type_, size, base, distance, crc)
    if len(entries) != len(rows):
        raise ProtocolError("the pack holds an object twice")
    return [entry if entry.type else _typed(entry, entries) for entry in entries.values()]


def delta_bases(pack_path: Path, object_format: str) -> list[bytes]:
    """The ids that ref deltas name. Raises unless every entry inflates to its stated size."""
    oid_size, bases = OID_SIZE[object_format], dict[bytes, None]()
    with open(pack_path, "rb") as file:
        for _ in range(pack.parse_header(file.read(pack.HEADER_SIZE))):
            data = file.read(_HEAD)
            header, inflater, size = (
                pack.parse_entry_header(data, oid_size),
                zlib.decompressobj(),
                0,
            )
            data = data[header.length :]
            while not inflater.eof:
                if not (data := data or file.read(16 * _HEAD)):
                    raise ProtocolError("the pack is truncated")
                try:
                    size += len(inflater.decompress(data, 1024**2))
                except zlib.error:
                    raise ProtocolError("an entry of the pack does not inflate") from None
                data = inflater.unconsumed_tail
            if size != header.size:
                raise ProtocolError("an entry of the pack has the wrong size")
            file.seek(-len(inflater.unused_data), os.SEEK_CUR)
            if header.base:
                bases[header.base] = None
    return list(bases)


def check_depth(entries: list[Entry], limit: int) -> None:
    """Rebuilding an object costs a step for each delta in its chain."""
    bases = {entry.oid: entry.base for entry in entries if entry.base}
    depths: dict[bytes, int] = {}
    for oid in bases if len(bases) > limit else ():
        chain = []
        while oid in bases and oid not in depths:
            chain.append(oid)
            oid = bases[oid]
        for depth, link in enumerate(reversed(chain), depths.get(oid, 0) + 1):
            depths[link] = depth
            if depth > limit:
                raise OverLimit("the upstream's pack has a delta chain above max_delta_depth")


def _result_size(head: bytes, fd: int, offset: int) -> int:
    try:
        return pack.delta_result_size(zlib.decompressobj().decompress(head, 20))
    except ProtocolError:
        more = os.pread(fd, 128 * _HEAD, offset)
        return pack.delta_result_size(zlib.decompressobj().decompress(more, 20))


def _typed(delta: Entry, entries: dict[bytes, Entry]) -> Entry:
    """For a ref delta that lies ahead of its base."""
    chain = [delta]
    while not chain[-1].type and chain[-1].base:
        chain.append(entries[chain[-1].base])
    for entry in chain:
        entries[entry.oid] = entry._replace(type=chain[-1].type)
    return entries[delta.oid]
