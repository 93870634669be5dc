"""The samples behind the plot, on a clock that the test turns."""

import asyncio

import pytest

from cacheproxy.metrics import Metrics
from cacheproxy.server.status import Timeline, timeline
from cacheproxy.server.status.counts import Counts
from tests.support.waiting import until


class Rig:
    def __init__(self):
        self.now, self.metrics = 1234.5, Metrics()
        self.timeline = Timeline(self.metrics, lambda: self.now)

    def run(self, seconds: int, result: str) -> None:
        """One object a second."""
        for _ in range(seconds // 5):
            self.metrics.objects[result].inc(5)
            self.now += 5
            self.timeline.sample()


def test_only_the_store_and_shared_fills_count_as_hits_and_savings():
    metrics = Metrics()
    for counters in (metrics.objects, metrics.served_bytes):
        for counter in counters.values():
            counter.inc(1000)
    metrics.objects["coalesced"].inc(1)
    metrics.served_bytes["coalesced"].inc(2)
    assert Counts.of(metrics) == (2001, 1000, 2002, 1000, 1000, 0, 0, 0, 0)


def test_now_forgets_what_is_older_than_five_minutes():
    rig = Rig()
    rig.run(600, "miss")
    rig.run(225, "hit")
    assert rig.timeline.recent().report()["object_hit_ratio"] == 0.75
    rig.now += 300
    assert rig.timeline.recent().report()["object_hit_ratio"] is None


@pytest.mark.parametrize(("age", "step"), [(0, 5), (295, 5), (300, 15), (3600, 180), (20000, 360)])
def test_points_cover_all_traffic_at_any_age(age, step):
    rig = Rig()
    rig.run(age, "hit")
    rig.metrics.objects["hit"].inc()  # not yet sampled
    actual, points = rig.timeline.points()
    assert actual == step
    assert [counts.hits for _, counts in points] == [step] * (age // step) + [age % step + 1]


def test_only_six_hours_are_kept():
    rig = Rig()
    rig.run(3600, "miss")
    rig.run(6 * 3600 + 355, "hit")
    _, points = rig.timeline.points()
    assert [counts[:2] for _, counts in points] == [(360, 0)] * 59 + [(355, 0)]
    assert len(rig.timeline._samples) == 6 * 3600 // 5 + 1


async def test_running_takes_samples(monkeypatch):
    monkeypatch.setattr(timeline, "RECENT", 0)
    metrics = Metrics()
    line = Timeline(metrics)
    monkeypatch.setattr(timeline, "INTERVAL", 0.01)
    metrics.objects["hit"].inc()
    assert line.recent().hits == 1
    task = asyncio.create_task(line.run())
    try:
        await until(lambda: line.recent().hits == 0, "the hit to become history")
    finally:
        task.cancel()
