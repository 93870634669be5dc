"""Bytes on their way to any number of clients, through a file that counts toward max_size."""

from collections.abc import Callable

import aiofiles
from aiofiles.threadpool.binary import AsyncFileIO

from cacheproxy.errors import Dropped, NotKept, Oversized, Uncached
from cacheproxy.store.entry import Repository
from cacheproxy.store.items import Item
from cacheproxy.store.room import Room
from cacheproxy.store.spool import Spool
from cacheproxy.store.store import Store

PIECE = 512 * 1024


def reply_limit(room: Room) -> int:
    """For one reply, and for all that are kept. Taking one in needs as much room again."""
    return room.max_size // 3


class SpooledFile(Item):
    """The file is made once there is a block to write. If it fails, the readers still get all."""

    def __init__(self, store: Store, repository: Repository, suffix: str, patience: float) -> None:
        super().__init__(repository, store.room.scratch(suffix))
        self.spool = Spool(patience)
        self.lost: NotKept | None = None  # why the file does not hold it all
        self.when_lost: Callable[[], None] = lambda: None
        self.may_evict = True
        self._room, self._disk = store.room, store.disk
        self._file: AsyncFileIO | None = None
        self._unwritten = bytearray()

    async def write(self, data: bytes) -> None:
        await self.spool.append(data)
        if not self.lost:
            self._unwritten += data
            if len(self._unwritten) >= PIECE:
                await self._flush()

    def lose_file(self, why: NotKept) -> None:
        self.lost, self._unwritten = self.lost or why, bytearray()
        self.spool.lose_file()
        self.when_lost()

    async def close(self) -> None:
        try:
            await self.spool.close()
        finally:
            if self._file:
                await self._file.close()

    async def _flush(self) -> None:
        data, self._unwritten = self._unwritten, bytearray()
        try:
            if self.gone:
                raise Dropped
            if self.size + len(data) > reply_limit(self._room):
                raise Oversized
            if not self.may_evict and self._room.taken + len(data) > self._room.max_size:
                raise NotKept(Uncached.NO_ROOM, "it is not worth evicting for")
            await self._room.grow(self, len(data))
            with self._disk.blaming_disk(self):
                if not self._file:
                    # Not in a thread, which could outlast a cancelled build's clean-up.
                    self.path.touch()
                    self._file = await aiofiles.open(self.path, "r+b", buffering=0)
                if await self._file.write(data) != len(data):
                    raise OSError("a write fell short")
                await self.spool.catch_up(self.path, 0)
        except NotKept as why:
            self.lose_file(why)
