"""Mixed load on three times as much as the cache may hold."""

import asyncio
import statistics
import time

import psutil
import pytest

from tests.support.audit import audit, file_sizes
from tests.support.cache import COMMAND
from tests.support.repos import MIB
from tests.support.traffic import SOAK

SECONDS, QUOTA, REPOS = (1200, 32 * MIB, 24) if SOAK else (2, 3 * MIB, 9)


def cpu_seconds(*processes: psutil.Process) -> float:
    return sum(sum(process.cpu_times()[:4]) for process in processes)


@pytest.mark.soak
@pytest.mark.timeout(SECONDS + 600)
async def test_memory_and_disk_stay_flat_at_three_times_the_quota(git, origin, traffic, start):
    await traffic.add_repos(REPOS, 3 * QUOTA // REPOS)
    # Not forked: a fork's resident memory grows as it first touches what it inherited.
    cache = await start("--max-size", QUOTA, command=COMMAND)
    server, disk, memory = psutil.Process(cache.process.pid), [], []
    began, cpu = time.monotonic(), cpu_seconds(server, psutil.Process())

    async with traffic.running(cache, pause=0.8 if SOAK else 0.1):
        while time.monotonic() < began + SECONDS or traffic.attempts < 20:
            disk.append(sum(file_sizes(cache).values()))
            memory.append(server.memory_info().rss)
            origin.log.clear()
            await asyncio.sleep(0.25 if SOAK else 0.05)

    cores = (cpu_seconds(server, psutil.Process()) - cpu) / (time.monotonic() - began)
    evictions, quarter = await cache.metric("evictions_total"), len(disk) // 4
    # The first quarter is for warming up.
    (disk_then, disk_now), (memory_then, memory_now) = (
        (statistics.median(each[quarter : 2 * quarter]), statistics.median(each[-quarter:]))
        for each in (disk, memory)
    )
    print(
        f"\nload: {SECONDS} s on {cores:.2f} cores, {traffic.done.total()} operations, "
        f"{len(traffic.failures)} failed, {evictions:.0f} evictions; "
        f"memory {memory_then / MIB:.0f} to {memory_now / MIB:.0f} MiB; "
        f"disk {disk_then / QUOTA:.0%} to {disk_now / QUOTA:.0%} of max-size, "
        f"peak {max(disk) / QUOTA:.0%}"
    )
    assert traffic.failures == []
    assert evictions > 0
    assert max(disk) <= 1.1 * QUOTA
    # Seconds are too few for the allocator to level off.
    assert memory_now <= memory_then * (1.1 if SOAK else 1.5)
    await audit(git, traffic, cache)
