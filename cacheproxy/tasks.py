"""Background work, and ways to wait for it."""

import asyncio
from collections.abc import Coroutine
from typing import Any, TypeVar

from cacheproxy import log
from cacheproxy.errors import Busy, CacheproxyError

T = TypeVar("T")


def cancel(task: asyncio.Task[Any]) -> None:
    """After its first step: a task cancelled before that skips its own `finally`."""
    task.get_loop().call_soon(task.cancel)


class Tasks:
    def __init__(self) -> None:
        self._running: set[asyncio.Task[Any]] = set()

    def __len__(self) -> int:
        return len(self._running)

    def spawn(self, work: Coroutine[Any, Any, T]) -> asyncio.Task[T]:
        task = asyncio.create_task(work)
        self._running.add(task)
        task.add_done_callback(self._finished)
        return task

    def _finished(self, task: asyncio.Task[Any]) -> None:
        self._running.discard(task)
        error = None if task.cancelled() else task.exception()
        if error and not isinstance(error, CacheproxyError):
            log.event("bug", error=log.describe(error))

    async def close(self, grace: float = 0) -> None:
        if self._running and grace > 0:
            await asyncio.wait(self._running, timeout=grace)
        for task in self._running:
            cancel(task)
        await asyncio.gather(*self._running, return_exceptions=True)


class Signal:
    """Wakes whoever is waiting now; they check their own condition again."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def notify(self) -> None:
        self._event.set()
        self._event.clear()

    async def wait(self) -> None:
        await self._event.wait()


class Slots:
    """At most so many at once, with a bounded queue and a bounded wait."""

    def __init__(self, count: int, patience: float, what: str, queue: int = 1024) -> None:
        self._free = asyncio.Semaphore(count)
        self._patience, self._what, self._queue = patience, what, queue
        self.waiting = 0

    async def __aenter__(self) -> None:
        if self.waiting >= self._queue:
            raise Busy(f"too many requests are waiting for {self._what}; try again")
        self.waiting += 1
        try:
            async with asyncio.timeout(self._patience):
                await self._free.acquire()
        except TimeoutError:
            raise Busy(f"waited too long for a turn at {self._what}; try again") from None
        finally:
            self.waiting -= 1

    async def __aexit__(self, *_: object) -> None:
        self._free.release()
