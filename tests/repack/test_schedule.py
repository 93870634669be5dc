"""When a repository is rebuilt, with jobs that only count."""

import asyncio
from types import SimpleNamespace

from cacheproxy.metrics import Metrics
from cacheproxy.protocol.ids import MANY
from cacheproxy.repack import job, schedule
from cacheproxy.store.entry import Repository
from cacheproxy.tasks import Signal, Tasks
from tests.support.waiting import until


async def test_a_costly_reply_ends_the_rest(monkeypatch):
    steps = []

    class Job:
        def __init__(self, store, repository):
            pass

        async def size(self):
            return job.Size(schedule.LARGE + 1)

        async def rebuild(self, head, checkout, *, grown):
            steps.append("rebuild")
            return True

        async def merge(self, at):
            steps.append("merge")

    monkeypatch.setattr(job, "Job", Job)
    monkeypatch.setattr(schedule, "QUIET", 0)
    monkeypatch.setattr(schedule, "REST", 10**12)
    store, tasks, repository = SimpleNamespace(histories={}), Tasks(), Repository("url", "sha1")
    repacks = schedule.Repacks(store, None, lambda url: b"head", Metrics(), tasks)
    tasks.spawn(repacks.run())
    try:
        store.on_growth(repository)
        await until(lambda: steps == ["rebuild", "merge"], "a rebuild")
        store.on_growth(repository)
        await until(lambda: steps[2:] == ["merge"], "a merge")
        await asyncio.sleep(0.05)  # until it sleeps
        repacks.consider(repository, MANY + 1)
        await until(lambda: steps[3:] == ["rebuild", "merge"], "another rebuild")
    finally:
        await tasks.close()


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
