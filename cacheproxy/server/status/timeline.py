"""The last hours of traffic, in a bounded list of samples."""

import asyncio
import time
from bisect import bisect_right
from collections import Counter, deque
from collections.abc import Callable
from itertools import pairwise

from cacheproxy.errors import Uncached
from cacheproxy.metrics import Metrics
from cacheproxy.server.status.counts import Counts

INTERVAL = 5
RECENT = 300
POINTS = 60
# Seconds a point. A young cache is plotted in finer steps, so that it has something to show.
_STEPS = (5, 15, 60, 180, 360)


class Timeline:
    def __init__(self, metrics: Metrics, clock: Callable[[], float] = time.monotonic) -> None:
        self._metrics, self._clock, self._started = metrics, clock, clock()
        self._samples: deque[tuple[int, Counts]] = deque(maxlen=POINTS * _STEPS[-1] // INTERVAL + 1)
        self._reasons: deque[Counter[Uncached]] = deque(maxlen=RECENT // INTERVAL + 1)
        self.sample()

    @property
    def uptime(self) -> float:
        return self._clock() - self._started

    async def run(self) -> None:
        while True:
            await asyncio.sleep(INTERVAL - self.uptime % INTERVAL)
            self.sample()

    def sample(self) -> None:
        # On the grid, so that a timer's jitter cannot move a sample into the next step.
        moment = round(self.uptime / INTERVAL) * INTERVAL
        if not self._samples or self._samples[-1][0] < moment:
            self._samples.append((moment, Counts.of(self._metrics)))
            self._reasons.append(self._metrics.not_cached.total.copy())

    def recent(self) -> Counts:
        """The last RECENT seconds, up to this instant."""
        return Counts.of(self._metrics).since(self._at(self.uptime - RECENT))

    def recent_reasons(self) -> Counter[Uncached]:
        return self._metrics.not_cached.total - self._reasons[0]

    def points(self) -> tuple[int, list[tuple[int, Counts]]]:
        """The step, and each step's start in uptime with its traffic. The last is under way."""
        uptime = self.uptime
        step = next((each for each in _STEPS if uptime < each * POINTS), _STEPS[-1])
        count = int(uptime // step) + 1
        starts = [n * step for n in range(max(0, count - POINTS), count)]
        edges = [*map(self._at, starts), Counts.of(self._metrics)]
        traffic = (after.since(before) for before, after in pairwise(edges))
        return step, list(zip(starts, traffic, strict=True))

    def _at(self, moment: float) -> Counts:
        after = bisect_right(self._samples, moment, key=lambda sample: sample[0])
        return self._samples[max(0, after - 1)][1]
