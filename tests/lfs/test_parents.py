"""LFS objects through siblings and parents."""

import asyncio
import signal
import socket

import aiohttp
import pytest

from benchmarks.constants import with_constants
from tests.support.faults import Gate, rewrite
from tests.support.lfs import (
    action_for,
    batch,
    counted,
    downloads,
    follow,
    get,
    is_batch,
    is_download,
    stored_files,
)
from tests.support.origin import ALICE, BOB
from tests.support.repos import MIB, noise

A, B, C = (noise(MIB, name) for name in "abc")


def at(cache) -> str:
    return f"{cache.url}/repo.git"


async def test_siblings_give_their_hits_and_the_first_parent_the_rest(
    origin, repo, put, start_cache, client
):
    put(A, B, C)
    origin.grant(repo.name, ALICE)
    # Its clients know the parent by another name.
    parent = await start_cache(origin.url, "--public-url", "http://127.0.0.1:1")
    sibling, second = await start_cache(origin.url), await start_cache(origin.url)
    await get(client, at(sibling), A, ALICE)
    await counted(sibling)
    parents = ("--parent", parent.url, "--parent", second.url, "--sibling", sibling.url)
    child = await start_cache(origin.url, *parents)
    origin.log.clear()
    _, entries = await batch(client, at(child), [A, B, C], ALICE)
    for content, entry in entries.items():
        assert await (await follow(client, entry["actions"]["download"])).read() == content
    counts = [await counted(each) for each in (child, sibling, parent, second)]
    assert counts == [{"miss": 3}, {"miss": 1, "hit": 1}, {"miss": 2}, {}]
    assert (len(downloads(origin)), sum(map(is_batch, origin.log))) == (2, 4)
    assert [len(stored_files(each)) for each in (child, parent)] == [3, 2]
    hits_only = {"Cache-Control": "only-if-cached"}
    assert (await batch(client, at(sibling), [A, B], BOB | hits_only))[0] == 401


async def test_a_parent_may_reach_storage_that_its_child_may_not(
    origin, storage, put, start_cache, client
):
    put(A)
    origin.lfs.host = "github"
    parent = await start_cache(origin.url, "--lfs-host", storage.url.removeprefix("http://"))
    child = await start_cache(origin.url, "--parent", parent.url)
    await get(client, at(child), A)
    assert await counted(parent) == await counted(child) == {"miss": 1}


@pytest.mark.parametrize("parent_is", ["dead", "without LFS caching", "without the repository"])
async def test_a_parent_of_no_use_is_passed_over(
    origin, put, start_origin, start_cache, client, parent_is
):
    put(A)
    parent = await start_cache(origin.url, "--cache-lfs", "false")
    if parent_is == "dead":
        await parent.stop()
    elif parent_is == "without the repository":
        parent = await start_origin()
    child = await start_cache(origin.url, "--parent", parent.url)
    await get(client, at(child), A)
    assert await counted(child) == {"miss": 1} and len(downloads(origin)) == 1


async def test_a_parent_that_dies_midway_breaks_no_download(origin, put, start_cache, client):
    put(A)
    parent = await start_cache(origin.url)
    child = await start_cache(origin.url, "--parent", parent.url)
    origin.intercept(Gate(after=MIB // 2), is_download)
    action = await action_for(client, at(child), A)
    async with client.http.get(action["href"], headers=action["header"]) as response:
        start = await response.content.readexactly(MIB // 2)
        await parent.stop(signal.SIGKILL)
        assert start + await response.read() == A
    assert downloads(origin)[-1].headers["Range"] == f"bytes={MIB // 2}-"
    await counted(child)
    assert len(stored_files(child)) == 1


async def test_a_plain_server_can_be_a_parent_until_it_sends_wrong_bytes(
    origin, put, start_origin, start_cache, client
):
    put(b"first", b"second")
    mirror = await start_origin()
    await mirror.add("repo.git")
    mirror.lfs.add("repo.git", {"a.bin": b"first", "b.bin": b"second"})
    mirror.grant("repo.git", ALICE)
    child = await start_cache(origin.url, "--parent", mirror.url)
    await get(client, at(child), b"first", ALICE)
    assert not downloads(origin)
    mirror.always(rewrite(bytes.upper), is_download)
    await get(client, at(child), b"second", ALICE)
    assert len(downloads(origin)) == 1
    assert await child.metric("upstream_up", role="parent") == 0


async def test_caches_that_name_each_other_do_not_wait_for_each_other(
    origin, put, start_cache, client
):
    put(A)
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    first = await start_cache(origin.url, "--parent", f"http://{address}")
    second = await start_cache(origin.url, "--parent", first.url, "--listen", address)
    async with asyncio.timeout(15):
        await asyncio.gather(get(client, at(first), A), get(client, at(second), A))
    assert len(downloads(origin)) <= 2


async def test_in_an_outage_a_miss_comes_from_a_parent(origin, put, start_cache, client):
    put(A)
    parent = await start_cache(origin.url, "--auth-ttl", 0)
    child = await start_cache(origin.url, "--parent", parent.url, "--auth-ttl", 0)
    await get(client, at(parent), A)
    await action_for(client, at(child), A)
    await counted(parent)
    await origin.stop()
    await get(client, at(child), A)
    assert await counted(parent) == {"miss": 1, "hit": 1}


async def test_one_bad_object_does_not_put_a_parent_down(origin, put, start_cache, client):
    put(A)
    parent = await start_cache(origin.url)
    child = await start_cache(origin.url, "--parent", parent.url)
    origin.always(rewrite(lambda body: body[:-1] + b"X"), is_download)
    action = await action_for(client, at(child), A)
    with pytest.raises(aiohttp.ClientPayloadError):
        await follow(client, action)
    await counted(child)
    assert await child.metric("upstream_up", role="parent") == 1 and not stored_files(child)


async def test_a_parent_that_is_alive_but_makes_no_offer_is_passed_over(
    origin, put, start_cache, client
):
    put(A)
    parent = await start_cache(origin.url)
    command = with_constants({"lfs.sources.OFFER_PATIENCE": 0.3})
    child = await start_cache(origin.url, "--parent", parent.url, command=command)
    action = await action_for(client, at(child), A)
    origin.always(Gate(), is_batch)
    assert await (await follow(client, action)).read() == A
    assert await counted(parent) == {}
