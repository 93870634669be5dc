"""Repacks a repository's segments: each object once, and whole versions turned into deltas."""

from collections.abc import AsyncGenerator, Iterable
from contextlib import AsyncExitStack, aclosing
from typing import Protocol, TypeVar

from cacheproxy.git.commands import (
    ONE_THREAD,
    SEARCH_ANEW,
    SEARCH_WIDELY,
    SMALL_PACK,
    pack_objects,
    write_pack,
)
from cacheproxy.git.lines import hex_lines, listed_objects
from cacheproxy.git.runner import Git, Priority
from cacheproxy.protocol import pack
from cacheproxy.protocol.objects import BLOB, OID_SIZE, TREE
from cacheproxy.repack.replacement import Replacement
from cacheproxy.store.base import BasePack
from cacheproxy.store.incoming import IDX_BYTES, ROW_BYTES
from cacheproxy.store.index import SegmentRow
from cacheproxy.store.items import Item
from cacheproxy.store.plan import MAX_REBUILD
from cacheproxy.store.scan import scan
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread

# A merge leaves out a pack of over twice all smaller ones together, unless it is small itself.
_FACTOR, _ALWAYS_MERGED = 2, 1024**2
# A checkout's and a shallow clone's, where a few poor deltas are a large share of the pack.
_SEARCHED_LAYERS = 2
# A search of a larger layer would take minutes, at each rebuild.
_MAX_SEARCHED = 256 * 1024**2


class _Sized(Protocol):
    @property
    def size(self) -> int: ...


P = TypeVar("P", bound=_Sized)


def smallest_within(packs: list[P], limit: int) -> list[P]:
    """`packs` are largest first."""
    excess, start = sum(each.size for each in packs) - limit, 0
    while excess > 0:
        excess, start = excess - packs[start].size, start + 1
    return packs[start:]


def worth_merging(packs: list[P]) -> list[P]:
    """So that a large pack is rewritten only when the others have grown to match it."""
    smaller, start = sum(each.size for each in packs), 0
    for each in packs:
        smaller -= each.size
        if each.size <= _FACTOR * smaller + _ALWAYS_MERGED:
            break
        start += 1
    return packs[start:]


def room_for(rows: list[SegmentRow]) -> int:
    """About what a second copy of them takes."""
    return sum(row.size + row.objects * (IDX_BYTES + ROW_BYTES) for row in rows)


class SegmentRepack:
    """Writes the new segments of a replacement."""

    def __init__(self, store: Store, replacement: Replacement) -> None:
        self.blobs: set[bytes] = set()
        self.trees: set[bytes] = set()
        self._store, self._replacement = store, replacement
        self._repository, self._rows = replacement.reader.repository, replacement.old

    async def open(self, stack: AsyncExitStack, history: Item | None) -> Git:
        """Git, in a repository that has the old segments and the history."""
        store, index, ids = self._store, self._store.catalogue.index, {r.id for r in self._rows}
        self._work = await stack.enter_async_context(store.readable(self._replacement.reader, ids))
        self._git = store.git(self._work, Priority.REPACK)
        self._git = self._git.reading(history.path) if history else self._git

        def read(type_: int) -> set[bytes]:
            return {oid for segment in ids for oid in index.oids_in(segment, type_)}

        self.blobs = await store.disk.run_aside(read, BLOB)
        self.trees = await store.disk.run_aside(read, TREE)
        return self._git

    async def write_layers(self, layers: list[bytes], edge: bytes) -> BasePack:
        """One segment of these listings. The first holds the blobs of the commit `edge`.

        A delta rests on its own layer or on the first, so a checkout can copy all of its deltas,
        and a shallow clone most.
        """
        store, object_format = self._store, self._repository.object_format
        count = sum(layer.count(b"\n") for layer in layers)
        parts = list[tuple[bytes, list[str]]]()
        for number, layer in enumerate(layers):
            if layer:
                listing = b"-" + hex_lines([edge]) + layer if number else layer
                search = await self._search_anew(listing) if number < _SEARCHED_LAYERS else []
                parts.append((listing, search))
        async with store.incoming(self._repository, Priority.REPACK) as incoming:
            await incoming.receive(self._joined(parts, pack.Writer(count, object_format)))
            measured = await incoming.read(
                lambda: BasePack.measure("", incoming.path, OID_SIZE[object_format])
            )
            entries = await incoming.entries(checked=False)
            segment = await self._replacement.add(incoming.work, incoming.path, entries)
        return measured._replace(name=str(segment))

    async def write(self, oids: Iterable[bytes]) -> None:
        """One segment, if there are any."""
        store, work = self._store, self._work
        if not (listing := await in_bulk_thread(hex_lines, oids)):
            return
        # Git cannot tell beforehand, so this is a guess: their share of the old segments.
        count, rows = listing.count(b"\n"), self._rows
        size = sum(row.size for row in rows) * count // sum(row.objects for row in rows)
        await store.room.grow(work, size + count * (IDX_BYTES + ROW_BYTES))
        file = await write_pack(self._git, listing, work.path, ONE_THREAD)
        with store.disk.blaming_disk(work):
            entries = await in_bulk_thread(
                scan, file, file.with_suffix(".idx"), self._repository.object_format
            )
        await self._replacement.add(work, file, entries)

    async def _search_anew(self, listing: bytes) -> list[str]:
        """Options for a layer's blobs, if they make its pack smaller.

        The blobs may lie whole, as the bases of a thin pack, or have an origin's better deltas.
        """
        find = self._replacement.reader.find
        found = await in_bulk_thread(lambda: find([oid for oid, _ in listed_objects(listing)]))
        has_large_deltas = any(e.base and e.size > MAX_REBUILD for e in found.values())
        size = sum(entry.size for entry in found.values())
        if has_large_deltas or size > _MAX_SEARCHED:
            return []
        anew = [SEARCH_ANEW, *[SEARCH_WIDELY] * (size <= SMALL_PACK)]
        is_smaller = await self._packed_size(listing, *anew) < await self._packed_size(listing)
        return anew if is_smaller else []

    def _pack(self, listing: bytes, options: Iterable[str]) -> "aclosing[AsyncGenerator[bytes]]":
        return aclosing(pack_objects(self._git, listing, ONE_THREAD, *options))

    async def _packed_size(self, listing: bytes, *options: str) -> int:
        async with self._pack(listing, options) as pieces:
            return sum([len(piece) async for piece in pieces])

    async def _joined(
        self, parts: list[tuple[bytes, list[str]]], writer: pack.Writer
    ) -> AsyncGenerator[bytes]:
        """Each part is a listing, and the options to pack it with."""
        yield writer.header
        for listing, options in parts:
            unwrapper = pack.Unwrapper(self._repository.object_format)
            async with self._pack(listing, options) as pieces:
                async for piece in pieces:
                    yield writer.add(unwrapper.feed(piece))
            unwrapper.finish()
        yield writer.trailer()
