"""A pack on its way into the store. `git index-pack` writes and verifies it as it arrives."""

import asyncio
import os
from collections.abc import Callable
from contextlib import suppress
from subprocess import DEVNULL, PIPE
from typing import TypeVar

import aiofiles.os

from cacheproxy.errors import CacheproxyError, NotKept, Oversized, ProtocolError, Uncached
from cacheproxy.protocol import pack
from cacheproxy.protocol.objects import OID_SIZE
from cacheproxy.store.entry import Entry, Repository
from cacheproxy.store.scan import check_depth, scan
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread

_ROW_BYTES = 110
_LONG_JOB = 20_000
_SLACK = 1024**2
_TIMEOUT = 600
T = TypeVar("T")


class Incoming:
    """Raises ProtocolError if the pack is bad, and NotKept if the trouble is on this side."""

    def __init__(self, store: Store, repository: Repository, count: int) -> None:
        self._store = store
        self._repository = repository
        self._writer = pack.Writer(count, repository.object_format)
        self._count = count
        self.path = store.directory.scratch(".pack")
        self._index = self.path.with_suffix(".idx")
        self._process: asyncio.subprocess.Process | None = None
        self._written = 0
        self._reserved = 0

    async def write(self, entries: bytes) -> None:
        self._written += len(entries)
        await self._reserve(self._written + self._count * _ROW_BYTES)
        await self._send(self._writer.add(entries))

    async def verify(self) -> set[bytes]:
        """The ids that git computed."""
        process = await self._send(self._writer.trailer())
        assert process.stdin
        process.stdin.close()
        if error := await self._exit(process):
            raise error
        size = OID_SIZE[self._repository.object_format]
        return await self._read(lambda: pack.index_ids(self._index.read_bytes(), size))

    async def entries(self) -> list[Entry]:
        def checked() -> list[Entry]:
            entries = scan(self.path, self._index, self._repository.object_format)
            check_depth(entries, self._store.settings.max_delta_depth)
            return entries

        return await self._read(checked)

    async def _read(self, work: Callable[[], T]) -> T:
        try:
            return await in_bulk_thread(work)
        except OSError as error:
            raise self._store.disk.disk_fault(error) from error

    async def commit(self, entries: list[Entry]) -> None:
        reserved, self._reserved = self._reserved, 0
        await self._store.add(self._repository, self.path, entries, reserved)

    async def stop(self) -> None:
        """Ends git. The file stays until `close`, since readers may still be behind."""
        if self._process and self._process.returncode is None:
            with suppress(ProcessLookupError):
                self._process.kill()
            await self._process.wait()

    async def close(self) -> None:
        self._store.release(self._reserved)
        self._reserved = 0
        await self.stop()
        for path in (self.path, self._index):
            try:
                await aiofiles.os.remove(path)
            except FileNotFoundError:
                pass
            except OSError:
                self._store.disk.submit(self._store.delete_file, self._repository, path)

    async def _reserve(self, total: int) -> None:
        if total > self._store.max_segment:
            raise Oversized
        if total > self._reserved:
            more = total - self._reserved + min(total // 8, self._store.max_segment // 50)
            await self._store.reserve(more)
            self._reserved += more

    async def _send(self, data: bytes) -> asyncio.subprocess.Process:
        if not self._process:
            self._process = await self._start()
            data = self._writer.header + data
        stdin = self._process.stdin
        assert stdin
        try:
            if stdin.is_closing():
                raise BrokenPipeError
            stdin.write(data)
            async with asyncio.timeout(_TIMEOUT):
                await stdin.drain()
        except OSError:
            error = await self._exit(self._process)
            raise error or ProtocolError("the pack goes on after its last object") from None
        return self._process

    async def _start(self) -> asyncio.subprocess.Process:
        git, object_format = self._store.git, self._repository.object_format
        command = git.index_pack(self.path, self._index, object_format, "--stdin")
        try:
            process = await asyncio.create_subprocess_exec(
                *command, env=git.env, stdin=PIPE, stdout=DEVNULL, stderr=PIPE
            )
        except OSError as error:
            raise NotKept(Uncached.GIT_FAILED, f"cannot run git: {error.strerror}") from error
        if self._count > _LONG_JOB:  # small hits should not wait behind it for a processor
            with suppress(OSError):
                os.setpriority(os.PRIO_PROCESS, process.pid, 5)
        assert process.stdin
        # Slack, so that the download does not stop whenever git is slow over one object.
        if not process.stdin.is_closing():  # git ends at once if it cannot create the file
            process.stdin.transport.set_write_buffer_limits(_SLACK)
        return process

    async def _exit(self, process: asyncio.subprocess.Process) -> CacheproxyError | None:
        assert process.stderr
        try:
            async with asyncio.timeout(_TIMEOUT):
                words = (await process.stderr.read()).decode(errors="replace").strip()
                code = await process.wait()
        except TimeoutError:
            return NotKept(Uncached.GIT_FAILED, "git index-pack took too long")
        if code == 0:
            return None
        if code < 0:
            return NotKept(Uncached.GIT_FAILED, "git was killed")
        local = self._store.disk.local_fault(words)
        return local or ProtocolError(words.rpartition("\n")[2].removeprefix("fatal: "))
