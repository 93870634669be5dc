"""Work in flight that several requests share: fills, replies, listings, checks and LFS downloads.

The request that starts the work is its leader, and those that join it are followers. The work runs
with the leader's credentials, and what an upstream says to those is for the leader alone. So a
follower never sees the leader's error: it gets `SharedWorkFailed`, and tries again.
"""

import asyncio
from collections.abc import Coroutine, Hashable, Iterable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

from cacheproxy.errors import CacheproxyError, SharedWorkFailed
from cacheproxy.tasks import Tasks, cancel

K = TypeVar("K", bound=Hashable)
W = TypeVar("W", bound=Hashable)
# For each of a request's tries, whether it may join. On the last it leads, so there is no other.
TRIES = (True, True, False)


@dataclass(eq=False, slots=True)
class Share(Generic[W]):
    """One request's part in one piece of work."""

    work: W
    leads: bool

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Around anything that raises the work's error."""
        try:
            yield
        except CacheproxyError:
            if self.leads:
                raise
            raise SharedWorkFailed from None


class InFlight(Generic[K, W]):
    """Each piece of work has a task of its own, so it can outlast its leader."""

    def __init__(self, tasks: Tasks) -> None:
        self.joinable: dict[K, W] = {}
        self.running: dict[W, asyncio.Task[None]] = {}
        self._tasks = tasks
        self._keys: dict[W, Iterable[K]] = {}

    def join(self, key: K) -> Share[W] | None:
        work = self.joinable.get(key)
        return None if work is None else Share(work, leads=False)

    def start(self, keys: Iterable[K], work: W, run: Coroutine[Any, Any, None]) -> Share[W]:
        """`keys` must be a collection. `run` leaves its result, or its error, in `work`."""
        self.joinable.update(dict.fromkeys(keys, work))
        self._keys[work] = keys
        self.running[work] = self._tasks.spawn(self._run(work, run))
        return Share(work, leads=True)

    def close(self, work: W) -> None:
        """It goes on, but nobody else can join it."""
        keys = self._keys.pop(work, ())
        if not self._keys:
            self.joinable.clear()  # far quicker than a large fill's keys one by one
        for key in keys if self.joinable else ():
            if self.joinable.get(key) is work:
                del self.joinable[key]

    def stop(self, work: W) -> None:
        self.close(work)
        if task := self.running.get(work):
            cancel(task)

    async def _run(self, work: W, run: Coroutine[Any, Any, None]) -> None:
        try:
            await run
        finally:
            self.close(work)
            del self.running[work]
