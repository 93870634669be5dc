"""The queue of warms: fed by the schedule and by pushes, and worked off behind live requests."""

import asyncio
import time
from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Protocol

from cachetools import TTLCache

from cacheproxy import log
from cacheproxy.clone.cloning import Cloning
from cacheproxy.clone.replies import Replies
from cacheproxy.config import OriginSettings
from cacheproxy.errors import Busy, CacheproxyError, NotKept, UpstreamDown
from cacheproxy.lfs.service import Lfs
from cacheproxy.metrics import Metrics
from cacheproxy.refs.listings import Listings
from cacheproxy.refs.spellings import Spellings
from cacheproxy.store.entry import Repository
from cacheproxy.tasks import Signal, Tasks, cancel
from cacheproxy.upstream.origins import Origin, Origins
from cacheproxy.warm.job import Job, Means
from cacheproxy.warm.targets import Targets, WarmedPath
from cacheproxy.warm.wanted import Wanted

_MAX_PUSHES = 1024
_WORKERS = 2  # so that one long warm does not hold up every push
_GIVE_WAY, _POLL = 2.0, 0.02
_RETRY_AFTER = (2.0, 15.0, 60.0)
_REST = 86400.0
_MAX_RESTING = 4096
_WHAT_TO_WARM = ("warm", "warm_history", "warm_lfs")  # a change in these ends a rest


class Load(Protocol):
    """What the server is doing for its clients."""

    @property
    def requests(self) -> int: ...

    @property
    def draining(self) -> bool: ...

    def served(self) -> Mapping[str, int]: ...


@dataclass(frozen=True)
class _Order:
    trigger: str
    due: float = 0.0
    failures: int = 0


class Warmer:
    def __init__(
        self,
        origins: Origins,
        cloning: Cloning,
        replies: Replies,
        spellings: Spellings,
        lfs: Lfs,
        metrics: Metrics,
        background: Tasks,
    ) -> None:
        settings = self._settings = cloning.settings
        self._metrics, self._background = metrics, background
        self._targets = Targets(settings, origins)
        # Apart from the clients' listings, and never an old one.
        listings = Listings(
            replace(settings, refs_ttl=0, outage_refs=False), cloning.store, background
        )
        wanted = Wanted(cloning.store.histories)
        self._means = Means(
            cloning, replies, spellings, listings, metrics, origins.id, self._give_way, wanted, lfs
        )
        cloning.store.catalogue.when_lost = wanted.note_loss
        self._queue: dict[WarmedPath, _Order] = {}
        self._running: dict[WarmedPath, tuple[Job, asyncio.Task[None]]] = {}
        self._resting: TTLCache[WarmedPath, OriginSettings] = TTLCache(_MAX_RESTING, _REST)
        self._changed, self._reconfigured = Signal(), Signal()
        metrics.warm_pending.set_function(lambda: len(self._queue) + len(self._running))

    def start(self, load: Load) -> None:
        self._load = load
        for _ in range(_WORKERS if self._settings.upstream_concurrency > _WORKERS else 1):
            self._background.spawn(self._work())
        self._background.spawn(self._schedule())

    def reconfigure(self) -> None:
        """The schedule starts anew, as it does with the server."""
        self._targets.reconfigure()
        for target, settings in list(self._resting.items()):
            now = target.origin.settings
            if any(getattr(now, key) != getattr(settings, key) for key in _WHAT_TO_WARM):
                self._resting.pop(target, None)
        self._reconfigured.notify()

    def pushed(self, target: WarmedPath) -> None:
        """A warm that is running may have listed refs before this push, so another follows it."""
        target.check()
        self._targets.learn(self._load.served())
        pushes = sum(order.trigger == "webhook" for order in self._queue.values())
        for each in self._targets.spellings(target):
            if pushes >= _MAX_PUSHES and each not in self._queue:
                raise Busy("too many repositories are waiting to be warmed")
            self._queue[each] = _Order("webhook")
        self._changed.notify()

    async def cancel(self, matches: Callable[[Repository], bool]) -> None:
        doomed = [
            task
            for target, (job, task) in self._running.items()
            if matches(job.repository) or matches(Repository(target.url, ""))
        ]
        self._queue = {t: o for t, o in self._queue.items() if not matches(Repository(t.url, ""))}
        for task in doomed:
            cancel(task)
        if doomed:
            await asyncio.wait(doomed)

    async def _schedule(self) -> None:
        while True:
            if self._targets and self._settings.warm_interval:
                self._targets.learn(self._load.served())
                for target in self._targets.scheduled():
                    if target not in self._running:
                        self._queue.setdefault(target, _Order("schedule"))
                self._changed.notify()
            await self._reconfigured.wait(self._settings.warm_interval or None)

    async def _work(self) -> None:
        while not self._load.draining:
            if not (target := self._next()):
                await self._changed.wait(1 if self._queue else None)
                continue
            order, job = self._queue.pop(target), Job(self._means, target)
            if target in self._resting or target not in self._targets:
                continue
            task = self._background.spawn(self._run(job, order))
            self._running[target] = job, task
            await asyncio.wait([task])
            del self._running[target]

    def _next(self) -> WarmedPath | None:
        """Pushes first. One repository is never warmed twice at once."""
        now = time.monotonic()
        ready = [t for t, o in self._queue.items() if o.due <= now and t not in self._running]
        pushed = (target for target in ready if self._queue[target].trigger == "webhook")
        return next(pushed, ready[0] if ready else None)

    async def _run(self, job: Job, order: _Order) -> None:
        started, result, problem = time.monotonic(), "failed", {}
        try:
            await job.run()
            result = "ok"
            if order.trigger == "webhook":
                self._targets.used(job.target)
        except asyncio.CancelledError:
            result = "stopped"
            raise
        except CacheproxyError as error:
            problem = {"error": str(error)}
            self._after_failure(job.target, order, error)
        finally:
            self._metrics.warm_runs.labels(order.trigger, result).inc()
            log.event(
                "warning" if problem else "info",
                "warmed",
                repository=job.repository.url,
                trigger=order.trigger,
                result=result,
                objects=job.objects,
                bytes=job.size,
                ms=round((time.monotonic() - started) * 1000),
                **problem,
            )

    def _after_failure(self, target: WarmedPath, order: _Order, error: CacheproxyError) -> None:
        if isinstance(error, NotKept) and error.lasting:
            # Each further try would evict what clients use, and end the same way.
            self._resting[target] = target.origin.settings
        elif isinstance(error, UpstreamDown | Busy) and order.failures < len(_RETRY_AFTER):
            due = time.monotonic() + _RETRY_AFTER[order.failures]
            self._queue.setdefault(target, _Order(order.trigger, due, order.failures + 1))

    async def _give_way(self, origin: Origin) -> None:
        """Waits for a lull, but not for ever: a busy cache may never have one."""
        deadline = time.monotonic() + _GIVE_WAY
        hosts = (origin.host, *origin.parents)
        while self._load.requests or any(host.fills.waiting for host in hosts):
            if time.monotonic() > deadline:
                break
            await asyncio.sleep(_POLL)
        if self._load.draining:
            raise asyncio.CancelledError
