import asyncio

import pytest

from cacheproxy.errors import Busy
from cacheproxy.tasks import Slots, Tasks, cancel, side_by_side


async def test_a_task_cancelled_at_once_still_cleans_up():
    cleaned = asyncio.Event()

    async def work():
        try:
            await asyncio.Event().wait()
        finally:
            cleaned.set()

    task = Tasks().spawn(work())
    cancel(task)
    await asyncio.wait([task])
    assert task.cancelled() and cleaned.is_set()


async def test_slots_let_other_owners_past_up_to_the_ceiling():
    slots = Slots(1, 3, 0.05, "work")
    async with slots.take("a"), slots.take("b"):
        with pytest.raises(Busy):
            await slots.take("a").__aenter__()
        async with slots.take("c"):
            with pytest.raises(Busy):
                await slots.take("d").__aenter__()
    async with slots.take("a") as step_aside:
        step_aside()
        async with slots.take("a"):
            assert slots.waiting == 0


async def test_the_wait_for_idle_slots_ends_with_the_work_or_with_its_patience():
    slots = Slots(1, 1, 1, "work")
    async with slots.take("a"):
        waiting = asyncio.create_task(slots.wait_until_idle(60))
        await slots.wait_until_idle(0.02)
        assert not waiting.done()
    await asyncio.wait_for(waiting, 30)


async def test_side_by_side_raises_once_both_have_ended():
    ended = []

    async def fail():
        raise Busy("first")

    async def go_on():
        await asyncio.sleep(0.01)
        ended.append(True)

    with pytest.raises(Busy, match="first"):
        await side_by_side(fail(), go_on())
    assert ended
