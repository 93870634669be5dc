"""The stored blobs among many that are wanted, with no Python object for each.

They are looked up once, and then go out a part at a time, in the order in which they lie on disk.
A delta whose base is not in the pack, an orphan, is left to git.
"""

from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import AsyncExitStack, aclosing
from typing import Self

import numpy as np

from cacheproxy.errors import TooManyObjects
from cacheproxy.fetch.packing import Packed, start_packing
from cacheproxy.fetch.search import WASTE
from cacheproxy.git.commands import COPY_ONLY, HURRIED
from cacheproxy.git.runner import Priority
from cacheproxy.protocol import ids
from cacheproxy.protocol.ids import IdArray, Ids, Mask, places_in, steps
from cacheproxy.protocol.objects import BLOB
from cacheproxy.store.items import Item
from cacheproxy.store.listing import Listing
from cacheproxy.store.reader import ObjectReader
from cacheproxy.store.render import CHUNK, check_crcs, render_rows
from cacheproxy.store.rows import Rows, are_deltas, ids_of, joined, row_type, to_entries
from cacheproxy.store.scratch import Desk, Scratch
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread, to_the_end


class Copies:
    missing: Ids

    def __init__(self, store: Store, desk: Desk, reader: ObjectReader, wanted: Ids) -> None:
        self.count = self.orphans = 0
        # As shares of their bytes: what would go out whole for want of a base, and what lies whole
        # outside the main segment, so that git has never compared it with the rest.
        self.orphaned = self.scattered = 0.0
        self._store, self._desk, self._reader, self._wanted = store, desk, reader, wanted
        self._sent = np.zeros(len(wanted), bool)
        self._segments: set[int] = set()
        self._copied, self._orphans = Scratch(desk), Scratch(desk)

    def __contains__(self, oid: object) -> bool:
        assert isinstance(oid, bytes)
        return oid in self._wanted and bool(self._sent[self._wanted.array.searchsorted(oid)])

    def left_out(self) -> Ids:
        return self._wanted.where(~self._sent)

    async def find(
        self, below: int | None = None, beside: Callable[[IdArray], Mask] | None = None
    ) -> Self:
        """Only blobs `below` that size are sent. `beside` tells what the pack holds already."""
        async with self._store.bulk.take(self._reader.repository):
            rows, *orders = await to_the_end(in_bulk_thread(self._find, below, beside))
            for order, scratch in zip(orders, (self._copied, self._orphans), strict=True):
                for step in steps(len(order)):
                    await scratch.write((await in_bulk_thread(rows.take, order[step])).tobytes())
        return self

    async def start(self, stack: AsyncExitStack, *, queued: bool = True) -> Packed:
        """Returns once nothing but damage can stop it."""
        parts = [self._copy()]
        if self.orphans:
            listing = Listing(self._desk)
            work = await self._show(stack, self._orphans, listing)
            options = HURRIED if self.orphaned > WASTE else COPY_ONLY
            git = self._store.git(work, Priority.REPLY)
            packed = await start_packing(stack, git, listing, options, queued=queued)
            parts.append(packed.entries)

        async def entries() -> AsyncGenerator[bytes]:
            for part in parts:
                async with aclosing(part):
                    async for piece in part:
                        yield piece

        return Packed(self.count, await stack.enter_async_context(aclosing(entries())))

    async def show_to_git(self, stack: AsyncExitStack) -> Item:
        """In place of `start`: a repository in which git can read them all."""
        await self._check(self._copied, None)
        return await self._show(stack, self._orphans, None)

    def _find(
        self, below: int | None, beside: Callable[[IdArray], Mask] | None
    ) -> tuple[Rows, np.ndarray, np.ndarray]:
        """The rows, and in the disk's order the places of those to copy and of the orphans."""
        reader, wanted, stored = self._reader, self._wanted, np.zeros(len(self._wanted), bool)

        def to_send() -> Iterator[Rows]:
            for found in reader.rows(wanted):
                if (found["type"] != BLOB).any():
                    raise TooManyObjects("it asks for trees among very many objects")
                places = wanted.array.searchsorted(found["oid"])
                sent = found["size"] < below if below else np.ones(len(found), bool)
                stored[places], self._sent[places] = True, sent
                self._segments.update(found["segment"].tolist())
                yield found[sent]

        rows = joined(to_send(), reader.oid_size)
        self.count, self.missing = len(rows), wanted.where(~stored)
        sent, is_orphan, whole = ids_of(rows), np.zeros(len(rows), bool), dict[int, int]()
        for step in steps(len(rows)):
            part = rows[step]
            is_delta, bases = are_deltas(part), places_in(sent.array, part["base"])
            # As in a `Plan`: a base from a newer segment could make a cycle.
            lacks = is_delta & ((bases < 0) | (rows["segment"][bases] > part["segment"]))
            if beside:
                lacks[lacks] = (bases[lacks] >= 0) | ~beside(part["base"][lacks])
            is_orphan[step] = lacks
            for segment in set(part["segment"].tolist()):
                lengths = part["length"][~is_delta & (part["segment"] == segment)]
                whole[segment] = whole.get(segment, 0) + int(lengths.sum())
        del sent
        self.orphans, size = int(is_orphan.sum()), int(rows["length"].sum()) or 1
        # A delta's object is taken to deflate to a third.
        self.orphaned = int(rows["size"][is_orphan].sum()) / 3 / size
        self.scattered = (sum(whole.values()) - max(whole.values(), default=0)) / size
        order = np.lexsort((rows["offset"], rows["segment"]))
        return rows, order[~is_orphan[order]], order[is_orphan[order]]

    async def _parts(self, scratch: Scratch) -> AsyncGenerator[Rows]:
        row = row_type(self._reader.oid_size)
        async with aclosing(scratch.read(ids.STEP * row.itemsize)) as pieces:
            async for piece in pieces:
                yield np.frombuffer(piece, row)

    async def _copy(self) -> AsyncGenerator[bytes]:
        def take(pieces: Iterator[bytes]) -> bytes:
            """Scattered blobs come in small pieces, which are not worth a thread's turn each."""
            taken, size = [], 0
            while size < CHUNK // 2 and (piece := next(pieces, b"")):
                taken.append(piece)
                size += len(piece)
            return b"".join(taken)

        async with aclosing(self._parts(self._copied)) as parts:
            async for rows in parts:
                pieces = render_rows(self._reader, rows)
                while piece := await in_bulk_thread(take, pieces):
                    yield piece

    async def _check(self, scratch: Scratch, listing: Listing | None) -> None:
        """Also lists them. Git compares objects with the same name first, so that is the base."""

        def check(rows: Rows) -> bytes:
            check_crcs(self._reader, entries := {e.oid: e for e in to_entries(rows)})
            named = (f"{oid.hex()} {(e.base or oid).hex()}\n" for oid, e in entries.items())
            return b"" if listing is None else "".join(named).encode()

        async with aclosing(self._parts(scratch)) as parts:
            async for rows in parts:
                lines = await in_bulk_thread(check, rows)
                if listing is not None:
                    await listing.add(lines)

    async def _show(self, stack: AsyncExitStack, scratch: Scratch, listing: Listing | None) -> Item:
        await self._check(scratch, listing)
        return await stack.enter_async_context(self._store.readable(self._reader, self._segments))
