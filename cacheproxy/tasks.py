"""Background work, and ways to wait for it."""

import asyncio
from collections import Counter
from collections.abc import AsyncIterator, Awaitable, Callable, Coroutine, Hashable
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager, suppress
from typing import Any, TypeVar, TypeVarTuple

from cacheproxy import log
from cacheproxy.errors import Busy, CacheproxyError

T = TypeVar("T")
U = TypeVar("U")
Arguments = TypeVarTuple("Arguments")
_BULK = ThreadPoolExecutor(32, "bulk")
_MANY = 5000
_CANCEL_AGAIN = 5.0  # seconds


async def in_bulk_thread(work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    """For work that can take seconds. Hits need the few threads of `asyncio.to_thread`."""
    return await asyncio.get_running_loop().run_in_executor(_BULK, work, *arguments)


async def in_thread_for(objects: int, work: Callable[[*Arguments], T], *arguments: *Arguments) -> T:
    """For work that is quick unless it is on many objects."""
    pool = _BULK if objects > _MANY else None
    return await asyncio.get_running_loop().run_in_executor(pool, work, *arguments)


async def to_the_end(work: Coroutine[Any, Any, T]) -> T:
    """If the caller is cancelled meanwhile, that takes effect once `work` has ended."""
    running = asyncio.ensure_future(work)
    try:
        return await asyncio.shield(running)
    except asyncio.CancelledError:
        ended = asyncio.gather(running, return_exceptions=True)
        while not ended.done():
            with suppress(asyncio.CancelledError):
                await asyncio.shield(ended)
        raise


async def side_by_side(first: Awaitable[T], second: Awaitable[U]) -> tuple[T, U]:
    """Unlike `asyncio.gather`, it raises only once both have ended, so neither is left running."""
    results: list[Any] = list(await asyncio.gather(first, second, return_exceptions=True))
    try:
        if any(isinstance(each, BaseException) for each in results):
            raise next(each for each in results if isinstance(each, BaseException))
        return results[0], results[1]
    finally:
        results.clear()  # or the error and this frame would keep each other, and open files, alive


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
            log.error("bug", error=log.describe(error))

    async def close(self, grace: float = 0) -> None:
        if self._running and grace > 0:
            await asyncio.wait(self._running, timeout=grace)
        # A library may swallow a cancellation, an error may replace it, and tasks spawn others.
        while self._running:
            for task in self._running:
                cancel(task)
            await asyncio.wait(self._running, timeout=_CANCEL_AGAIN)


class Signal:
    """Wakes whoever is waiting now; they check their own condition again."""

    def __init__(self) -> None:
        self._event = asyncio.Event()

    def notify(self) -> None:
        self._event.set()
        self._event.clear()

    async def wait(self, at_most: float | None = None) -> None:
        with suppress(TimeoutError):
            async with asyncio.timeout(at_most):
                await self._event.wait()


class Foreground:
    """Encloses the work on a reply. Even nice work slows it, by sharing a core or Python's lock."""

    def __init__(self) -> None:
        self._count, self._ended = 0, Signal()

    def __enter__(self) -> None:
        self._count += 1

    def __exit__(self, *_: object) -> None:
        self._count -= 1
        self._ended.notify()

    async def give_way(self, patience: float) -> None:
        """Waits until there is none, or that many seconds have passed."""
        with suppress(TimeoutError):
            async with asyncio.timeout(patience):
                while self._count:
                    await self._ended.wait()


class Slots:
    """At most `count` at once, with a bounded queue and a bounded wait.

    An owner that holds none need not wait for other owners, until `ceiling` are in use.
    """

    def __init__(
        self, count: int, ceiling: int, patience: float, what: str, queue: int = 1024
    ) -> None:
        self.waiting = 0
        self._count, self._ceiling = count, ceiling
        self._patience, self._what, self._queue = patience, what, queue
        self._in_use = 0
        self._working: Counter[Hashable] = Counter()
        self._freed = Signal()

    @asynccontextmanager
    async def take(
        self, owner: Hashable, patience: float | None = None
    ) -> AsyncIterator[Callable[[], None]]:
        """Gives a function to step aside with: the slot then counts toward the ceiling alone."""
        if not self._is_free_for(owner):
            await self._wait(owner, patience or self._patience)
        mine = Counter([owner])
        self._working += mine
        self._in_use += 1

        def step_aside() -> None:
            self._working -= mine
            mine.clear()
            self._freed.notify()

        try:
            yield step_aside
        finally:
            self._in_use -= 1
            step_aside()

    @property
    def free(self) -> int:
        """How many one owner could take now without waiting."""
        return min(self._count - self._working.total(), self._ceiling - self._in_use)

    def _is_free_for(self, owner: Hashable) -> bool:
        has_room = owner not in self._working or self._working.total() < self._count
        return has_room and self._in_use < self._ceiling

    async def _wait(self, owner: Hashable, patience: float) -> None:
        if self.waiting >= self._queue:
            raise Busy(f"too many requests are waiting for {self._what}; try again")
        self.waiting += 1
        try:
            async with asyncio.timeout(patience):
                while not self._is_free_for(owner):
                    await self._freed.wait()
        except TimeoutError:
            raise Busy(f"waited too long for a turn at {self._what}; try again") from None
        finally:
            self.waiting -= 1
