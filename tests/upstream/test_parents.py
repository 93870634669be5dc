"""Misses go to siblings, to parents in order, and to the origin last."""

import asyncio
import signal
import socket
from contextlib import ExitStack

import pytest

from tests.support.cache import NO_WALKS
from tests.support.faults import Gate, answer, cut, delay, rewrite
from tests.support.git import checked_out
from tests.support.origin import ALICE, is_fetch, is_info_refs
from tests.support.repos import KIB, noise_files, similar_files
from tests.support.waiting import until


def free_ports(count):
    with ExitStack() as stack:
        socks = [stack.enter_context(socket.create_server(("127.0.0.1", 0))) for _ in range(count)]
        return [sock.getsockname()[1] for sock in socks]


async def test_three_tiers_move_each_object_over_each_link_once(origin, start_cache, git, client):
    repo = await origin.add("repo.git", noise_files(12, 20 * KIB))
    hub = await start_cache(origin.url)
    region = await start_cache(origin.url, "--parent", hub.url)
    east, west = await asyncio.gather(
        *(start_cache(origin.url, "--parent", region.url) for _ in range(2))
    )
    await client.fetch(f"{east.url}/repo.git", repo.blobs[:5])
    options = ["--filter=blob:none", "-c", "remote.cache.promisor=true", "-c"]
    for office in (east, west, east):
        work = await git.clone(
            f"{origin.url}/repo.git", *options, f"remote.cache.url={office.url}/repo.git"
        )
        assert checked_out(work) == repo.files
    assert [oid for oid in origin.wanted if oid in repo.blobs] == sorted(repo.blobs)
    for cache, above in [(region, hub), (east, region), (west, region)]:
        moved = await cache.metric("upstream_bytes_total", upstream=above.url)
        assert 240 * KIB < moved < 245 * KIB


@pytest.mark.parametrize("speaks", ["v2", "old v2", "v0"])
async def test_stale_mirrors_each_give_what_they_have(
    origin, start_origin, start_cache, client, speaks
):
    parts = [noise_files(15, 100, prefix) for prefix in "abc"]
    repo = await origin.add("repo.git", *parts)
    first, second = await start_origin(), await start_origin()
    on_first = await first.add("repo.git", parts[0])
    on_second = await second.add("repo.git", *parts[:2])
    first.v0_only = speaks == "v0"
    if speaks == "old v2":
        first.always(rewrite(lambda b: b.replace(b"wait-for-done", b"wait-for-none")), is_info_refs)
    cache = await start_cache(origin.url, "--parent", first.url, "--parent", second.url)
    await client.fetch(f"{cache.url}/repo.git", repo.blobs)
    assert origin.wanted == sorted(set(repo.blobs) - set(on_second.blobs))
    assert not set(second.wanted) & set(on_first.blobs)
    assert len(first.log) <= 5 and len(second.log) <= 4


async def test_a_parent_cut_off_from_the_origin_still_gives_its_hits(
    origin, repo, start_cache, client
):
    parent = await start_cache(origin.url)
    child = await start_cache(origin.url, "--parent", parent.url)
    await client.fetch(f"{parent.url}/repo.git", repo.blobs[:6])
    origin.intercept(answer(500))
    origin.log.clear()
    await client.fetch(f"{child.url}/repo.git", repo.blobs)
    assert set(origin.wanted) == set(repo.blobs[6:])
    assert await child.metric("upstream_up", upstream=parent.url) == 1


async def test_a_parent_killed_in_mid_reply(origin, start_cache, git):
    repo = await origin.add("repo.git", noise_files(20, 50 * KIB))
    parent = await start_cache(origin.url)
    child = await start_cache(origin.url, "--parent", parent.url)
    work = await git.clone(f"{child.url}/repo.git", "--filter=blob:none", "--no-checkout")
    origin.intercept(Gate(after=500 * KIB))
    checkout = asyncio.create_task(git("checkout", "main", cwd=work))
    await child.reaches("upstream_bytes_total", 300 * KIB, upstream=parent.url)
    await parent.stop(signal.SIGKILL)
    assert "error" not in (await checkout).stderr
    assert checked_out(work) == repo.files
    assert await child.metric("upstream_up", upstream=parent.url) == 0


