"""Working data that may be too much for memory, and then goes to a file within max_size."""

from collections.abc import AsyncGenerator, Awaitable, Callable
from contextlib import ExitStack
from dataclasses import dataclass

import aiofiles

from cacheproxy.store.disk import Disk
from cacheproxy.store.entry import Repository
from cacheproxy.store.items import Item
from cacheproxy.store.room import Room

IN_MEMORY = 8 * 1024**2
PIECE = 512 * 1024


@dataclass(frozen=True)
class Desk:
    """Where one piece of work keeps its scratch data, until `stack` is closed."""

    repository: Repository
    stack: ExitStack
    room: Room
    disk: Disk
    grow: Callable[[Item, int], Awaitable[None]]


class Scratch:
    """Written to its end, and then read any number of times."""

    def __init__(self, desk: Desk) -> None:
        self.size = 0
        self._desk = desk
        self._tail = bytearray()
        self._file: Item | None = None

    async def write(self, data: bytes) -> None:
        self._tail += data
        self.size += len(data)
        if len(self._tail) > IN_MEMORY:
            file, desk = self._file or self._create(), self._desk
            await desk.grow(file, len(self._tail))
            with desk.disk.blaming_disk(file):
                async with aiofiles.open(file.path, "r+b") as stream:
                    await stream.seek(self.size - len(self._tail))
                    await stream.write(self._tail)
            self._tail = bytearray()

    async def read(self, size: int = PIECE) -> AsyncGenerator[bytes]:
        """If `size` and each write were whole records, so is each piece."""
        if self._file:
            with self._desk.disk.blaming_disk(self._file):
                async with aiofiles.open(self._file.path, "rb") as stream:
                    for left in range(self.size - len(self._tail), 0, -size):
                        if len(piece := await stream.read(size)) != min(size, left):
                            raise OSError("a scratch file has changed its size")
                        yield piece
        for start in range(0, len(self._tail), size):
            yield bytes(self._tail[start : start + size])

    def _create(self) -> Item:
        desk, items = self._desk, self._desk.room.items
        file = self._file = Item(desk.repository, desk.room.scratch(".scratch"))
        desk.stack.enter_context(items.using(file))  # its last user's leaving deletes it
        desk.stack.callback(items.retire, file, even_if_used=True)
        with desk.disk.blaming_disk(file):
            file.path.touch()  # not in a thread, which could outlast the clean-up
        return file
