"""Reads a pack's entries: for the index, or to check a thin pack that git cannot."""

import hashlib
import os
import zlib
from collections import deque
from collections.abc import Iterator
from itertools import takewhile
from pathlib import Path

from cacheproxy.errors import OverLimit, ProtocolError
from cacheproxy.protocol import pack
from cacheproxy.protocol.objects import BLOB, COMMIT, OID_SIZE, TREE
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


def check_inflation(pack_path: Path, object_format: str) -> None:
    """Raises unless every entry inflates to its stated size. For a pack that git cannot verify."""
    deque(_inflated(pack_path, object_format), maxlen=0)


def leading_commits(pack_path: Path, object_format: str) -> set[bytes]:
    """The ids of those that are no deltas. Git writes commits ahead of trees and blobs."""
    entries = takewhile(lambda e: e[0] not in (TREE, BLOB), _inflated(pack_path, object_format))
    return {oid for type_, oid in entries if type_ == COMMIT}


def _inflated(pack_path: Path, object_format: str) -> Iterator[tuple[int, bytes]]:
    """Each entry's type, and the id that it has if it is a commit."""
    with open(pack_path, "rb") as file:
        for _ in range(pack.parse_header(file.read(pack.HEADER_SIZE))):
            data = file.read(_HEAD)
            header = pack.parse_entry_header(data, OID_SIZE[object_format])
            data, inflater, size = data[header.length :], zlib.decompressobj(), 0
            digest = hashlib.new(object_format, b"commit %d\0" % header.size, usedforsecurity=False)
            while not inflater.eof:
                if not (data := data or file.read(16 * _HEAD)):
                    raise ProtocolError("the pack is truncated")
                try:
                    piece = inflater.decompress(data, 1024**2)
                except zlib.error:
                    raise ProtocolError("an entry of the pack does not inflate") from None
                if header.type == COMMIT:
                    digest.update(piece)
                data, size = inflater.unconsumed_tail, size + len(piece)
            if size != header.size:
                raise ProtocolError("an entry of the pack has the wrong size")
            file.seek(-len(inflater.unused_data), os.SEEK_CUR)
            yield header.type, digest.digest()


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
