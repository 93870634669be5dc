"""While the origin is down, hits go on for those it last said yes to, and for nobody else."""

import asyncio

import pytest

from tests.support.faults import Gate, answer
from tests.support.git import checked_out
from tests.support.origin import ALICE, BOB, is_info_refs, signed_in

TTL = 0.3


@pytest.fixture
async def private(origin, repo):
    for user in (ALICE, BOB):
        origin.grant(repo.name, user)
    return repo


@pytest.mark.parametrize("outage", ["refused", "5xx"])
async def test_a_valid_and_a_revoked_user(origin, private, start_cache, git, client, outage):
    cache = await start_cache(origin.url, "--auth-ttl", TTL)
    url = f"{cache.url}/repo.git"
    work = await git.clone(signed_in(url), "--filter=blob:none", "--no-checkout")
    await client.fetch(url, private.blobs, BOB)
    origin.revoke("repo.git", BOB)
    await asyncio.sleep(TTL)
    assert (await client.try_fetch(url, private.blobs, BOB)).status == 401
    await origin.stop() if outage == "refused" else origin.always(answer(503))

    await git("checkout", "main", cwd=work)
    assert checked_out(work) == private.files
    for outsider in (BOB, {}, {"Authorization": "Bearer new"}):
        assert (await client.try_fetch(url, private.blobs, outsider)).error
    miss = await git("checkout", "main~1", cwd=work, check=False)
    assert f"the origin {origin.url} is down" in miss.stderr
    assert (await cache.get("/readyz"))[0] == 200
    assert await cache.metric("outage_grants_total") >= 2
    assert await cache.metric("upstream_up", role="origin") == 0


async def test_only_the_first_caller_waits_for_a_silent_origin(
    origin, private, start_cache, client
):
    cache = await start_cache(origin.url, "--auth-ttl", TTL)
    url = f"{cache.url}/repo.git"
    for user in (ALICE, BOB):
        await client.fetch(url, private.blobs, user)
    await asyncio.sleep(TTL)
    gate = origin.always(Gate())
    await client.fetch(url, private.blobs, ALICE)
    origin.log.clear()
    # Each wait would have asked the origin anew.
    for _ in range(5):
        await client.fetch(url, private.blobs, BOB)
    assert len(origin.log) <= 2
    origin.revoke("repo.git", ALICE)
    gate.open()
    await client.info_refs(url)
    await asyncio.sleep(TTL)
    assert (await client.try_fetch(url, private.blobs, ALICE)).status == 401


@pytest.mark.parametrize("grace", [0, 0.2])
async def test_grace_ends_and_can_be_turned_off(origin, repo, start_cache, client, grace):
    cache = await start_cache(origin.url, "--auth-ttl", TTL, "--outage-grace", grace)
    await client.fetch(f"{cache.url}/repo.git", repo.blobs)
    await origin.stop()
    await asyncio.sleep(TTL + grace)
    assert "is down" in (await client.try_fetch(f"{cache.url}/repo.git", repo.blobs)).error


@pytest.mark.parametrize("no", [answer(403), answer(404), answer(200, b"<html>Log in")])
async def test_a_refusal_is_no_outage(origin, repo, start_cache, client, no):
    cache = await start_cache(origin.url, "--auth-ttl", 0)
    url = f"{cache.url}/repo.git"
    await client.fetch(url, repo.blobs)
    origin.always(no)
    assert (await client.try_fetch(url, repo.blobs)).error
    await origin.stop()
    assert (await client.try_fetch(url, repo.blobs)).error


async def test_a_refused_ref_listing_ends_the_grace_too(origin, private, cache, url, git, client):
    work = await git.clone(signed_in(url), "--filter=blob:none")
    origin.revoke("repo.git", ALICE)
    assert (await git("fetch", cwd=work, check=False)).code
    await origin.stop()
    assert (await client.try_fetch(url, private.blobs, ALICE)).error


@pytest.mark.parametrize("status", [429, 503])
async def test_being_told_to_wait_lets_no_revoked_user_in(
    origin, private, start_cache, client, status
):
    cache = await start_cache(origin.url, "--auth-ttl", 0)
    url = f"{cache.url}/repo.git"
    await client.fetch(url, private.blobs, BOB)
    origin.revoke("repo.git", BOB)
    origin.intercept(answer(status, headers={"Retry-After": "4"}), is_info_refs)
    if status == 503:
        await client.info_refs(f"{cache.url}/other.git")
    assert (await client.try_fetch(url, private.blobs, BOB)).status == 401


async def test_a_refusal_ends_the_yes_under_every_spelling(origin, private, start_cache, client):
    origin.redirects["old"] = f"{origin.url}/repo.git"
    cache = await start_cache(origin.url, "--auth-ttl", 0)
    await client.fetch(f"{cache.url}/old", private.blobs, BOB)
    origin.revoke("repo.git", BOB)
    assert (await client.info_refs(f"{cache.url}/repo.git", BOB)).status == 401
    await origin.stop()
    assert (await client.try_fetch(f"{cache.url}/old", private.blobs, BOB)).error
