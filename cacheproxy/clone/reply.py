"""One answer to a clone or fetch: streamed to all while it is built, and kept as a file."""

import asyncio
import math
import os
from collections import deque
from contextlib import suppress

from isal import isal_zlib

from cacheproxy.errors import CacheproxyError, TooManyObjects, Uncached
from cacheproxy.protocol import pack
from cacheproxy.store.entry import Repository
from cacheproxy.store.spooled_file import BLOCK, SpooledFile
from cacheproxy.store.store import Store
from cacheproxy.tally import Tally


class Reply(SpooledFile):
    def __init__(self, store: Store, repository: Repository) -> None:
        super().__init__(store, repository, ".reply")
        self.begun = asyncio.Event()  # the preamble or the error is there
        self.preamble: bytes | None = None
        self.has_pack = True
        self.error: CacheproxyError | None = None
        self.complete = False  # all of it is in the file
        self.forwarded = False  # an upstream answers the client's own request
        self.passed_on: Uncached | None = None  # why its objects are not to be stored
        self.progress: deque[bytes] = deque()  # that upstream's messages, for that client alone
        self.expires = math.inf
        self.count = 0
        self.fetched_objects = self.fetched_bytes = 0
        self.checked = 0.0
        self._head = b""
        self._crc = 0
        self._stamp = (0, 0)

    def begin(self, preamble: bytes, *, has_pack: bool = True) -> None:
        """Another source may begin again, until the first bytes of the pack have been read."""
        self.preamble, self.has_pack = preamble, has_pack
        self.begun.set()

    async def write(self, data: bytes) -> None:
        if len(self._head) < pack.HEADER_SIZE:
            self._head += data[: pack.HEADER_SIZE - len(self._head)]
            self.count = int.from_bytes(self._head[8:])
            if self.count > self._store.settings.max_clone_objects:
                self.lose_file(TooManyObjects())  # before it has evicted anything
        self._crc = isal_zlib.crc32(data, self._crc)
        await super().write(data)

    @property
    def can_restart(self) -> bool:
        return self.spool.held or not self.spool.size

    async def restart(self) -> None:
        self.spool.rewind()
        self._unwritten, self._head, self._crc = bytearray(), b"", 0
        if self._file:
            await self._file.seek(0)
            await self._file.truncate()
            self._store.items.resize(self, 0)

    async def finish(self) -> None:
        if (self.has_pack or self.forwarded) and not self.lost:
            await self._flush()
        if self._file and not self.lost:
            stat = os.fstat(self._file.fileno())
            self._stamp, self.complete = (stat.st_size, stat.st_mtime_ns), True
        self.spool.held = False
        self.spool.finish()

    def fail(self, error: CacheproxyError) -> None:
        if self.preamble is None:
            self.error = self.error or error
        self.spool.finish(error)
        self.begun.set()

    def untouched(self) -> bool:
        with suppress(OSError):
            stat = self.path.stat()
            return (stat.st_size, stat.st_mtime_ns) == self._stamp
        return False

    def intact(self) -> bool:
        """Reads the whole file."""
        crc, buffer = 0, memoryview(bytearray(BLOCK))
        with suppress(OSError), open(self.path, "rb", buffering=0) as file:
            while size := file.readinto(buffer):
                crc = isal_zlib.crc32(buffer[:size], crc)
        return crc == self._crc

    def account(self, tally: Tally, sent: int, role: str) -> None:
        """`role` is "own" for the request that began it, "shared" or "repeat"."""
        if role == "own" and self.lost and not self.passed_on:
            tally.not_kept = self.lost.uncached
        if role == "own" and self.passed_on:
            tally.passed_on = self.passed_on
            tally.bytes["passthrough"] += sent
            return
        objects = 0 if role == "repeat" else min(self.count, self.fetched_objects)
        size = 0 if role == "repeat" else min(sent, self.fetched_bytes)
        result, source = ("miss", "upstream") if role == "own" else ("coalesced", "coalesced")
        tally.bytes.update({"cache": sent - size, source: size})
        if self.has_pack and self.spool.finished and sent == self.spool.size:
            tally.objects.update({"hit": self.count - objects, result: objects})
