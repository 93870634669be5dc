"""When a repository is rebuilt, with jobs that only count."""

import asyncio
from contextlib import suppress
from types import SimpleNamespace

import pytest

from cacheproxy.errors import UpstreamDown
from cacheproxy.metrics import Metrics
from cacheproxy.protocol.ids import MANY
from cacheproxy.repack import job, schedule
from cacheproxy.store.entry import Repository
from cacheproxy.tasks import Signal, Tasks
from tests.support.waiting import until

REPOSITORY = Repository("url", "sha1")


class Steps(list):
    meanwhile = None  # called during a rebuild


@pytest.fixture
def steps(monkeypatch):
    steps = Steps()

    class Job:
        took_segments_at = 0.0

        def __init__(self, store, repository):
            pass

        async def size(self):
            return job.Size(schedule.LARGE + 1)

        async def rebuild(self, head, checkout, *, grown):
            steps.append("rebuild")
            if steps.meanwhile:
                steps.meanwhile()
            return True

        async def merge(self, at):
            steps.append("merge")

    monkeypatch.setattr(job, "Job", Job)
    return steps


@pytest.fixture
def store():
    return SimpleNamespace(histories={})


@pytest.fixture
async def repacks(monkeypatch, store):
    monkeypatch.setattr(schedule, "QUIET", 0)
    monkeypatch.setattr(schedule, "REST", 10**12)
    repacks = schedule.Repacks(store, None, lambda url: b"head", Metrics(), tasks := Tasks())
    tasks.spawn(repacks.run())
    yield repacks
    await tasks.close()


async def test_a_costly_reply_ends_the_rest(steps, store, repacks):
    store.on_growth(REPOSITORY)
    await until(lambda: steps == ["rebuild", "merge"], "a rebuild")
    store.on_growth(REPOSITORY)
    await until(lambda: steps[2:] == ["merge"], "a merge")
    await asyncio.sleep(0.05)  # until it sleeps
    repacks.consider(REPOSITORY, MANY + 1)
    await until(lambda: steps[3:] == ["rebuild", "merge"], "another rebuild")


async def test_one_that_is_held_back_waits_for_a_costly_reply_or_the_end(steps, store, repacks):
    with suppress(UpstreamDown), repacks.held_back(REPOSITORY):
        store.on_growth(REPOSITORY)
        repacks.consider(REPOSITORY, MANY)
        await asyncio.sleep(0.05)
        assert not steps
        repacks.consider(REPOSITORY, MANY + 1)
        await until(lambda: steps == ["rebuild", "merge"], "a rebuild")
        store.on_growth(REPOSITORY)
        await asyncio.sleep(0.05)
        assert not steps[2:]
        raise UpstreamDown("the warm failed")
    await until(lambda: steps[2:] == ["merge"], "a merge")


async def test_a_reply_that_was_costly_before_a_rebuild_ended_lifts_no_hold(steps, store, repacks):
    def grow():
        steps.meanwhile = None
        store.on_growth(REPOSITORY)
        repacks.consider(REPOSITORY, MANY + 1)

    with repacks.held_back(REPOSITORY):
        grow()
        steps.meanwhile = grow
        await until(lambda: steps, "a rebuild")
        await asyncio.sleep(0.05)
        assert steps == ["rebuild", "merge"]


async def test_a_hold_has_a_limit(steps, store, repacks, monkeypatch):
    monkeypatch.setattr(schedule, "_MAX_HOLD", 0.05)
    with repacks.held_back(REPOSITORY):
        store.on_growth(REPOSITORY)
        await until(lambda: steps == ["rebuild", "merge"], "a rebuild")


async def test_two_that_hurry_do_not_keep_waking_each_other(monkeypatch):
    tasks, signals = Tasks(), []
    notify = Signal.notify
    monkeypatch.setattr(Signal, "notify", lambda signal: signals.append(signal) or notify(signal))
    # It does not run, as if another repository's rebuild took long.
    repacks = schedule.Repacks(SimpleNamespace(), None, lambda url: b"head", Metrics(), tasks)
    try:
        for url in "ab":
            tasks.spawn(repacks.hurry(Repository(url, "sha1")))
        for _ in range(200):
            await asyncio.sleep(0)
        assert 2 <= len(signals) <= 4
    finally:
        await tasks.close()
