"""History comes through the parents, and a broken chain costs no clone."""

import asyncio
import signal
import socket

import pytest

from tests.support.clones import land, pack_bytes, settle, tip, troubles
from tests.support.faults import Gate
from tests.support.git import checked_out
from tests.support.repos import KIB, noise


async def test_two_offices_move_history_from_the_origin_once(origin, heavy, start_cache, git):
    hub = await start_cache(origin.url)
    offices = await asyncio.gather(*(start_cache(origin.url, "--parent", hub.url) for _ in "ab"))
    works = []
    for office in offices:
        works.append(await git.clone(f"{office.url}/repo.git"))
        await settle(office, hub)
        assert 600 * KIB < await office.metric("upstream_bytes_total", upstream=hub.url) < 620 * KIB
    assert len(origin.fetches) == 1
    new = {"new": noise(50 * KIB)}
    await land(git, heavy, new)
    origin.log.clear()
    await git("pull", cwd=works[0])
    await settle(*offices, hub)
    assert 50 * KIB < pack_bytes(origin) < 55 * KIB
    origin.log.clear()
    await git("pull", cwd=works[1])
    assert not origin.fetches
    assert [checked_out(work) for work in works] == [heavy.files | new] * 2
    assert not [event for cache in (*offices, hub) for event in await troubles(cache)]


async def test_a_clone_outlives_a_parent_killed_in_mid_reply(origin, heavy, start_cache, git):
    parent = await start_cache(origin.url)
    child = await start_cache(origin.url, "--parent", parent.url)
    origin.intercept(Gate(after=400 * KIB))
    clone = asyncio.create_task(git.clone(f"{child.url}/repo.git"))
    await child.reaches("upstream_bytes_total", 200 * KIB, upstream=parent.url)
    await parent.stop(signal.SIGKILL)
    assert checked_out(await clone) == heavy.files
    await settle(child)
    origin.log.clear()
    assert checked_out(await git.clone(f"{child.url}/repo.git", "--depth=1")) == heavy.files
    assert not origin.fetches


@pytest.mark.parametrize("size", [1, 2])
async def test_a_loop_of_parents_neither_deadlocks_nor_circles(
    origin, repo, start_cache, git, size
):
    with socket.create_server(("127.0.0.1", 0)) as a, socket.create_server(("127.0.0.1", 0)) as b:
        addresses = [f"127.0.0.1:{sock.getsockname()[1]}" for sock in (a, b)][:size]
    caches = await asyncio.gather(
        *(
            start_cache(origin.url, "--listen", own, "--parent", f"http://{addresses[n - 1]}")
            for n, own in enumerate(addresses)
        )
    )
    # All at once, so that each cache is busy with the very request that the other sends it.
    works = await asyncio.gather(*(git.clone(f"{cache.url}/repo.git") for cache in caches))
    await settle(*caches)
    assert len(origin.fetches) <= size
    await land(git, repo, {"new": b"new"})
    await asyncio.gather(*(git("pull", cwd=work) for work in works))
    assert [checked_out(work) for work in works] == [repo.files | {"new": b"new"}] * size
    assert len(origin.fetches) <= 3 * size


@pytest.mark.parametrize("local_commits", [0, 1500])
async def test_a_parent_sends_nothing_that_a_client_ahead_of_it_has(
    origin, repo, start_cache, git, client, local_commits
):
    hub = await start_cache(origin.url)
    office = await start_cache(origin.url, "--parent", hub.url)
    url, old = f"{office.url}/repo.git", await tip(git, repo.path)
    await land(git, repo, {"tagged": b"tagged"})
    await git("tag", "-m", "Tag", "tag", cwd=repo.path)
    await git.clone(f"{hub.url}/repo.git", "--bare")
    await settle(hub)
    await land(git, repo, {"new": b"new"})
    await git("ls-remote", url)
    # Only the newest commit, which no cache has, tells that the client has the tagged one.
    tag, new = await tip(git, repo.path, "tag"), await tip(git, repo.path)
    local = [noise(20, n).hex() for n in range(local_commits)]
    haves = [f"have {oid}" for oid in (*local, new, old)]
    assert (await client.fetch(url, [tag], extra=haves, strict=False)).objects == {tag}