@pytest.mark.parametrize(
    "fault",
    [Gate, lambda: Gate(after=10), lambda: answer(503), lambda: cut(10)],
    ids=["silent", "stalled", "5xx", "cut off"],
)
async def test_a_dead_parent_is_passed_over_until_it_recovers(
    origin, repo, start_origin, start_cache, client, fault
):
    mirror = await start_origin()
    await mirror.add("repo.git")
    mirror.always(fault())
    cache = await start_cache(
        origin.url, "--parent", mirror.url, "--parent-timeout", "1", *NO_WALKS
    )
    url = f"{cache.url}/repo.git"
    for blob in repo.blobs[:3]:
        await client.fetch(url, [blob], ALICE)
    assert origin.wanted == sorted(repo.blobs[:3])
    # Probes are anonymous, so this counts what requests paid for.
    assert len([seen for seen in mirror.log if "Authorization" in seen.headers]) == 1
    mirror.heal()
    await cache.reaches("upstream_up", 1, upstream=mirror.url)
    await client.fetch(url, repo.blobs[3:4])
    assert set(mirror.wanted) & set(repo.blobs) == {repo.blobs[3]} and len(origin.wanted) == 3


async def test_queued_misses_do_not_try_a_parent_that_died_meanwhile(
    origin, repo, start_origin, start_cache, client
):
    mirror = await start_origin()
    await mirror.add("repo.git")
    mirror.always(Gate(), is_fetch)
    flags = ["--parent", mirror.url, "--parent-timeout", "1", "--upstream-concurrency", "2"]
    cache = await start_cache(origin.url, *flags)
    await asyncio.gather(*(client.fetch(f"{cache.url}/repo.git", [b]) for b in repo.blobs))
    await until(lambda: "0" * 40 in mirror.wanted, "a probe")
    assert len(set(mirror.wanted) & set(repo.blobs)) == 2
    assert await cache.metric("upstream_up", role="parent") == 0


async def test_one_callers_429_leaves_the_parent_to_the_others(origin, repo, start_cache, client):
    parent = await start_cache(origin.url)
    child = await start_cache(origin.url, "--parent", parent.url)
    await client.fetch(f"{parent.url}/repo.git", repo.blobs[:1])
    origin.intercept(answer(429, headers={"Retry-After": "600"}))
    await client.fetch(f"{child.url}/repo.git", repo.blobs[1:2], ALICE)
    await client.fetch(f"{child.url}/repo.git", repo.blobs[:1])
    assert (await parent.objects())["hit"] == 1


async def test_a_refusing_parent_comes_back(origin, repo, start_cache, client):
    address = f"127.0.0.1:{free_ports(1)[0]}"
    child = await start_cache(origin.url, "--parent", f"http://{address}")
    await client.fetch(f"{child.url}/repo.git", repo.blobs[:1])
    assert await child.metric("upstream_up", role="parent") == 0
    parent = await start_cache(origin.url, "--listen", address)
    await child.reaches("upstream_up", 1, role="parent")
    await client.fetch(f"{child.url}/repo.git", repo.blobs[1:2])
    assert (await parent.objects())["miss"] == 1


async def test_a_parent_waiting_on_a_slow_origin_is_not_dead(origin, repo, start_cache, client):
    parent = await start_cache(origin.url)
    child = await start_cache(origin.url, "--parent", parent.url)
    await client.info_refs(f"{child.url}/repo.git")
    origin.always(delay(3))
    await client.fetch(f"{child.url}/repo.git", repo.blobs)
    assert origin.wanted == sorted(repo.blobs)
    assert (await parent.objects())["miss"] == len(repo.blobs) and not child.events("passed_over")


