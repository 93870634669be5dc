"""Objects as `rev-list --objects` lists them and pack-objects reads them, however many."""

from collections.abc import AsyncGenerator, Callable, Iterable
from contextlib import aclosing
from typing import Self

from cacheproxy.git.lines import kept_lines, listed_ids
from cacheproxy.protocol.ids import IdArray, Ids, Mask
from cacheproxy.protocol.objects import OID_SIZE
from cacheproxy.store.scratch import Desk, Scratch
from cacheproxy.tasks import in_bulk_thread

# Git prints a few lines at a time. Handing each few to a thread would cost more than its walk.
AT_ONCE = 256 * 1024


class Listing:
    """A line for each object: its id, and perhaps a space and its path."""

    def __init__(self, desk: Desk, edges: Iterable[bytes] = ()) -> None:
        self.edges = list(edges)  # commits whose files git may use as the bases of deltas
        self.count = 0
        self._desk, self._text = desk, Scratch(desk)
        self.object_format = desk.repository.object_format
        self._oid_size = OID_SIZE[self.object_format]

    @property
    def size(self) -> int:
        return self._text.size

    async def add(self, lines: bytes) -> None:
        self.count += lines.count(b"\n")
        await self._text.write(lines)

    async def add_all(
        self, pieces: AsyncGenerator[bytes], keep: Callable[[IdArray], Mask] | None = None
    ) -> Self:
        """`keep` runs in a thread, on some of the ids at a time."""

        def choose(lines: bytes) -> bytes:
            return kept_lines(lines, keep(listed_ids(lines, self._oid_size))) if keep else lines

        async with aclosing(whole_lines(pieces)) as text:
            async for lines in text:
                await self.add(await in_bulk_thread(choose, lines) if keep else lines)
        return self

    def lines(self) -> AsyncGenerator[bytes]:
        return whole_lines(self._text.read())

    async def for_git(self) -> AsyncGenerator[bytes]:
        yield "".join(f"-{edge.hex()}\n" for edge in self.edges).encode()
        async with aclosing(self._text.read()) as pieces:
            async for piece in pieces:
                yield piece

    async def where(self, keep: Callable[[IdArray], Mask]) -> "Listing":
        """With the same edges."""
        return await Listing(self._desk, self.edges).add_all(self._text.read(), keep)

    async def ids(self) -> Ids:
        packed = bytearray()
        async with aclosing(self.lines()) as pieces:
            async for piece in pieces:
                packed += (await in_bulk_thread(listed_ids, piece, self._oid_size)).tobytes()
        return await in_bulk_thread(Ids.unpack, packed, self._oid_size)

    async def among(self, oids: Iterable[bytes]) -> Ids:
        """Those that it names."""
        return await (await self.where(Ids.of(oids, self._oid_size).holds)).ids()


async def id_lines(oids: Ids) -> AsyncGenerator[bytes]:
    for lines in oids.lines():
        yield lines


async def whole_lines(
    pieces: AsyncGenerator[bytes], *, eagerly: bool = False
) -> AsyncGenerator[bytes]:
    """The same text, cut only at the ends of lines. `eagerly` is for a reader that stops early."""
    text = bytearray()
    async with aclosing(pieces):
        async for piece in pieces:
            text += piece
            if (eagerly or len(text) >= AT_ONCE) and (cut := text.rfind(b"\n") + 1):
                yield bytes(text[:cut])
                del text[:cut]
    if cut := text.rfind(b"\n") + 1:
        yield bytes(text[:cut])
