"""Who gets an LFS object: tickets, revocation and outages."""

import asyncio
import json

import pytest

from benchmarks.constants import with_constants
from tests.support.faults import Gate, answer, delay
from tests.support.lfs import (
    action_for,
    batch,
    counted,
    downloads,
    follow,
    get,
    is_batch,
    oid_of,
)
from tests.support.origin import ALICE, BOB

A, B = b"first object", b"second object"
TTL = 0.4


@pytest.fixture
async def private(origin, repo, put):
    put(A, B)
    for reader in (ALICE, BOB):
        origin.grant(repo.name, reader)


@pytest.fixture
async def brief(origin, repo, private, start_cache):
    """The repository, through a cache whose permits run out quickly."""
    cache = await start_cache(origin.url, "--auth-ttl", TTL, "--outage-grace", "1h")
    return f"{cache.url}/{repo.name}"


async def test_a_ticket_opens_one_object_in_one_repository(origin, private, url, cache, client):
    await origin.add("other.git")
    origin.lfs.add("other.git", {"a.bin": A})
    for content in (A, B):
        await get(client, url, content, BOB)
    await get(client, f"{cache.url}/other.git", A)
    action = await action_for(client, url, A, ALICE)
    ticket, href = action["header"]["Cacheproxy-Ticket"], action["href"]
    assert ticket not in href and "Authorization" not in action["header"]
    for wrong in (
        {"href": href.replace(oid_of(A), oid_of(B))},
        {"href": href.replace("repo.git", "other.git")},
        {"href": href.replace(oid_of(A), "zz")},
        *({"header": {"Cacheproxy-Ticket": t}} for t in ("", ticket[:-1], ticket[:32], "é")),
        {"header": ALICE},
    ):
        response = await follow(client, action | wrong)
        assert response.status == 403
        assert "ticket" in json.loads(await response.read())["message"]
    assert await (await follow(client, action)).read() == A
    await cache.stop()
    assert not any(part in line for line in cache.lines for part in ticket.split("."))


async def test_a_stored_object_is_not_had_through_another_repository(
    origin, private, url, cache, client
):
    await get(client, url, A, ALICE)
    await counted(cache)
    await origin.add("public.git")
    public = f"{cache.url}/public.git"
    assert (await batch(client, public, [A]))[1][A]["error"]["code"] == 404

    def offer_anything(entry):
        del entry["error"]
        href = f"{origin.url}/public.git/info/lfs/objects/{entry['oid']}"
        entry["actions"] = {"download": {"href": href}}

    # Nor from a host that looks for an object only when it is downloaded.
    origin.lfs.edit = offer_anything
    response = await follow(client, await action_for(client, public, A))
    assert response.status == 502 and A not in await response.read()


async def test_the_origin_decides_for_each_object(origin, private, url, client):
    for content in (A, B):
        await get(client, url, content, ALICE)
    origin.lfs.withheld.add((BOB["Authorization"], oid_of(B)))
    _, entries = await batch(client, url, [A, B], BOB)
    assert "actions" in entries[A] and "actions" not in entries[B]
    assert (await batch(client, url, [A, B]))[0] == 401


@pytest.mark.parametrize("loses", ["repository", "object"])
async def test_a_revocation_ends_a_ticket_within_auth_ttl(origin, repo, brief, client, loses):
    action, kept = [await action_for(client, brief, A, each) for each in (ALICE, BOB)]
    assert (await follow(client, action)).status == 200
    if loses == "repository":
        origin.revoke(repo.name, ALICE)
    else:
        origin.lfs.withheld.add((ALICE["Authorization"], oid_of(A)))
    await asyncio.sleep(TTL)
    assert [(await follow(client, each)).status for each in (action, kept)] == [403, 200]
    # An outage does not bring it back.
    await origin.stop()
    assert (await follow(client, action)).status == 502
    assert (await batch(client, brief, [A], ALICE))[0] == 502


@pytest.mark.parametrize("constant", ["LIFETIME", "IDLE"])
async def test_a_ticket_runs_out(origin, repo, put, start_cache, client, constant):
    put(A)
    cache = await start_cache(origin.url, command=with_constants({f"lfs.tickets.{constant}": 1}))
    action = await action_for(client, f"{cache.url}/{repo.name}", A)
    assert (await follow(client, action)).status == 200
    await asyncio.sleep(1.1)
    assert (await follow(client, action)).status == 403
    await get(client, f"{cache.url}/{repo.name}", A)


async def test_the_same_batch_is_asked_once_for_each_caller(origin, private, url, client):
    for caller in (ALICE, ALICE, BOB, ALICE):
        await get(client, url, A, caller)
    asked = [seen.headers["Authorization"] for seen in origin.log if is_batch(seen)]
    assert asked == [ALICE["Authorization"], BOB["Authorization"]]


async def test_an_object_that_was_absent_is_found_right_after_its_push(put, url, client):
    assert "error" in (await batch(client, url, [A]))[1][A]
    put(A)
    await get(client, url, A)


