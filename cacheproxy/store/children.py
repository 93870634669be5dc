"""Git child processes that work on histories: capped in number, memory and time."""

import asyncio
import os
import resource
import signal
from collections.abc import AsyncGenerator, Mapping
from contextlib import aclosing, nullcontext, suppress
from pathlib import Path
from subprocess import PIPE
from typing import Literal

from cacheproxy.config import Settings
from cacheproxy.errors import GitFailed, NotKept, TooManyObjects, Uncached
from cacheproxy.metrics import Metrics
from cacheproxy.store.git import Git
from cacheproxy.tasks import Slots

Input = bytes | AsyncGenerator[bytes]
# Separate queues, so that a look-up never waits for a clone, nor a clone for background work.
# A download is capped by its upstream instead.
Lane = Literal["reply", "lookup", "intake", "large intake", "background", "download"]
_NICE = ("large intake", "background")
# A child whose output nobody takes for this long uses no processor, and makes room for another.
_STALLED = 1.0
_TIMEOUT = 3600
_QUEUE = 64
_READ = 256 * 1024
_BYTES_PER_LINE = 100


class Children:
    def __init__(self, git: Git, settings: Settings, metrics: Metrics) -> None:
        self._git, self._metrics = git, metrics
        self._memory = settings.git_memory
        self._max_output = settings.max_clone_objects * _BYTES_PER_LINE + 1024**2
        self._lanes = {
            "reply": Slots(settings.git_processes, 4 * settings.git_processes, 10, "git", _QUEUE),
            "lookup": Slots(2, 8, 5, "git", _QUEUE),
            "intake": Slots(4, 4, 60, "git", _QUEUE),
            "large intake": Slots(1, 2, 600, "git", _QUEUE),
            "background": Slots(1, 2, 600, "git", _QUEUE),
        }
        metrics.git_queue.set_function(lambda: sum(lane.waiting for lane in self._lanes.values()))

    async def run(
        self,
        git_dir: Path,
        *args: str,
        stdin: Input = b"",
        lane: Lane = "reply",
        env: Mapping[str, str] | None = None,
    ) -> bytes:
        output = bytearray()
        async with aclosing(self.stream(git_dir, *args, stdin=stdin, lane=lane, env=env)) as pieces:
            async for piece in pieces:
                output += piece
                if len(output) > self._max_output:
                    raise TooManyObjects
        return bytes(output)

    async def stream(
        self,
        git_dir: Path,
        *args: str,
        stdin: Input = b"",
        lane: Lane = "reply",
        env: Mapping[str, str] | None = None,
    ) -> AsyncGenerator[bytes]:
        slots, loop = self._lanes.get(lane), asyncio.get_running_loop()
        async with slots.take(git_dir) if slots else nullcontext(lambda: None) as step_aside:
            try:
                process = await asyncio.create_subprocess_exec(
                    *(self._git.program, f"--git-dir={git_dir}", *args),
                    env={**self._git.env, **(env or {})},
                    stdin=PIPE,
                    stdout=PIPE,
                    stderr=PIPE,
                    limit=_READ,
                    start_new_session=True,  # one signal then reaches git's own children too
                )
            except OSError as error:
                raise NotKept(Uncached.GIT_FAILED, f"cannot run git: {error.strerror}") from error
            assert process.stdin and process.stdout and process.stderr
            self._limit(process.pid, lane)
            feeding = asyncio.create_task(_feed(process.stdin, stdin))
            words = asyncio.create_task(_tail(process.stderr))
            self._metrics.git_processes.inc()
            deadline = loop.time() + _TIMEOUT
            try:
                while True:
                    async with asyncio.timeout_at(deadline):
                        if not (piece := await process.stdout.read(_READ)):
                            code = await process.wait()
                            await feeding  # the input's failure explains git's
                            break
                    stalled = loop.call_later(_STALLED, step_aside)
                    yield piece
                    stalled.cancel()
                if code:
                    raise GitFailed((await words).decode(errors="replace").strip())
            except TimeoutError:
                raise NotKept(Uncached.GIT_FAILED, "git took too long") from None
            finally:
                self._metrics.git_processes.dec()
                with suppress(ProcessLookupError, PermissionError):
                    if process.returncode is None:
                        os.killpg(process.pid, signal.SIGKILL)
                feeding.cancel()
                # Reading to the end is what closes the pipes.
                rest = [feeding, words, _tail(process.stdout), process.wait()]
                await asyncio.shield(asyncio.gather(*rest, return_exceptions=True))

    def _limit(self, pid: int, lane: Lane) -> None:
        with suppress(OSError):  # it may have ended already
            if hasattr(resource, "prlimit"):
                resource.prlimit(pid, resource.RLIMIT_DATA, (self._memory, self._memory))
            if lane in _NICE:
                os.setpriority(os.PRIO_PROCESS, pid, 19)


async def _feed(pipe: asyncio.StreamWriter, data: Input) -> None:
    try:
        with suppress(ConnectionError):  # git's exit code tells why it stopped reading
            if isinstance(data, bytes):
                if not pipe.is_closing():
                    pipe.write(data)
                    await pipe.drain()
                return
            async with aclosing(data):
                async for piece in data:
                    if pipe.is_closing():
                        return
                    pipe.write(piece)
                    await pipe.drain()
    finally:
        pipe.close()


async def _tail(pipe: asyncio.StreamReader) -> bytes:
    tail = b""
    while piece := await pipe.read(_READ):
        tail = (tail + piece)[-2000:]
    return tail
