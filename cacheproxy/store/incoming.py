"""A pack on its way into the store. Every pack takes this way, and git verifies it here.

Raises ProtocolError if the pack is bad, and NotKept if the trouble is on this side.
"""

import asyncio
import os
from collections.abc import AsyncGenerator, Callable, Coroutine
from contextlib import aclosing
from functools import partial
from pathlib import Path
from typing import Any, TypeVar

from cacheproxy.errors import Dropped, GitFailed, MissingBases, Oversized, ProtocolError
from cacheproxy.git.commands import index_pack
from cacheproxy.git.runner import Git
from cacheproxy.protocol import pack
from cacheproxy.protocol.ids import Ids, first_of_each
from cacheproxy.protocol.objects import OID_SIZE
from cacheproxy.store.disk import Disk
from cacheproxy.store.files import objects_in
from cacheproxy.store.items import Item
from cacheproxy.store.room import Room
from cacheproxy.store.rows import Rows
from cacheproxy.store.scan import scan
from cacheproxy.tasks import in_bulk_thread

T = TypeVar("T")
# For each object: its line in the .idx file, and its row in the index.
IDX_BYTES, ROW_BYTES = 40, 110
# Pieces held back, so that the download does not stop whenever git is slow over one object.
_SLACK = 8


class Incoming:
    """It lies in `work`, a bare repository that `git` runs in."""

    def __init__(self, work: Item, git: Git, room: Room, disk: Disk, max_delta_depth: int) -> None:
        self.work, self.git = work, git
        self.path = work.path / "objects" / "pack" / "pack-incoming.pack"
        self.count = self.size = 0
        self.bytes_per_object = IDX_BYTES + ROW_BYTES
        self.makes_room = True  # false only for eviction itself
        self._room, self._disk, self._max_delta_depth = room, disk, max_delta_depth
        self._head = b""
        self._queue: asyncio.Queue[bytes] = asyncio.Queue(_SLACK)
        self._indexing: asyncio.Task[None] | None = None

    async def receive(self, pieces: AsyncGenerator[bytes]) -> None:
        """A whole pack."""
        async with aclosing(pieces):
            async for piece in pieces:
                await self.write(piece)
        await self.verify()

    async def write(self, data: bytes) -> None:
        self.size += len(data)
        if len(self._head) < pack.HEADER_SIZE:  # git starts once the count is known
            data = self._head + data
            self._head = data[: pack.HEADER_SIZE]
            if len(data) < pack.HEADER_SIZE:
                return
            self.count = pack.parse_header(data)
        await self._reserve(self.size + self.count * self.bytes_per_object)
        if data:
            await self._send(data)

    async def verify(self) -> None:
        """After the last `write`."""
        await self._send(b"")
        assert self._indexing
        await self._indexing
        if self.git.alternates:  # git may have added bases
            size = await self.read(lambda: self.path.stat().st_size)
            await self._reserve(size + self.count * self.bytes_per_object)

    async def verify_file(self, file: Path | str) -> None:
        """In place of `receive`, for a pack that is on this disk already and is not thin."""
        try:
            await asyncio.to_thread(os.link, file, self.path)
        except FileNotFoundError:
            raise Dropped from None
        self.count = await self.read(partial(objects_in, self.path))
        await self._explained(index_pack(self.git.over(self.count), self.path))

    async def ids(self) -> Ids:
        size, index = OID_SIZE[self.work.repository.object_format], self.path.with_suffix(".idx")

        def read() -> Ids:
            oids = pack.parse_index(index.read_bytes(), size).oids
            return Ids(oids[first_of_each(oids)])

        return await self.read(read)

    async def entries(self, part: Path | None = None, *, checked: bool = True) -> Rows:
        """Of this pack, or of one that git has made of a part of it.

        What was stored before is not `checked` against max_delta_depth again.
        """
        object_format = self.work.repository.object_format
        max_depth = self._max_delta_depth if checked else None
        return await self.read(partial(scan, part or self.path, object_format, max_depth))

    async def read(self, job: Callable[[], T]) -> T:
        """For work on the files in `work`."""
        with self._disk.blaming_disk(self.work):
            return await in_bulk_thread(job)

    async def stop(self) -> None:
        """Ends git. The file stays as long as `work`, since readers may still be behind."""
        if self._indexing:
            self._indexing.cancel()
            await asyncio.gather(self._indexing, return_exceptions=True)

    async def _reserve(self, total: int) -> None:
        if total > self._room.max_segment:
            raise Oversized
        if total <= self.work.size:
            return
        if self.makes_room:
            ahead = min(total // 8, self._room.max_segment // 50)
            await self._room.grow(self.work, total - self.work.size + ahead)
        else:
            self._room.items.resize(self.work, total)

    async def _send(self, data: bytes) -> None:
        """Empty `data` is the end."""
        self._indexing = self._indexing or asyncio.create_task(self._index())
        if not self._indexing.done():
            await self._queue.put(data)
        if self._indexing.done():
            await self._indexing
            if data:
                raise ProtocolError("the pack goes on after its last object")

    async def _index(self) -> None:
        async def pieces() -> AsyncGenerator[bytes]:
            while piece := await self._queue.get():
                yield piece

        try:
            await self._explained(
                index_pack(self.git.over(self.count, queued=False), self.path, pieces())
            )
        finally:
            while not self._queue.empty():  # a writer may be waiting for a place
                self._queue.get_nowait()

    async def _explained(self, indexing: Coroutine[Any, Any, None]) -> None:
        try:
            await indexing
        except GitFailed as error:
            words = str(error)
            if local := self._disk.local_fault(words, self.work):
                raise local from error
            if self.git.alternates and "unresolved delta" in words:
                raise MissingBases from error
            raise ProtocolError(words.rpartition("\n")[2].removeprefix("fatal: ")) from error