@pytest.mark.parametrize("outage", ["refuses", "503"])
async def test_an_outage_lets_a_caller_have_what_they_were_offered(origin, brief, client, outage):
    assert (await batch(client, brief, [A]))[0] == 401
    await get(client, brief, A, ALICE)
    await get(client, brief, B, BOB)
    await asyncio.sleep(TTL)
    if outage == "refuses":
        await origin.stop()
    else:
        origin.always(answer(503))
    assert (await batch(client, brief, [A]))[0] == 401  # or git-lfs would send no password
    _, entries = await batch(client, brief, [A, B], ALICE)
    assert await (await follow(client, entries[A]["actions"]["download"])).read() == A
    assert "actions" not in entries[B] and "is down" in entries[B]["error"]["message"]
    assert len(downloads(origin)) == 2


async def test_the_grace_ends(origin, repo, private, start_cache, client):
    cache = await start_cache(origin.url, "--auth-ttl", TTL, "--outage-grace", 1.5)
    url = f"{cache.url}/{repo.name}"
    await get(client, url, A, ALICE)
    await origin.stop()
    await asyncio.sleep(TTL)
    await get(client, url, A, ALICE)
    assert await cache.metric("outage_grants_total") > 0
    await asyncio.sleep(1.5)
    assert (await batch(client, url, [A], ALICE))[0] == 502


@pytest.mark.parametrize("status", [403, 429, 501, 509, 200])
async def test_a_refusal_is_relayed_and_is_no_outage(origin, brief, client, status):
    await get(client, brief, A, ALICE)
    await asyncio.sleep(TTL)
    origin.always(answer(status, b"Not now.", {"Retry-After": "60"}), is_batch)
    body = {"operation": "download", "objects": [{"oid": oid_of(A), "size": 1}]}
    response = await client.request(
        "POST", f"{brief}/info/lfs/objects/batch", json=body, headers=ALICE
    )
    assert (response.status, await response.read()) == (status, b"Not now.")


async def test_a_refusal_of_git_ends_the_permits_too(origin, repo, brief, client):
    await get(client, brief, A, ALICE)
    origin.revoke(repo.name, ALICE)
    assert (await client.info_refs(brief.removesuffix(".git"), ALICE)).status == 401
    await origin.stop()
    assert (await batch(client, brief, [A], ALICE))[0] == 502


async def test_a_slow_origin_is_waited_for_unless_all_is_here(
    origin, repo, private, start_cache, client
):
    command = with_constants({"lfs.access.STALL": 0.2})
    cache = await start_cache(origin.url, "--auth-ttl", 0, command=command)
    url = f"{cache.url}/{repo.name}"
    await get(client, url, A, ALICE)
    await counted(cache)
    origin.always(delay(0.6), is_batch)
    for _ in range(2):  # B has no permit, and then is not stored
        _, entries = await batch(client, url, [A, B], ALICE)
        assert all("actions" in entry for entry in entries.values())
    assert await cache.metric("outage_grants_total") == 0
    origin.heal()
    origin.always(Gate())
    await get(client, url, A, ALICE)
    assert await cache.metric("outage_grants_total") > 0


@pytest.mark.parametrize("loses", ["repository", "object"])
async def test_a_late_yes_does_not_undo_a_refusal(origin, repo, brief, client, loses):
    await get(client, brief, A, BOB)
    gate = origin.intercept(Gate(), is_batch)
    late = asyncio.create_task(batch(client, brief, [A, B], ALICE))
    await gate.reached()
    if loses == "repository":
        origin.revoke(repo.name, ALICE)
    else:
        origin.lfs.withheld.add((ALICE["Authorization"], oid_of(A)))
    await batch(client, brief, [A], ALICE)
    gate.open()
    await late
    await origin.stop()
    assert (await batch(client, brief, [A], ALICE))[0] == 502


async def test_a_long_batch_is_asked_for_again_as_a_whole(origin, put, repo, start_cache, client):
    put(*(contents := [b"%d" % n for n in range(5)]))
    cache = await start_cache(origin.url, "--auth-ttl", 1.5)
    _, entries = await batch(client, f"{cache.url}/{repo.name}", contents)
    await asyncio.sleep(1.5)
    for entry in entries.values():
        assert (await follow(client, entry["actions"]["download"])).status == 200
    assert [len(json.loads(seen.body)["objects"]) for seen in origin.log if is_batch(seen)] == [
        5,
        5,
    ]


@pytest.mark.parametrize(("status", "is_kept"), [(413, True), (422, True), (403, False)])
async def test_a_fault_in_one_batch_ends_no_permit(origin, brief, client, status, is_kept):
    await get(client, brief, A, ALICE)
    origin.intercept(answer(status), is_batch)
    assert (await batch(client, brief, [B], ALICE))[0] == status
    await origin.stop()
    assert (await batch(client, brief, [A], ALICE))[0] == (200 if is_kept else 502)
