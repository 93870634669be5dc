"""Clones and lazy fetches share one store, with one limit and one lifetime."""

import signal

import pytest

from tests.support.clones import (
    ADMIN,
    BLOBLESS,
    history_packs,
    land,
    pack_bytes,
    purge,
    settle,
    tip,
    troubles,
)
from tests.support.git import checked_out
from tests.support.origin import ALICE, signed_in
from tests.support.repos import KIB, MIB, noise


async def test_a_clones_blobs_and_trees_are_hits_for_lazy_fetches(
    origin, repo, cache, url, git, client
):
    await git.clone(url, "--bare")
    origin.log.clear()
    await client.fetch(url, repo.blobs)
    await client.fetch(url, [await tip(git, repo.path, "main~1^{tree}")], strict=False)
    assert not origin.fetches


async def test_lazily_fetched_blobs_are_hits_for_a_clone(origin, heavy, cache, git, client):
    url = f"{cache.url}/repo.git"
    await client.fetch(url, heavy.blobs[:-1])
    await settle(cache)
    origin.log.clear()
    assert checked_out(await git.clone(url)) == heavy.files
    assert 50 * KIB < pack_bytes(origin) < 55 * KIB


async def test_a_treeless_checkout_after_a_shallow_clone_fetches_only_commits(
    origin, repo, cache, url, git
):
    await git.clone(url, "--depth=1")
    await settle(cache)
    origin.log.clear()
    assert checked_out(await git.clone(url, "--filter=tree:0")) == repo.files
    assert origin.wanted == [await tip(git, repo.path)]


async def test_history_counts_toward_the_limit_and_is_evicted(origin, start_cache, git):
    cache = await start_cache(origin.url, "--max-size", "2MiB")
    # Long random names make the trees heavy, and no blob is ever asked for.
    for n in range(12):
        files = {noise(100, (n, file)).hex(): b"" for file in range(1500)}
        await origin.add(f"{n}.git", files)
        await git.clone(f"{cache.url}/{n}.git", *BLOBLESS)
        await settle(cache)
        assert cache.disk_usage() <= 2 * MIB
        history = await cache.metric("store_history_bytes")
        assert 150 * KIB < history <= await cache.metric("store_bytes")
    origin.log.clear()
    await git.clone(f"{cache.url}/11.git", *BLOBLESS, "--depth=1")
    assert not origin.fetches
    await git.clone(f"{cache.url}/0.git", *BLOBLESS, "--depth=1")
    assert pack_bytes(origin) > 150 * KIB


async def test_a_clone_larger_than_the_cache_still_arrives(origin, start_cache, git):
    repo = await origin.add("repo.git", {"big": noise(3 * MIB)})
    cache = await start_cache(origin.url, "--max-size", "1MiB")
    for _ in range(2):
        assert checked_out(await git.clone(f"{cache.url}/repo.git")) == repo.files
        await settle(cache)
        assert cache.disk_usage() <= MIB


async def test_a_purge_takes_history_and_kept_replies(origin, heavy, start_cache, git, client):
    cache = await start_cache(origin.url, env=ADMIN)
    await git.clone(f"{cache.url}/repo.git", "--bare")
    await settle(cache)
    assert history_packs(cache) and cache.disk_usage() > 600 * KIB
    await purge(client, cache)
    assert not history_packs(cache) and await cache.metric("store_history_bytes") == 0
    assert not list(cache.directory.rglob("*.reply"))
    origin.log.clear()
    await git.clone(f"{cache.url}/repo.git", "--bare")
    assert pack_bytes(origin) > 600 * KIB


@pytest.mark.parametrize("how", [signal.SIGTERM, signal.SIGKILL], ids=["stopped", "killed"])
async def test_history_survives_a_restart(origin, heavy, cache, start_cache, git, how):
    await git.clone(f"{cache.url}/repo.git", "--bare")
    await settle(cache)
    await cache.stop(how)
    cache = await start_cache(origin.url, directory=cache.directory)
    origin.log.clear()
    assert checked_out(await git.clone(f"{cache.url}/repo.git")) == heavy.files
    assert not origin.fetches and not await troubles(cache)


async def test_a_restart_finds_the_history_as_large_as_it_was_counted(
    origin, cache, url, start_cache, git
):
    await git.clone(url, "--bare")
    await settle(cache)
    counted = await cache.metric("store_history_bytes")
    await cache.stop()
    cache = await start_cache(origin.url, directory=cache.directory)
    assert await cache.metric("store_history_bytes") == counted > 0


async def test_history_comes_with_the_callers_credentials_which_are_not_stored(
    origin, repo, cache, url, git
):
    origin.grant("repo.git", ALICE)
    work = await git.clone(signed_in(url))
    await land(git, repo, {"new": b"new"})
    await git("pull", cwd=work)
    await settle(cache)
    assert {seen.headers["Authorization"] for seen in origin.fetches} == {ALICE["Authorization"]}
    files = [path.read_bytes() for path in cache.directory.rglob("*") if path.is_file()]
    for secret in (b"alice-secret", ALICE["Authorization"].split()[1].encode()):
        assert not any(secret in content for content in files)
    for stranger in (url, signed_in(url, "bob", "bob-secret")):
        assert (await git("clone", stranger, "denied", check=False)).code
