import asyncio

from cacheproxy.tasks import Tasks, cancel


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
