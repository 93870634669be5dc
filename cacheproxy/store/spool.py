"""Bytes that are still arriving, for any number of readers.

They are read from memory until they are known to be in the file, and from the file after that,
so a slow reader holds nobody up. Without a file, the slowest reader sets the pace.
"""

import asyncio
import os
from collections import deque
from collections.abc import AsyncIterator
from contextlib import suppress
from pathlib import Path

import aiofiles
from aiofiles.threadpool.binary import AsyncFileIO

from cacheproxy.errors import Busy, CacheproxyError, NotKept, Uncached
from cacheproxy.tasks import Signal

_WINDOW = 2 * 1024**2
_READ = 512 * 1024
# How long a stalled reader may keep the others waiting before it is dropped.
_HOLD_UP = 5.0


class Spool:
    def __init__(self, patience: float) -> None:
        self.size = 0
        self.finished = False
        self.held = False  # readers get nothing yet, so that `rewind` is possible
        self._patience = patience
        self._error: CacheproxyError | None = None
        self._tail: deque[bytes] = deque()
        self._tail_start = 0
        self._file: AsyncFileIO | None = None
        self._file_offset = 0
        self._in_file = 0
        self._file_lock = asyncio.Lock()
        self._has_file = True
        self._readers: dict[object, int] = {}
        self._changed = Signal()

    @property
    def has_readers(self) -> bool:
        return bool(self._readers)

    def attach(self, reader: object) -> None:
        """Only while the file is being written: after that, the start may be gone."""
        self._readers[reader] = 0

    def detach(self, reader: object) -> None:
        self._readers.pop(reader, None)
        self._changed.notify()

    async def append(self, data: bytes) -> None:
        self._tail.append(data)
        self.size += len(data)
        self._changed.notify()
        since = asyncio.get_running_loop().time()
        while not self._has_file:
            if not self._readers:
                raise NotKept(Uncached.DROPPED, "nobody is waiting for it")
            slowest = min(self._readers.values())
            self._trim(slowest)
            if self.size - self._tail_start <= _WINDOW:
                break
            others_wait = max(self._readers.values()) > slowest
            try:
                async with asyncio.timeout_at(
                    since + (_HOLD_UP if others_wait else self._patience)
                ):
                    await self._changed.wait()
            except TimeoutError:
                self._readers = {r: at for r, at in self._readers.items() if at > slowest}
                since = asyncio.get_running_loop().time()

    async def catch_up(self, path: Path, offset: int) -> None:
        """Lets go of what has reached `path`, where these bytes start at `offset`."""
        if self.size - self._tail_start < _WINDOW // 4:
            return
        with suppress(OSError):
            self._file = self._file or await aiofiles.open(path, "rb", buffering=0)
            self._file_offset = offset
            self._in_file = os.fstat(self._file.fileno()).st_size - offset
            self._trim(self._in_file)

    def lose_file(self) -> None:
        """What is in the file stays readable, but nothing more will reach it."""
        self._has_file = self.held = False

    def rewind(self) -> None:
        self._tail.clear()
        self.size = self._tail_start = self._in_file = 0

    def finish(self, error: CacheproxyError | None = None) -> None:
        if not self.finished:
            self.finished, self._error = True, error
            self._changed.notify()

    async def read(self, reader: object) -> AsyncIterator[bytes]:
        while (position := self._readers.get(reader)) is not None:
            if self._error:
                raise self._error
            if position < self.size and not self.held:
                data = await self._read_at(position)
                if reader in self._readers:
                    self._readers[reader] += len(data)
                self._changed.notify()
                yield data
            elif self.finished:
                return
            else:
                await self._changed.wait()
        raise Busy("this reply fell too far behind the others that share it; try again")

    async def close(self) -> None:
        """Waits for the readers, which their own time-outs bound."""
        try:
            while self._readers:
                await self._changed.wait()
        finally:
            self._tail.clear()
            if self._file:
                await self._file.close()

    async def _read_at(self, position: int) -> bytes:
        if position < self._tail_start:
            # Shielded, or a cancelled read could move the file's position under the next one.
            return await asyncio.shield(self._read_file(position))
        pieces, start = [], self._tail_start
        for piece in self._tail:
            if position < start + len(piece) and start < position + _READ:
                pieces.append(piece[max(0, position - start) :])
            start += len(piece)
        return b"".join(pieces)

    async def _read_file(self, position: int) -> bytes:
        assert self._file
        size = min(_READ, self._in_file - position, self._tail_start - position)
        async with self._file_lock:
            await self._file.seek(self._file_offset + position)
            data = await self._file.read(size)
        if not data:
            raise NotKept(
                Uncached.DROPPED, "the pack being fetched vanished from the disk; try again"
            )
        return data

    def _trim(self, upto: int) -> None:
        while self._tail and self._tail_start + len(self._tail[0]) <= upto:
            self._tail_start += len(self._tail.popleft())
