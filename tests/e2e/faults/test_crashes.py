"""Servers that are killed, and servers that compete for a directory."""

import asyncio
import os
import signal

import pytest

from tests.support.audit import at_rest, audit, git_processes, verify_lfs, verify_packs
from tests.support.cache import EAGER
from tests.support.repos import MIB
from tests.support.traffic import SOAK
from tests.support.waiting import until

KILLS = int(os.environ.get("KILLS", 200 if SOAK else 2))


@pytest.mark.soak
@pytest.mark.timeout(180 + 20 * KILLS)
async def test_kills_at_random_moments_break_nothing(git, traffic, start):
    # More than fits, so that there are always fills, repacks and evictions to interrupt.
    await traffic.add_repos(4 if KILLS > 2 else 2, MIB)
    flags = ("--max-size", "4MiB")
    cache, verified = await start(*flags, command=EAGER), 0
    for _ in range(KILLS):
        failures = len(traffic.failures)
        async with traffic.running(cache):
            await traffic.advance(1)
            await asyncio.sleep(traffic.random.uniform(0, 0.6))
            assert traffic.failures[failures:] == []
            await cache.stop(signal.SIGKILL)
        assert cache.events("bug") == cache.events("damaged") == []
        await until(lambda dead=cache: not git_processes(dead), "orphans to end")
        cache = await start(*flags, directory=cache.directory, command=EAGER)
        await at_rest(cache)
        verified += await verify_packs(git, cache)
        verify_lfs(cache, traffic.origin)

    assert traffic.failures, "no kill interrupted anything"
    verified += await audit(git, traffic, cache)
    print(
        f"\nkill -9: {KILLS} kills, {traffic.done.total()} operations right, "
        f"{len(traffic.failures)} interrupted, {verified} pack checks passed"
    )


async def test_what_a_crash_leaves_in_a_history_is_cleared(git, traffic, start):
    await traffic.add_repos(1)
    cache = await start()
    assert await traffic.one(cache, "full", traffic.repos[0]) is None
    await at_rest(cache)
    await cache.stop(signal.SIGKILL)
    [history] = cache.directory.glob("history/*")
    # The moments that leave these are too short for random kills to find.
    for name in ("new", "objects/pack/pack-1.pack", "objects/pack/pack-2.idx"):
        (history / name).write_bytes(b"half")

    await at_rest(await start(directory=cache.directory))

    assert history.exists()


async def test_a_second_server_leaves_the_first_undisturbed(
    git, origin, traffic, start, start_cache
):
    await traffic.add_repos(1)
    cache = await start()

    async with traffic.running(cache, clients=2, pause=0.5):
        second = await start_cache(origin.url, directory=cache.directory, wait=False)
        assert await second.exit_code() != 0

    [complaint] = second.lines
    assert "another cacheproxy" in complaint
    assert traffic.failures == []
    await audit(git, traffic, cache)
