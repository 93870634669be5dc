"""When each repository is repacked: once it is quiet, one at a time, and for little of the time."""

import asyncio
import math
import time
from collections.abc import Awaitable, Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

from cachetools import LRUCache

from cacheproxy import log
from cacheproxy.errors import CacheproxyError, NotKept
from cacheproxy.metrics import Metrics
from cacheproxy.protocol.ids import are_many
from cacheproxy.repack import job
from cacheproxy.repack.checks import Checks
from cacheproxy.store.entry import Repository
from cacheproxy.store.history import History
from cacheproxy.store.store import Store
from cacheproxy.tasks import Signal, Tasks, cancel

# A repack begins this long after a repository's last change, or after its first at the latest.
QUIET, _AT_THE_LATEST = 3.0, 60.0
# After a rebuild, a repository's next waits this many times as long as that took, up to a limit.
REST, _MAX_REST = 20, 3600.0
_MAX_HOLD = 3600.0
_MAX_REPOSITORIES = 4096
# Fewer wants than this are no checkout of a whole tree.
_CHECKOUT = 256
# A rebuild costs as much as the whole repository. So one with more objects than this, or with a
# snapshot, is rebuilt only once it has grown by this share, or a reply has handled many objects.
LARGE, _GROWTH = 500_000, 0.1


@dataclass(eq=False)
class _Wish:
    """What has happened since a repository's last rebuild."""

    first: float = field(default_factory=time.monotonic)
    last: float = field(default_factory=time.monotonic)
    grown: bool = False
    searched: bool = False  # a lazy fetch found blobs that git has never compared
    costly_at: float = 0.0  # when a reply last handled many objects one by one, or would have
    checkout: Sequence[bytes] = ()
    looked_at: bool = False  # since it last changed, so only the rebuild is left


class _Rebuilt(NamedTuple):
    rests_until: float
    head: bytes | None
    is_tidy: bool  # false if the repository had grown, but nothing said how to order it
    history: Path | None
    size: job.Size
    had_grown: bool = True  # and not only by copies, so more growth need not wait for the rest
    failed: bool = False
    ended: float = 0.0
    was_early: bool = False  # it did not wait for the rest, so a costly reply must


