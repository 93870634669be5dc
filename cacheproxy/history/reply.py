"""One answer to a clone or fetch: streamed to all while it is built, and kept as a file."""

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress

import aiofiles
from aiofiles.threadpool.binary import AsyncFileIO
from isal import isal_zlib

from cacheproxy.config import Settings
from cacheproxy.errors import BadReply, CacheproxyError, NotKept, Oversized
from cacheproxy.fetch.lazy import Tally
from cacheproxy.fetch.spool import Spool
from cacheproxy.protocol import pack, pktline
from cacheproxy.store.entry import Repository
from cacheproxy.store.store import Store
from cacheproxy.store.tenants import Tenant

_BLOCK = 512 * 1024


def reply_limit(settings: Settings) -> int:
    """For one reply, and for all that are kept. Taking one in needs as much room again."""
    return settings.max_size // 3


class Reply(Tenant):
    def __init__(self, store: Store, repository: Repository) -> None:
        super().__init__(repository, store.directory.scratch(".reply"))
        self.spool = Spool(store.settings.client_timeout)
        self.begun = asyncio.Event()  # the preamble or the error is there
        self.preamble: bytes | None = None
        self.has_pack = True
        self.error: CacheproxyError | None = None
        self.lost: NotKept | None = None  # why the file does not hold it all
        self.when_lost: Callable[[], None] = lambda: None
        self.complete = False  # all of it is in the file
        self.forwarded = False  # an upstream answers the client's own request
        self.passed_through = False  # and nothing of it is kept
        self.count = 0
        self.fetched_objects = self.fetched_bytes = 0
        self.checked = 0.0
        self._store = store
        self._file: AsyncFileIO | None = None
        self._unwritten = bytearray()
        self._head = b""
        self._crc = 0
        self._stamp = (0, 0)

    def begin(self, preamble: bytes, *, has_pack: bool = True) -> None:
        """Another source may take over after this, if it says the same."""
        if self.preamble is None:
            self.preamble, self.has_pack = preamble, has_pack
            self.begun.set()
        elif _meaning(preamble) != _meaning(self.preamble):
            raise BadReply("the upstreams disagree about this fetch; try again")

    async def write(self, data: bytes) -> None:
        if len(self._head) < pack.HEADER_SIZE:
            self._head += data[: pack.HEADER_SIZE - len(self._head)]
            self.count = int.from_bytes(self._head[8:])
        await self.spool.append(data)
        if not self.lost:
            self._unwritten += data
            if len(self._unwritten) >= _BLOCK:
                await self._flush()

    @property
    def can_restart(self) -> bool:
        return self.spool.held or not self.spool.size

    async def restart(self) -> None:
        self.spool.rewind()
        self._unwritten, self._head, self._crc = bytearray(), b"", 0
        if self._file:
            await self._file.seek(0)
            await self._file.truncate()
            self._store.tenants.resize(self, 0)

    async def finish(self) -> None:
        if self.has_pack and not self.lost:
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

    def lose_file(self, why: NotKept) -> None:
        self.lost, self._unwritten = why, bytearray()
        self.spool.lose_file()
        self.when_lost()

    async def close(self) -> None:
        try:
            await self.spool.close()
        finally:
            if self._file:
                await self._file.close()

    def untouched(self) -> bool:
        with suppress(OSError):
            stat = self.path.stat()
            return (stat.st_size, stat.st_mtime_ns) == self._stamp
        return False

    def intact(self) -> bool:
        """Reads the whole file."""
        crc, buffer = 0, memoryview(bytearray(_BLOCK))
        with suppress(OSError), open(self.path, "rb", buffering=0) as file:
            while size := file.readinto(buffer):
                crc = isal_zlib.crc32(buffer[:size], crc)
        return crc == self._crc

    def account(self, tally: Tally, sent: int, role: str) -> None:
        """`role` is "own" for the request that began it, "shared" or "repeat"."""
        if self.passed_through and role == "own":
            tally.bytes["passthrough"] += sent
            return
        objects = 0 if role == "repeat" else min(self.count, self.fetched_objects)
        size = 0 if role == "repeat" else min(sent, self.fetched_bytes)
        result, source = ("miss", "upstream") if role == "own" else ("coalesced", "coalesced")
        tally.bytes.update({"cache": sent - size, source: size})
        if self.has_pack and self.spool.finished and sent == self.spool.size:
            tally.objects.update({"hit": self.count - objects, result: objects})

    async def _flush(self) -> None:
        data, self._unwritten = self._unwritten, bytearray()
        try:
            if self.gone:
                raise NotKept("it was purged meanwhile")
            if self.size + len(data) > reply_limit(self._store.settings):
                raise Oversized
            await self._store.grow(self, len(data))
            if not self._file:
                # Not in a thread, which could outlast a cancelled build's clean-up.
                self.path.touch()
                self._file = await aiofiles.open(self.path, "r+b", buffering=0)
            if await self._file.write(data) != len(data):
                raise OSError("a write fell short")
            self._crc = isal_zlib.crc32(data, self._crc)
            await self.spool.catch_up(self.path, 0)
        except NotKept as why:
            self.lose_file(why)
        except OSError as error:
            self.lose_file(self._store.writer.disk_fault(error))


def _meaning(preamble: bytes) -> set[bytes]:
    lines = {p.strip() for p in pktline.Reader().feed(preamble) if isinstance(p, bytes)}
    return lines - {b"shallow-info"}
