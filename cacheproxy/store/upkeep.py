"""Routine work on the store: mending it, saving times of use, and indexing lost segments again."""

import asyncio
import os
from contextlib import suppress
from functools import partial

from cacheproxy.errors import CacheproxyError, Damaged, NotKept, ProtocolError
from cacheproxy.git.runner import Priority
from cacheproxy.store.store import Store

_INTERVAL = 10.0


async def keep_up(store: Store) -> None:
    loop, work_to_do = asyncio.get_running_loop(), asyncio.Event()
    store.catalogue.when_unindexed = lambda: loop.call_soon_threadsafe(work_to_do.set)
    while True:
        with suppress(CacheproxyError):  # the store has logged it
            await tend(store)
        with suppress(TimeoutError):
            async with asyncio.timeout(_INTERVAL):
                await work_to_do.wait()
        work_to_do.clear()


async def tend(store: Store) -> None:
    for job in (store.runner.prepare, store.room.mend, store.catalogue.mend, store.lfs.mend):
        await store.disk.run(job)
    await store.disk.run_on_files(store.histories.forget_the_gone)
    await store.disk.run(store.eviction.record_uses)
    # One at a time, so that fills are not kept waiting behind a rebuild of the index.
    while segment := await store.disk.run(store.catalogue.next_unindexed):
        try:
            await _index_again(store, segment)
        except NotKept as why:
            if not why.lasting:
                raise
            await store.disk.run(store.catalogue.drop_unindexed, segment, str(why))
        except (ProtocolError, Damaged) as error:
            await store.disk.run(store.catalogue.drop_unindexed, segment, str(error))
    await store.room.make_room()


async def _index_again(store: Store, segment: int) -> None:
    catalogue = store.catalogue
    repository = await store.disk.run(catalogue.segments.repository, segment)
    async with store.incoming(repository, Priority.FILL) as incoming:
        if not os.access(file := catalogue.segments.path(segment), os.R_OK):
            raise Damaged("its file is gone")
        await incoming.verify_file(file)
        rows = await incoming.entries(checked=False)
        begin = partial(catalogue.add_unindexed, segment, incoming.path)
        await store.index(incoming.work, rows, begin)
