import asyncio
from contextlib import suppress

import pytest

from cacheproxy.errors import Busy
from cacheproxy.tasks import Foreground, Signal, Slots, Tasks, cancel, side_by_side, to_the_end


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


async def test_closing_ends_a_task_that_misses_its_cancellation_and_what_it_spawns(monkeypatch):
    monkeypatch.setattr("cacheproxy.tasks._CANCEL_AGAIN", 0.01)
    tasks = Tasks()

    async def work():
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        tasks.spawn(asyncio.Event().wait())
        await asyncio.Event().wait()

    tasks.spawn(work())
    async with asyncio.timeout(10):
        await tasks.close()
    assert not tasks


async def test_work_that_must_end_outlasts_any_number_of_cancellations():
    work = asyncio.create_task(to_the_end((may_end := asyncio.Event()).wait()))
    for _ in range(10):
        await asyncio.sleep(0)
        assert work.cancel()
    may_end.set()
    await asyncio.wait([work])
    assert work.cancelled()


async def test_a_signal_in_the_very_next_turn_ends_a_timed_wait():
    signal = Signal()
    asyncio.get_running_loop().call_soon(signal.notify)
    async with asyncio.timeout(10):
        await signal.wait(3600)
        await signal.wait(0.01)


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


async def test_slots_tell_how_many_are_free():
    slots = Slots(2, 2, 1, "work")
    async with slots.take("a") as step_aside:
        assert slots.free == 1
        step_aside()
        assert slots.free == 1  # the ceiling still counts it
    assert slots.free == 2


async def test_giving_way_ends_with_the_last_work_or_with_its_patience():
    foreground = Foreground()
    with foreground:
        with foreground:
            waiting = asyncio.create_task(foreground.give_way(60))
            await foreground.give_way(0.02)
        await foreground.give_way(0.02)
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
