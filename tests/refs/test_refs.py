"""Refs are never stale unless the operator says so, and never shared between credentials."""

import asyncio
import time

import pytest

from tests.support.clones import ADMIN, land, purge, settle, tip
from tests.support.faults import Gate, answer, rewrite
from tests.support.git import checked_out
from tests.support.origin import ALICE, BOB, signed_in
from tests.support.waiting import sleep_until, until


def is_listing(seen) -> bool:
    return b"command=ls-refs" in seen.body


async def main_at(git, url: str) -> str:
    return (await git("ls-remote", url, "refs/heads/main")).text.split()[0]


@pytest.mark.parametrize("protocol", [2, 0], ids=["v2", "v0"])
async def test_a_fetch_sees_every_push_before_it(origin, repo, url, git, protocol):
    mirror = await git.clone(url, "--mirror", "-c", f"protocol.version={protocol}")
    work = await git.clone(url)
    await git.commit(work, {"new": b"new"})
    for target in (url, f"{origin.url}/repo.git"):
        for refspec in ("main:refs/heads/topic", "+main~2:refs/heads/topic", ":topic"):
            await git("push", target, refspec, cwd=work)
            await git("fetch", "--prune", cwd=mirror)
            refs = [(await git("show-ref", cwd=path)).text for path in (mirror, repo.path)]
            assert refs[0] == refs[1]


async def test_a_listing_begun_before_a_push_is_not_given_out_after_it(origin, repo, url, git):
    gate = origin.intercept(Gate(), is_listing)
    early = asyncio.create_task(main_at(git, url))
    await gate.reached()
    new = await land(git, repo, {"new": b"new"})
    assert await main_at(git, url) == new
    gate.open()
    assert await early != new


async def test_listings_are_not_shared_between_credentials(origin, repo, start_cache, git):
    cache = await start_cache(origin.url, "--refs-ttl", "1h", "--outage-refs", "true")
    url = f"{cache.url}/repo.git"
    alice, bob = signed_in(url), signed_in(url, "bob", "bob-secret")
    for user in (ALICE, BOB):
        origin.grant("repo.git", user)
    await git("branch", "secret", cwd=repo.path)
    origin.always(
        rewrite(lambda body: body.replace(b"heads/secret", b"heads/public")),
        lambda seen: seen.headers.get("Authorization") == BOB["Authorization"],
    )
    gate = origin.intercept(Gate(), is_listing)
    first = asyncio.create_task(git("ls-remote", alice))
    await gate.reached()
    assert "secret" not in (await git("ls-remote", bob)).text
    gate.open()
    assert "secret" in (await first).text
    assert "secret" not in (await git("ls-remote", bob)).text
    assert "secret" in (await git("ls-remote", alice)).text


async def test_a_ttl_spares_the_origin_until_a_push_comes_through(origin, repo, start_cache, git):
    cache = await start_cache(origin.url, "--refs-ttl", "1h")
    url = f"{cache.url}/repo.git"
    work = await git.clone(url)
    old = await main_at(git, url)
    origin.log.clear()
    assert await main_at(git, url) == old and not origin.log
    new = await git.commit(work, {"new": b"new"})
    await git("push", cwd=work)
    assert await main_at(git, url) == new


async def test_polling_does_not_stretch_the_ttl(origin, repo, start_cache, git):
    cache = await start_cache(origin.url, "--refs-ttl", "1")
    url = f"{cache.url}/repo.git"
    await main_at(git, url)
    listed = time.monotonic()
    new = await land(git, repo, {"new": b"new"})
    await sleep_until(listed + 0.6)
    await main_at(git, url)
    await sleep_until(listed + 1.05)
    assert await main_at(git, url) == new


async def test_an_outage_gives_no_stale_refs_by_default(origin, cache, url, git):
    await git.clone(url)
    await settle(cache)
    origin.always(answer(503))
    assert (await git("clone", url, "stale", check=False)).code


async def test_outage_refs_serve_those_who_were_here_before(origin, repo, start_cache, git, client):
    cache = await start_cache(origin.url, "--outage-refs", "true", env=ADMIN)
    url = f"{cache.url}/repo.git"
    for user in (ALICE, BOB):
        origin.grant("repo.git", user)
    await git.clone(signed_in(url))
    await settle(cache)
    await purge(client, cache, "other.git")
    new = await land(git, repo, {"new": b"new"})
    # Git finds out that it needs a password from a 401, which an origin that is down cannot give.
    alice, bob = (f"http.extraHeader=Authorization: {u['Authorization']}" for u in (ALICE, BOB))
    origin.always(answer(503))
    assert checked_out(await git.clone(url, "-c", alice)) == repo.files
    assert (await git("-c", bob, "ls-remote", url, check=False)).code
    origin.heal()

    async def fresh() -> bool:
        return await tip(git, await git.clone(url, "--bare", "-c", alice)) == new

    await until(fresh, "the origin's refs")
