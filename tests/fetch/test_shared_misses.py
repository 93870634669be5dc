"""Concurrent requests share each missing object, but not each other's mistakes."""

import asyncio

from tests.support.faults import Gate, answer
from tests.support.origin import ALICE, BOB
from tests.support.repos import MIB, noise
from tests.support.waiting import until

UNKNOWN = "1" * 40


async def join(client, origin, url, shared, own, headers=None) -> asyncio.Task:
    """Start a fetch and return once it waits: its own miss upstream shows it has been looked up."""
    task = asyncio.create_task(client.try_fetch(url, [*shared, own], headers))
    await until(lambda: own in origin.wanted, "the request to ask for its own miss")
    return task


async def test_overlapping_requests_want_each_object_once(client, origin, cache, repo, url):
    blobs = repo.blobs
    gate = origin.always(Gate(), when=lambda seen: seen.wants)
    tasks = [await join(client, origin, url, blobs[:n], blobs[n]) for n in range(3, 7)]
    gate.open()

    assert [fetched.error for fetched in await asyncio.gather(*tasks)] == [None] * 4
    assert origin.wanted == sorted(blobs[:7])
    assert await cache.objects() == {"hit": 0, "miss": 7, "coalesced": 4 + 5 + 6}
    assert await cache.metric("served_bytes_total", source="coalesced") > 0


async def test_crowd_of_cold_clients_costs_one_check_and_one_fetch(client, origin, repo, url):
    await asyncio.gather(*(client.fetch(url, repo.blobs) for _ in range(16)))

    assert [seen.method for seen in origin.log] == ["GET", "POST"]
    assert origin.wanted == sorted(repo.blobs)


async def test_fill_outlives_the_client_that_began_it(client, origin, cache):
    repo = await origin.add("repo.git", {"big": noise(2 * MIB)})
    url = f"{cache.url}/{repo.name}"
    gate = origin.intercept(Gate(after=MIB))
    download = await client.begin(url, repo.blobs)
    await download.read_pack(1)

    download.hang_up()
    await cache.get("/healthz")  # by its answer the server has seen the connection close
    gate.open()

    await cache.reaches("store_objects", 1)
    await client.fetch(url, repo.blobs)
    assert origin.wanted == repo.blobs


async def test_bad_id_fails_only_the_client_that_sent_it(client, origin, repo, url):
    shared = repo.blobs[:4]
    gate = origin.intercept(Gate())
    bad = await join(client, origin, url, shared, UNKNOWN)
    good = await join(client, origin, url, shared, repo.blobs[4])
    gate.open()

    assert f"not our ref {UNKNOWN}" in (await bad).error
    assert (await good).error is None


async def test_password_refused_during_a_fill_fails_only_its_owner(client, origin, repo, url):
    origin.grant(repo.name, ALICE)
    origin.grant(repo.name, BOB)
    assert (await client.info_refs(url, BOB)).status == 200
    origin.revoke(repo.name, BOB)
    gate = origin.intercept(Gate())
    bob = await join(client, origin, url, repo.blobs[:4], repo.blobs[4], BOB)
    alice = await join(client, origin, url, repo.blobs[:4], repo.blobs[5], ALICE)
    gate.open()

    assert (await bob).error
    assert (await alice).error is None


async def test_stranger_cannot_join_a_running_fill(client, origin, repo, url):
    origin.grant(repo.name, ALICE)
    gate = origin.intercept(Gate())
    alice = await join(client, origin, url, [], repo.blobs[0], ALICE)

    assert (await client.try_fetch(url, repo.blobs[:1], BOB)).status == 401
    gate.open()
    assert (await alice).error is None


async def test_hit_does_not_wait_for_another_clients_miss(client, origin, repo, url):
    await client.fetch(url, repo.blobs[:1])
    gate = origin.intercept(Gate())
    held = await join(client, origin, url, [], repo.blobs[1])

    await client.fetch(url, repo.blobs[:1])

    assert not held.done()
    gate.open()
    assert (await held).error is None


async def test_waiters_are_released_when_the_origin_fails(client, origin, repo, url):
    gate = origin.always(Gate(then=answer(500)), when=lambda seen: seen.wants)
    tasks = [await join(client, origin, url, repo.blobs[:3], own) for own in repo.blobs[3:6]]
    gate.open()

    assert all(fetched.error for fetched in await asyncio.gather(*tasks))
    origin.heal()
    await client.fetch(url, repo.blobs)


async def test_unknown_id_is_served_once_the_origin_has_it(git, client, repo, url):
    repo.files["late"] = b"late\n"
    assert "not our ref" in (await client.try_fetch(url, [repo.blob("late")])).error

    await git("hash-object", "-w", "--stdin", cwd=repo.path, stdin=repo.files["late"])

    await client.fetch(url, [repo.blob("late")])