@pytest.mark.parametrize("size", [1, 2, 3])
async def test_a_loop_neither_deadlocks_nor_circles(origin, repo, start_cache, client, size):
    addresses = [f"127.0.0.1:{port}" for port in free_ports(size)]
    caches = await asyncio.gather(
        *(
            start_cache(origin.url, "--listen", own, "--parent", f"http://{addresses[n - 1]}")
            for n, own in enumerate(addresses)
        )
    )
    await asyncio.gather(*(client.fetch(f"{c.url}/repo.git", repo.blobs[:6]) for c in caches))
    origin.log.clear()
    await client.fetch(f"{caches[0].url}/repo.git", repo.blobs[6:])
    assert set(origin.wanted) == set(repo.blobs[6:]) and len(origin.fetches) <= size
    assert sum([await c.metric("requests_total", kind="lazy_fetch") for c in caches]) <= 5 * size


async def test_a_sibling_gives_hits_only(origin, repo, start_cache, client):
    sibling = await start_cache(origin.url)
    cache = await start_cache(origin.url, "--sibling", sibling.url)
    await client.fetch(f"{sibling.url}/repo.git", repo.blobs[:4])
    await client.fetch(f"{cache.url}/repo.git", repo.blobs)
    assert origin.wanted == sorted(repo.blobs)
    assert await sibling.objects() == {"hit": 4, "miss": 4, "coalesced": 0}


async def test_a_parents_yes_does_not_stretch_revocation(origin, repo, start_cache, client):
    origin.grant("repo.git", ALICE)
    parent = await start_cache(origin.url, "--auth-ttl", "1h")
    child = await start_cache(origin.url, "--parent", parent.url, "--auth-ttl", "0")
    await client.fetch(f"{child.url}/repo.git", repo.blobs, ALICE)
    origin.revoke("repo.git", ALICE)
    assert (await client.try_fetch(f"{child.url}/repo.git", repo.blobs, ALICE)).status == 401


async def test_credentials_do_not_follow_a_parents_redirect(
    origin, repo, start_origin, start_cache, client
):
    mirror, elsewhere = await start_origin(), await start_origin()
    mirror.redirects["repo.git"] = f"{elsewhere.url}/repo.git"
    cache = await start_cache(origin.url, "--parent", mirror.url)
    await client.fetch(f"{cache.url}/repo.git", repo.blobs, ALICE)
    assert mirror.log and not elsewhere.log


async def test_a_rate_limiting_parent_is_left_alone(
    origin, repo, start_origin, start_cache, client
):
    mirror = await start_origin()
    mirror.always(answer(429, headers={"Retry-After": "600"}))
    cache = await start_cache(origin.url, "--parent", mirror.url)
    for blob in repo.blobs[:3]:
        await client.fetch(f"{cache.url}/repo.git", [blob])
    assert len(mirror.log) == 1


async def test_the_origins_retry_after_is_honoured_for_that_caller(origin, repo, url, client):
    origin.intercept(answer(429, headers={"Retry-After": "0"}))
    await client.fetch(url, repo.blobs[:1], ALICE)
    origin.intercept(answer(429, headers={"Retry-After": "600"}))
    for _ in range(3):
        assert (await client.try_fetch(url, repo.blobs[1:2], ALICE)).status == 429
    assert len(origin.fetches) == 3
    await client.fetch(url, repo.blobs[1:2])


async def test_requests_to_an_upstream_are_capped(origin, repo, start_cache, client):
    cache = await start_cache(origin.url, "--upstream-concurrency", "2")
    gate = origin.always(Gate(), lambda seen: bool(seen.wants))
    begun = await asyncio.gather(*(client.begin(f"{cache.url}/repo.git", [b]) for b in repo.blobs))
    await until(lambda: len(origin.fetches) >= 2, "two fetches")
    assert len(origin.fetches) == 2
    gate.open()
    assert [(await download.finish()).error for download in begun] == [None] * len(begun)


async def test_want_lists_are_split_until_they_fit(origin, start_cache, client):
    repo = await origin.add("repo.git", similar_files(40))
    cache = await start_cache(origin.url, "--upstream-batch", "30")
    origin.always(answer(413), lambda seen: len(seen.wants) > 10)
    await client.fetch(f"{cache.url}/repo.git", repo.blobs)
    assert max(len(seen.wants) for seen in origin.log) == 30
    answered = [oid for seen in origin.log if seen.status == 200 for oid in seen.wants]
    assert sorted(answered) == sorted(repo.blobs)
