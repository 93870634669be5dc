"""One answer to a clone or fetch: streamed to all while it is built, and kept as a file."""

import asyncio
import math
import os
from collections import deque
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field
from enum import Enum, auto
from typing import NamedTuple

from isal import isal_zlib

from cacheproxy.clone.base_files import BaseFiles
from cacheproxy.config import Settings
from cacheproxy.errors import CacheproxyError, ProtocolError, TooManyObjects, Uncached
from cacheproxy.protocol import pack
from cacheproxy.store.entry import Repository
from cacheproxy.store.files import crc_of
from cacheproxy.store.scan import leading_commits
from cacheproxy.store.spooled_file import SpooledFile
from cacheproxy.store.store import Store


class State(Enum):
    BUILDING = auto()
    IN_FILE = auto()  # it has ended, and its file holds all of it
    ENDED = auto()  # without that, so it cannot be repeated


class Opening(NamedTuple):
    preamble: bytes
    has_pack: bool
    base: BaseFiles | None  # its entries follow the pack's header, and are not in the spool


@dataclass
class FromUpstream:
    """What an upstream has given for a reply."""

    objects: int = 0
    size: int = 0
    passed_on: Uncached | None = None  # why its objects are not stored
    progress: deque[bytes] = field(default_factory=deque)  # messages, for the leader alone


class Reply(SpooledFile):
    def __init__(self, store: Store, settings: Settings, repository: Repository) -> None:
        super().__init__(store, repository, ".reply", settings.client_timeout)
        self.state = State.BUILDING
        self.upstream = FromUpstream()
        self.opening: Opening | None = None
        self.irreplaceable = False  # the store has its objects, but cannot tell which they are
        self._max_objects = settings.max_clone_objects or math.inf
        self._begun = asyncio.Event()
        self._error: CacheproxyError | None = None
        self._head = b""
        self._crc = 0
        self._stamp = (0, 0)

    @property
    def count(self) -> int:
        return int.from_bytes(self._head[8:])

    @property
    def can_restart(self) -> bool:
        return self.spool.held or not self.spool.size

    async def wait_until_begun(self) -> Opening:
        await self._begun.wait()
        if self.opening:
            return self.opening
        assert self._error
        raise self._error

    def begin(
        self, preamble: bytes, *, has_pack: bool = True, base: BaseFiles | None = None
    ) -> None:
        """Another source may begin again, until the first bytes of the pack have been read."""
        self.opening = Opening(preamble, has_pack, base)
        self._begun.set()

    async def write(self, data: bytes) -> None:
        if len(self._head) < pack.HEADER_SIZE:
            self._head += data[: pack.HEADER_SIZE - len(self._head)]
            if self.count > self._max_objects:
                self.lose_file(TooManyObjects())  # before it has evicted anything
        self._crc = isal_zlib.crc32(data, self._crc)
        await super().write(data)

    async def restart(self) -> None:
        self.spool.rewind()
        self._unwritten, self._head, self._crc = bytearray(), b"", 0
        if self._file:
            await self._file.seek(0)
            await self._file.truncate()
            self._room.items.resize(self, 0)

    async def finish(self, *, with_file: bool = True) -> None:
        self.spool.held = False
        if with_file and not self.lost:
            await self._flush()
        self.state = State.ENDED
        if self._file and not self.lost:
            stat = os.fstat(self._file.fileno())
            self._stamp, self.state = (stat.st_size, stat.st_mtime_ns), State.IN_FILE
        self.spool.finish()

    def fail(self, error: CacheproxyError) -> None:
        if self.state is State.BUILDING:
            self.state, self._error = State.ENDED, error
        self.spool.finish(error)
        self._begun.set()

    def commits(self) -> set[bytes]:
        """Those in its file that are no deltas. None if it has no file."""
        with suppress(OSError, ProtocolError):
            return leading_commits(self.path, self.repository.object_format)
        return set()

    def is_untouched(self) -> bool:
        with suppress(OSError):
            stat = self.path.stat()
            return (stat.st_size, stat.st_mtime_ns) == self._stamp
        return False

    def is_intact(self) -> bool:
        """Reads the whole file, and the base. A file that is gone is noticed on opening."""
        base = self.opening and self.opening.base
        with suppress(FileNotFoundError), ExitStack() as stack:
            file = stack.enter_context(open(self.path, "rb", buffering=0))
            crc = crc_of(file.fileno(), 0, self._stamp[0])
            return crc == self._crc and (not base or base.are_intact(base.open(stack)))
        return True
