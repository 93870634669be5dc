"""Writes a plan out as pack entries, copying them as they lie on disk wherever it can."""

import asyncio
from collections import deque
from collections.abc import AsyncGenerator, Iterator, Sequence
from itertools import pairwise
from operator import attrgetter

import numpy as np
from isal import isal_zlib

from cacheproxy.errors import ProtocolError
from cacheproxy.protocol import pack
from cacheproxy.store.entry import Entry
from cacheproxy.store.plan import Plan, plan
from cacheproxy.store.reader import ObjectReader
from cacheproxy.store.rows import Rows, to_entries
from cacheproxy.tasks import in_thread_for

CHUNK = 512 * 1024
# Reading over a gap this small is cheaper than a second read.
_GAP = 16 * 1024
_SEGMENT, _OFFSET = attrgetter("segment"), attrgetter("offset")


def render(reader: ObjectReader, contents: Plan) -> Iterator[bytes]:
    """Pieces of about CHUNK bytes. No entry is completed before it has passed its CRC."""
    pieces: list[pack.Buffer] = []
    size = 0
    for piece in _pieces(reader, contents):
        pieces.append(piece)
        size += len(piece)
        if size >= CHUNK:
            yield b"".join(pieces)
            pieces, size = [], 0
    if pieces:
        yield b"".join(pieces)


def render_rows(reader: ObjectReader, rows: Rows) -> Iterator[bytes]:
    """The same for entries in the disk's order, whose bases are all in the pack somewhere."""
    starts, lengths = rows["offset"].astype(np.int64), rows["length"].astype(np.int64)
    if rows["distance"].any() or lengths.max() > CHUNK or len(set(rows["segment"].tolist())) > 1:
        yield from render(reader, Plan({e.oid: e for e in to_entries(rows)}, set(), 0))
        return
    # No header needs a change, so nothing but its CRC is done for each.
    ends, segment = starts + lengths, int(rows["segment"][0])
    cuts = (np.diff(starts // CHUNK) > 0) | (starts[1:] - ends[:-1] > _GAP)
    for first, last in pairwise([0, *(np.flatnonzero(cuts) + 1).tolist(), len(rows)]):
        start = int(starts[first])
        data = reader.read(segment, start, int(ends[last - 1]) - start)
        bounds = ((each[first:last] - start).tolist() for each in (starts, ends))
        entries = list(map(data.__getitem__, map(slice, *bounds)))
        if list(map(isal_zlib.crc32, entries)) != rows["crc"][first:last].tolist():
            raise reader.damaged(segment, "a CRC is wrong")
        yield b"".join(entries)


async def stored_pack(reader: ObjectReader, oids: Sequence[bytes]) -> AsyncGenerator[bytes]:
    """A whole pack, of those that are stored."""
    contents = await in_thread_for(len(oids), lambda: plan(reader, reader.find(oids)))
    writer = pack.Writer(len(contents.entries), reader.repository.object_format)
    yield writer.header
    pieces = (writer.add(piece) for piece in render(reader, contents))
    while piece := await asyncio.to_thread(next, pieces, b""):
        yield piece
    yield writer.trailer()


def check_crcs(reader: ObjectReader, entries: dict[bytes, Entry]) -> None:
    """For entries that git is to copy, which does not check them on its way to a pipe."""
    for window in _windows(_in_disk_order(entries), set()):
        first, last = window[0], window[-1]
        start, end = first.offset, last.offset + last.length
        if end - start > CHUNK:
            deque(_rest(reader, first, 0, 0), maxlen=0)
            continue
        data = reader.read(first.segment, start, end - start)
        for entry in window:
            if isal_zlib.crc32(data[entry.offset - start :][: entry.length]) != entry.crc:
                raise reader.damaged(entry.segment, "a CRC is wrong")


def _in_disk_order(entries: dict[bytes, Entry]) -> list[Entry]:
    """Two sorts of plain numbers are much faster than one that compares entries."""
    ordered = sorted(entries.values(), key=_OFFSET)
    ordered.sort(key=_SEGMENT)
    return ordered


def _pieces(reader: ObjectReader, contents: Plan) -> Iterator[pack.Buffer]:
    positions: dict[bytes, int] = {}
    position = 0
    crc32, rebuilt = isal_zlib.crc32, contents.rebuilt
    for window in _windows(_in_disk_order(contents.entries), rebuilt):
        first, last = window[0], window[-1]
        if first.oid in rebuilt:
            positions[first.oid] = position
            whole = reader.whole(first)
            position += len(whole)
            yield whole
            continue
        start, end = first.offset, last.offset + last.length
        data = reader.read(first.segment, start, min(end - start, CHUNK))
        whole_entries = end - start <= CHUNK
        # data[span:at] is passed over and is yet to go out, unchanged and in one piece.
        span = at = 0
        for segment, offset, length, oid, _, _, base, distance, crc in window:
            if offset - start != at:
                yield data[span:at]
                span = at = offset - start
            if whole_entries and crc32(data[at : at + length]) != crc:
                raise reader.damaged(segment, "a CRC is wrong")
            positions[oid] = position
            if distance and base and positions.get(base) != position - distance:
                try:
                    old = pack.parse_entry_header(data[at:], reader.oid_size)
                except ProtocolError as error:  # a large entry's CRC is yet to come
                    raise reader.damaged(segment, str(error)) from error
                if base in positions:
                    header = pack.ofs_delta_header(old.size, position - positions[base])
                else:
                    header = pack.entry_header(pack.REF_DELTA, old.size) + base
                yield data[span:at]
                yield header
                span = at + old.length
                position += len(header) - old.length
            position += length
            at += length
        yield data[span:at]
        if not whole_entries:
            yield from _rest(reader, first, len(data), crc32(data))


def _rest(reader: ObjectReader, entry: Entry, done: int, crc: int) -> Iterator[memoryview]:
    """What lies beyond the first CHUNK bytes of a large entry."""
    while done < entry.length:
        piece = reader.read(entry.segment, entry.offset + done, min(entry.length - done, CHUNK))
        done += len(piece)
        crc = isal_zlib.crc32(piece, crc)
        if done == entry.length and crc != entry.crc:
            raise reader.damaged(entry.segment, "a CRC is wrong")
        yield piece


def _windows(entries: list[Entry], rebuilt: set[bytes]) -> Iterator[list[Entry]]:
    """Neighbours that one read covers. Large and rebuilt entries stand alone."""
    window: list[Entry] = []
    segment = start = end = -1
    for entry in entries:
        alone = entry.oid in rebuilt
        offset, after = entry.offset, entry.offset + entry.length
        if alone or entry.segment != segment or offset - end > _GAP or after - start > CHUNK:
            if window:
                yield window
            window, start = [], offset
        window.append(entry)
        segment, end = -1 if alone else entry.segment, after
    if window:
        yield window
