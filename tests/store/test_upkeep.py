import asyncio
from types import SimpleNamespace

import pytest

from cacheproxy.store import upkeep


@pytest.mark.parametrize("turns", range(1, 10))
async def test_it_can_be_stopped_just_as_it_is_woken(monkeypatch, turns):
    store, rounds = SimpleNamespace(catalogue=SimpleNamespace()), iter(range(10))

    async def tend(_):
        if next(rounds, None) is not None:
            store.catalogue.when_unindexed()
        await asyncio.sleep(0)

    monkeypatch.setattr(upkeep, "tend", tend)
    task = asyncio.create_task(upkeep.keep_up(store))
    for _ in range(turns):
        await asyncio.sleep(0)
    task.cancel()
    await asyncio.wait([task], timeout=1)
    assert task.cancelled()
