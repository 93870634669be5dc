"""A disk that is full or read-only: every request is still answered, and metrics say why."""

import asyncio

import pytest

from tests.support.audit import audit
from tests.support.cache import COMMAND
from tests.support.clones import BLOBLESS, settle
from tests.support.disk import small_disk
from tests.support.repos import KIB, MIB, noise
from tests.support.traffic import SOAK
from tests.support.waiting import until


@pytest.fixture
async def disk(tmp_path):
    async with small_disk(tmp_path / "disk", "32m") as disk:
        yield disk


@pytest.fixture
def start_on_disk(disk, start):
    async def start_on_disk():
        cache = await start(directory=disk.path / "cache", command=(*disk.enter, *COMMAND))
        cache.directory = disk.view / "cache"
        return cache

    return start_on_disk


async def refuses_writes(origin, client, cache) -> None:
    """A small write may still fit on a full disk, which then counts as writable until the next."""
    repo = await origin.add("large.git", {"large": noise(4 * MIB)})

    async def refused() -> bool:
        await client.fetch(f"{cache.url}/{repo.name}", repo.blobs)
        return await cache.metric("store_writable") == 0

    await until(refused, "the gauge to show the refusal")


async def writes_again(origin, client, cache) -> None:
    repo = await origin.add("probe.git", {"probe": b"probe"})

    async def stored() -> bool:
        asked = len(origin.fetches)
        await client.fetch(f"{cache.url}/{repo.name}", repo.blobs)
        await asyncio.sleep(0.5)
        return len(origin.fetches) == asked

    await until(stored, "the cache to keep objects again")
    assert await cache.metric("store_writable") == 1


@pytest.mark.soak
@pytest.mark.parametrize("fault", ["full", "read-only"])
async def test_a_disk_that_stops_taking_writes_fails_no_request(
    git, origin, client, traffic, disk, start_on_disk, fault
):
    await traffic.add_repos(1)
    cache = await start_on_disk()

    async with traffic.running(cache):
        await traffic.advance(4)
        if fault == "full":
            disk.fill(spare=64 * KIB)
        else:
            await disk.protect()
        await traffic.add_repos(1)
        await traffic.advance(100 if SOAK else 10)
        await until(lambda: cache.events("disk_fault"), "the fault to be noticed")

    assert traffic.failures == []
    assert await cache.metric("errors_total", reason="disk") > 0
    await refuses_writes(origin, client, cache)
    if fault == "full":
        disk.free()
    else:
        await disk.unprotect()
    await writes_again(origin, client, cache)
    await audit(git, traffic, cache, disk_faults=True)
    print(f"\n{fault} disk: {traffic.done.total()} operations right, none failed")


@pytest.mark.parametrize("fault", ["full", "read-only"])
async def test_a_server_starts_on_such_a_disk_and_passes_through(
    traffic, disk, start_on_disk, fault
):
    await traffic.add_repos(1)
    if fault == "full":
        await (await start_on_disk()).stop()
        disk.fill()
    else:
        await disk.protect()

    cache = await start_on_disk()

    assert await traffic.each_kind(cache) == []
    assert await cache.metric("store_writable") == 0
    assert await cache.stop() == 0


async def test_a_clone_that_is_kept_shows_that_the_disk_has_recovered(
    git, origin, client, disk, start_on_disk
):
    repo = await origin.add("repo.git", {"file": b"text"})
    cache = await start_on_disk()
    disk.fill()
    await refuses_writes(origin, client, cache)
    disk.free()

    async def kept() -> bool:
        asked = len(origin.fetches)
        await git("clone", *BLOBLESS, f"{cache.url}/{repo.name}", git.home / f"clone-{asked}")
        await settle(cache)
        await asyncio.sleep(0.5)
        return len(origin.fetches) == asked

    await until(kept, "the cache to keep clones again")

    assert await cache.metric("store_segments") == 0
    assert await cache.metric("store_writable") == 1


async def test_a_damaged_segment_that_cannot_be_removed_is_not_read_again(
    origin, client, disk, start_on_disk
):
    repo = await origin.add("repo.git", {"big": noise(2 * MIB)})
    cache = await start_on_disk()
    url = f"{cache.url}/{repo.name}"
    await client.fetch(url, repo.blobs)
    await cache.reaches("store_objects", 1)
    with open(cache.packs()[0], "r+b") as file:
        file.seek(MIB)
        file.write(bytes(8))
    disk.fill()

    # Found in mid-reply, which only the client can start again.
    assert (await client.try_fetch(url, repo.blobs)).error

    await client.fetch(url, repo.blobs)
