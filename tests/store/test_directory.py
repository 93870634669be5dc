"""The cache directory across restarts, crashes, damage and pressure."""

import signal

import pytest

from tests.support.cache import NO_WALKS
from tests.support.faults import Gate
from tests.support.repos import KIB, MIB, noise, noise_files
from tests.support.waiting import until


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=lambda how: how.name)
async def test_objects_survive_a_restart(client, origin, cache, repo, start_cache, how):
    await client.fetch(f"{cache.url}/{repo.name}", repo.blobs)
    await cache.reaches("store_objects", 12)
    await cache.stop(how)

    again = await start_cache(origin.url, directory=cache.directory)

    assert await again.metric("store_objects") == 12
    await client.fetch(f"{again.url}/{repo.name}", repo.blobs)
    assert origin.wanted == sorted(repo.blobs)


async def test_kill_during_a_fill_leaves_nothing_behind(client, origin, cache, start_cache):
    repo = await origin.add("repo.git", {"big": noise(4 * MIB)})
    origin.intercept(Gate(after=3 * MIB))
    download = await client.begin(f"{cache.url}/{repo.name}", repo.blobs)
    await download.read_pack(2 * MIB)
    await cache.stop(signal.SIGKILL)
    download.hang_up()

    again = await start_cache(origin.url, directory=cache.directory)

    assert again.disk_usage() < MIB
    assert await again.metric("store_objects") == 0
    await client.fetch(f"{again.url}/{repo.name}", repo.blobs)


async def test_newer_format_stops_start_up_and_is_left_alone(
    client, origin, cache, repo, start_cache
):
    await client.fetch(f"{cache.url}/{repo.name}", repo.blobs)
    await cache.stop()
    packs, marker = cache.packs(), cache.directory / "FORMAT"
    marker.write_text(f"{int(marker.read_text()) + 1}\n")

    again = await start_cache(origin.url, directory=cache.directory, wait=False)

    assert await again.exit_code() != 0
    [complaint] = again.lines
    assert str(cache.directory) in complaint
    assert cache.packs() == packs != []


async def test_directory_reused_for_another_origin_serves_none_of_the_first(
    client, cache, repo, start_origin, start_cache
):
    await client.fetch(f"{cache.url}/{repo.name}", repo.blobs)
    await cache.stop()
    other = await start_origin()
    await other.add(repo.name, {"unrelated": b"public\n"})

    again = await start_cache(other.url, directory=cache.directory)

    assert "not our ref" in (await client.try_fetch(f"{again.url}/{repo.name}", repo.blobs)).error


@pytest.mark.parametrize("damage", ["deleted", "truncated", "overwritten"])
async def test_damaged_segment_is_fetched_again(client, origin, cache, repo, start_cache, damage):
    await client.fetch(f"{cache.url}/{repo.name}", repo.blobs)
    await cache.stop()
    [pack] = cache.packs()
    data = pack.read_bytes()
    pack.unlink()
    if damage != "deleted":
        pack.write_bytes(data[:500] + (bytes(8) + data[508:] if damage == "overwritten" else b""))

    again = await start_cache(origin.url, directory=cache.directory)

    # The request that finds the damage may fail, but it never gets a bad pack, and the next works.
    await client.try_fetch(f"{again.url}/{repo.name}", repo.blobs)
    await client.fetch(f"{again.url}/{repo.name}", repo.blobs)
    assert len(origin.fetches) > 1


async def test_size_is_held_by_evicting_the_least_recently_used(client, origin, start_cache):
    repo = await origin.add("repo.git", noise_files(24, 600 * KIB))
    cache = await start_cache(origin.url, "--max-size", "8MiB", *NO_WALKS)
    url = f"{cache.url}/{repo.name}"
    favourite, forgotten, *others = repo.blobs

    for oid in [favourite, forgotten, *others]:
        await client.fetch(url, [oid])
        await client.fetch(url, [favourite])
        await until(lambda: cache.disk_usage() <= 1.1 * 8 * MIB, "the directory to fit")

    assert cache.disk_usage() > 4 * MIB
    assert await cache.metric("evictions_total") > 0
    assert origin.wanted == sorted(repo.blobs)
    origin.log.clear()
    await client.fetch(url, [favourite, forgotten, others[-1]])
    assert origin.wanted == [forgotten]


async def test_lower_limit_after_a_restart_shrinks_the_directory(
    client, origin, cache, start_cache
):
    repo = await origin.add("repo.git", noise_files(6, 2 * MIB))
    for oid in repo.blobs:
        await client.fetch(f"{cache.url}/{repo.name}", [oid])
    await cache.stop()
    assert cache.disk_usage() > 12 * MIB

    again = await start_cache(origin.url, "--max-size", "8MiB", directory=cache.directory)

    await until(lambda: again.disk_usage() <= 1.1 * 8 * MIB, "the directory to fit")


async def test_eviction_does_not_break_a_running_reply(client, origin, start_cache):
    repo = await origin.add("repo.git", noise_files(11, 2 * MIB))
    cache = await start_cache(origin.url, "--max-size", "12MiB")
    url, old, new = f"{cache.url}/{repo.name}", repo.blobs[:4], repo.blobs[4:]
    for oid in old:
        await client.fetch(url, [oid])
    # More than the sockets buffer, so the last segment is still unread when its turn comes.
    slow = await client.begin(url, old)
    await slow.read_pack(1)

    for oid in new:
        await client.fetch(url, [oid])

    await cache.reaches("evictions_total", 1)
    assert await cache.metric("requests_in_flight") >= 1
    assert (await slow.finish()).objects == set(old)
    await until(lambda: cache.disk_usage() <= 1.1 * 12 * MIB, "the directory to fit")


async def test_pack_too_large_to_keep_is_served_and_evicts_nothing(client, origin, start_cache):
    files = {"small": b"small\n", "over half": noise(5 * MIB), "over all": noise(10 * MIB, 1)}
    repo = await origin.add("repo.git", files)
    cache = await start_cache(origin.url, "--max-size", "8MiB", *NO_WALKS)
    url = f"{cache.url}/{repo.name}"

    for name in ("small", "over half", "over all", "small"):
        await client.fetch(url, [repo.blob(name)])

    assert origin.wanted == sorted(repo.blobs)
    await until(lambda: cache.disk_usage() < MIB, "the big packs to be dropped")
