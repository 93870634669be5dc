"""LFS objects under max_size, eviction, usage and purge."""

import asyncio
import json

import pytest

from tests.support.cache import COMMAND
from tests.support.clones import ADMIN, purge, settle
from tests.support.faults import Gate
from tests.support.git import clean_environment, run
from tests.support.lfs import (
    action_for,
    counted,
    downloads,
    get,
    is_download,
    oid_of,
    stored_files,
)
from tests.support.repos import KIB, MIB, noise, noise_files
from tests.support.waiting import until


def kept(cache) -> set[str]:
    return {oid_of(file.read_bytes()) for file in stored_files(cache)}


async def test_the_least_recently_used_goes_first_whatever_its_kind(
    origin, repo, put, start_cache, client, git
):
    contents = [noise(MIB, n) for n in range(12)]
    put(*contents)
    cache = await start_cache(origin.url, "--max-size", "8MiB")
    url = f"{cache.url}/{repo.name}"
    await origin.add("files.git", noise_files(2, 400 * KIB))
    await git.clone(f"{cache.url}/files.git", "--bare")
    await settle(cache)
    assert cache.packs()
    for content in contents:
        for each in (content, contents[0]):
            await get(client, url, each)
            await counted(cache)
        assert cache.disk_usage() <= await cache.metric("store_bytes") <= 8 * MIB
    assert kept(cache) >= {oid_of(contents[n]) for n in (0, 10, 11)}
    assert oid_of(contents[1]) not in kept(cache) and not cache.packs()
    assert len(downloads(origin)) == len(contents)
    # And Git objects push LFS objects out.
    for name in "abcd":
        await origin.add(f"{name}.git", noise_files(4, 400 * KIB, name))
        await git.clone(f"{cache.url}/{name}.git", "--bare")
        await settle(cache)
    assert len(kept(cache)) <= 2


async def test_many_small_objects_are_evicted_in_order(origin, repo, put, start_cache, client):
    contents, large = [noise(4 * KIB, n) for n in range(450)], [noise(MIB, n) for n in "abc"]
    put(*contents, *large)
    cache = await start_cache(origin.url, "--max-size", "5MiB")
    for content in (*contents, *large):
        await get(client, f"{cache.url}/{repo.name}", content)
    await counted(cache)
    left = [n for n, content in enumerate(contents) if oid_of(content) in (held := kept(cache))]
    assert 0 < len(left) < 250 and left == list(range(left[0], 450))
    assert held >= set(map(oid_of, large))


async def test_uses_outlast_a_restart(origin, repo, put, start_cache, client):
    put(*(contents := [noise(MIB, n) for n in range(4)]))
    cache = await start_cache(origin.url)
    for content in (*contents, contents[0]):
        await get(client, f"{cache.url}/{repo.name}", content)
        await counted(cache)
    await cache.stop()
    cache = await start_cache(origin.url, "--max-size", "3MiB", directory=cache.directory)
    await cache.reaches("evictions_total", 2)
    assert kept(cache) == {oid_of(contents[0]), oid_of(contents[3])}


async def test_an_object_that_is_being_read_is_not_evicted(origin, repo, put, start_cache, client):
    put(*(contents := [noise(12 * MIB, n) for n in range(4)]))
    cache = await start_cache(origin.url, "--max-size", "40MiB")
    url = f"{cache.url}/{repo.name}"
    await get(client, url, contents[0])
    await counted(cache)
    action = await action_for(client, url, contents[0])
    async with client.http.get(action["href"], headers=action["header"]) as slow:
        for content in contents[1:]:
            await get(client, url, content)
        await cache.reaches("evictions_total", 1)
        assert await slow.read() == contents[0]
    await counted(cache)
    assert oid_of(contents[0]) in kept(cache) and oid_of(contents[1]) not in kept(cache)


@pytest.mark.parametrize("is_told", [True, False], ids=["with a length", "chunked"])
@pytest.mark.parametrize("over", [0, 1])
async def test_what_is_too_large_is_served_but_not_kept(
    origin, repo, put, start_cache, client, over, is_told
):
    async def chunked(reply, line):
        reply.headers.clear()
        await line.send(reply)

    put(content := noise(4 * MIB + over))
    if not is_told:
        origin.always(chunked, is_download)
    cache = await start_cache(origin.url, "--max-size", "12MiB")
    for _ in range(2):
        await get(client, f"{cache.url}/{repo.name}", content)
        await counted(cache)
    assert (len(downloads(origin)), len(stored_files(cache))) == ((2, 0) if over else (1, 1))
    assert await cache.metric("not_cached_total", reason="too_large") == 2 * over


async def test_usage_and_purge_cover_lfs_objects(origin, repo, put, start_cache, client, git):
    def cli(*args):
        env = clean_environment(git.home) | ADMIN
        return run(*COMMAND, *args, "--cache", cache.url, cwd=git.home, env=env)

    await origin.add("other.git")
    put(content := noise(MIB))
    put(content, name="other.git")
    cache = await start_cache(origin.url, env=ADMIN)
    assert "LFS" not in (await cli("stats")).text
    for name in ("repo.git", "repo.git", "other.git"):
        await get(client, f"{cache.url}/{name}", content)
        await counted(cache)
    rows = {row["url"]: row for row in json.loads((await cli("usage", "--json")).text)}
    row = rows[f"{origin.url}/repo.git"]
    assert (row["disk_bytes"], row["objects"], row["hit_rate"]) == (MIB, 1, None)
    assert (row["lfs_hit_rate"], row["lfs_served_bytes"]) == (0.5, 2 * MIB)
    assert "50.0%" in (await cli("usage")).text
    stats = " ".join((await cli("stats")).text.split())
    assert "LFS hit rate 33.3% 33.3%" in stats and "2 LFS objects" in stats
    assert "purged 1" in (await cli("purge", "Repo")).text
    assert len(stored_files(cache)) == await cache.metric("store_lfs_objects") == 1
    for name in ("repo.git", "other.git"):
        await get(client, f"{cache.url}/{name}", content)
    assert await counted(cache) == {"miss": 3, "hit": 2}


async def test_a_download_during_a_purge_is_served_but_not_kept(origin, put, start_cache, client):
    put(content := noise(4 * MIB))
    cache = await start_cache(origin.url, env=ADMIN)
    gate = origin.intercept(Gate(after=2 * MIB), is_download)
    getting = asyncio.create_task(get(client, f"{cache.url}/repo.git", content))
    await until(lambda: list((cache.directory / "tmp").glob("*.lfs")), "its file")
    await purge(client, cache)
    gate.open()
    await getting
    await counted(cache)
    assert not stored_files(cache) and not list((cache.directory / "tmp").glob("*.lfs"))