class Repacks:
    def __init__(
        self,
        store: Store,
        checks: Checks,
        head_of: Callable[[str], bytes | None],
        metrics: Metrics,
        tasks: Tasks,
    ) -> None:
        self._store, self._checks, self._head_of = store, checks, head_of
        self._metrics, self._tasks = metrics, tasks
        self._wishes: dict[Repository, _Wish] = {}
        self._rebuilt: LRUCache[Repository, _Rebuilt] = LRUCache(_MAX_REPOSITORIES)
        self._running: tuple[Repository, asyncio.Task[None]] | None = None
        self._held_back: list[tuple[Repository, float]] = []  # and until when at most
        self._changed = Signal()
        store.on_growth = self._grown
        # A repack's last step, the removal of the old segments' rows, outlasts its task.
        metrics.repacks_due.set_function(
            lambda: len(self._due()) or store.catalogue.sweeper.is_busy
        )

    @property
    def running(self) -> bool:
        return bool(self._running)

    def consider(self, repository: Repository, objects: int = 0) -> None:
        """A reply took more work than a repacked store would need, on so many objects."""
        rebuilt = self._rebuilt.get(repository)
        if not rebuilt or not rebuilt.is_tidy or rebuilt.head != self._head_of(repository.url):
            self._wish(repository)
        if are_many(objects) and (wish := self._wishes.get(repository)):
            wish.costly_at, wish.looked_at = time.monotonic(), False
            self._changed.notify()

    def searched(self, repository: Repository, wants: Sequence[bytes], objects: int) -> None:
        """The same for a lazy fetch, whose repository may have no history to go by."""
        self.consider(repository, objects)
        if wish := self._wishes.get(repository):
            wish.searched = True
            wish.checkout = wants if len(wants) >= _CHECKOUT else wish.checkout

    @contextmanager
    def held_back(self, repository: Repository) -> Iterator[None]:
        """While much more is known to come. A costly reply still starts a repack."""
        self._held_back.append(hold := (repository, time.monotonic() + _MAX_HOLD))
        try:
            yield
        finally:
            self._held_back.remove(hold)
            self._changed.notify()

    async def wait_for_the_running(self, repository: Repository) -> None:
        if self._running and self._running[0] == repository:
            await asyncio.wait([self._running[1]])

    async def hurry(self, repository: Repository, *, skip_rest: bool = False) -> None:
        """Returns once what is due for this repository is done.

        `skip_rest` is for when the last rebuild came too early to hold what has been stored since.
        """
        if skip_rest:
            self._rebuilt.pop(repository, None)
            self._grown(repository)
            if wish := self._wishes.get(repository):
                wish.costly_at = math.inf
        self.consider(repository)
        while repository in self._due():
            # Only once, or two that hurry would wake each other without end.
            if (wish := self._wishes.get(repository)) and wish.first != -_AT_THE_LATEST:
                wish.first = -_AT_THE_LATEST
                self._changed.notify()
            await self._changed.wait(1)

    async def cancel(self, matches: Callable[[Repository], bool]) -> None:
        self._wishes = {key: wish for key, wish in self._wishes.items() if not matches(key)}
        for repository in [each for each in self._rebuilt if matches(each)]:
            del self._rebuilt[repository]
        if self._running and matches(self._running[0]):
            cancel(task := self._running[1])
            await asyncio.wait([task])

    async def run(self) -> None:
        while True:
            times = {key: self._time_for(key, wish) for key, wish in self._wishes.items()}
            repository = min(times, key=times.__getitem__, default=None)
            began = time.monotonic()
            if not repository or times[repository] > began:
                await self._changed.wait(times[repository] - began if repository else None)
                await asyncio.sleep(min(0.1, QUIET))  # many changes come at once
                continue
            self._running = repository, self._tasks.spawn(self._repack(repository))
            try:
                await asyncio.wait([self._running[1]])
            finally:
                self._running = None
                self._changed.notify()

    def _grown(self, repository: Repository) -> None:
        if wish := self._wish(repository):
            wish.grown, wish.looked_at, wish.last = True, False, time.monotonic()

    def _wish(self, repository: Repository) -> _Wish | None:
        if repository not in self._wishes and len(self._wishes) < _MAX_REPOSITORIES:
            self._wishes[repository] = _Wish()
        self._changed.notify()
        return self._wishes.get(repository)

    def _rests_until(self, repository: Repository) -> float:
        return rebuilt.rests_until if (rebuilt := self._rebuilt.get(repository)) else 0.0

    def _time_for(self, repository: Repository, wish: _Wish) -> float:
        quiet = min(wish.last + QUIET, wish.first + _AT_THE_LATEST)
        rebuilt = self._rebuilt.get(repository)
        if wish.costly_at <= (rebuilt.ended if rebuilt else 0.0):
            quiet = max([quiet, *(until for held, until in self._held_back if held == repository)])
        return max(quiet, self._rests_until(repository)) if wish.looked_at else quiet

    def _due(self) -> set[Repository]:
        now, wishes = time.monotonic(), self._wishes.items()
        due = {key for key, wish in wishes if not wish.looked_at or self._rests_until(key) <= now}
        return due | {self._running[0]} if self._running else due

    async def _repack(self, repository: Repository) -> None:
        work, history = job.Job(self._store, repository), self._store.histories.get(repository)
        size = await work.size()
        wish, now = self._wishes.get(repository) or _Wish(), time.monotonic()
        last = self._last_rebuild(repository, history, size)
        is_large = sum(size) > LARGE or bool(history and history.snapshot)
        has_grown = is_large and _has_grown(last.size, size)
        is_costly = is_large and wish.costly_at > last.ended
        is_urgent = (has_grown and last.had_grown) or (is_costly and not last.was_early)
        if last.rests_until > now and not is_urgent:
            wish.looked_at, wish.first = True, now
        elif not is_large or has_grown or is_costly or last.failed:
            self._wishes.pop(repository, None)
            wish.grown |= is_large and not last.is_tidy
            await self._rebuild(repository, work, wish, last, size)
        else:
            self._wishes.pop(repository, None)
            self._rebuilt[repository] = last._replace(is_tidy=False, size=_least(last.size, size))
        at, wish.searched = 2 if wish.searched else job.MERGE_AT, False
        await self._counted("merge", repository, work.merge(at))

    def _last_rebuild(
        self, repository: Repository, history: History | None, size: job.Size
    ) -> _Rebuilt:
        """After a restart, one that has been rebuilt is taken to be as that left it."""
        last, path = self._rebuilt.get(repository), history.path if history else None
        if last and last.history == path:
            return last
        is_packed = history and (history.base or history.snapshot)
        return _Rebuilt(0.0, None, False, path, size if is_packed else job.Size())

    async def _rebuild(
        self, repository: Repository, work: job.Job, wish: _Wish, last: _Rebuilt, size: job.Size
    ) -> None:
        head, began = self._head_of(repository.url), time.monotonic()
        rebuilding = work.rebuild(head, wish.checkout, grown=wish.grown)
        rebuilt = await self._counted("rebuild", repository, rebuilding)
        ended = time.monotonic()
        until = ended + min((ended - began) * REST, _MAX_REST)
        now, later = await work.size(), self._wishes.get(repository)
        # Copies have been dropped. What came meanwhile counts as growth, unless it took every blob.
        size = _least(size, now)
        if later and later.last < work.took_segments_at:
            size = size._replace(segments=now.segments)
        is_tidy, failed = bool(rebuilt) or (rebuilt is False and not wish.grown), rebuilt is None
        had_grown = _has_grown(last.size, size)
        was_early = last.rests_until > began and not had_grown
        self._rebuilt[repository] = _Rebuilt(
            until, head, is_tidy, last.history, size, had_grown, failed, ended, was_early
        )
        wish.searched &= rebuilt is False  # or the merge would undo what the rebuild set apart

    async def _counted(
        self, kind: str, repository: Repository, work: Awaitable[bool]
    ) -> bool | None:
        """False if there was nothing to do, and None if it failed."""
        began, problem = time.monotonic(), {}
        try:
            if not await work:
                return False
        except CacheproxyError as error:
            problem = {"error": str(error)}
            if not isinstance(error, NotKept):
                self._checks.suspect(repository)
        result, ms = "failed" if problem else "ok", round((time.monotonic() - began) * 1000)
        self._metrics.repacks.labels(kind, result).inc()
        say = log.warning if problem else log.info
        say("repacked", repository=repository.url, kind=kind, result=result, ms=ms, **problem)
        return None if problem else True


def _least(one: job.Size, other: job.Size) -> job.Size:
    return job.Size(*map(min, one, other))


def _has_grown(before: job.Size, now: job.Size) -> bool:
    growths = ((new - old, old) for old, new in zip(before, now, strict=True))
    return any(are_many(growth) and growth > old * _GROWTH for growth, old in growths)
