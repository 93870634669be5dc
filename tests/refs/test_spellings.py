"""Spellings of one repository share a store. Different repositories with such names do not."""

import pytest

from tests.support.cache import with_constants
from tests.support.clones import ADMIN, land, pack_bytes, purge, settle
from tests.support.faults import answer
from tests.support.git import checked_out
from tests.support.origin import ALICE, BOB, signed_in
from tests.support.repos import KIB, noise, noise_files


def paths_fetched(origin) -> set[str]:
    return {seen.path.removesuffix("/git-upload-pack") for seen in origin.fetches}


async def twin(git, origin, repo):
    """Another repository with the same refs, under the name without .git."""
    await git("clone", "--bare", repo.path, origin.root / "repo")
    return origin.root / "repo"


@pytest.mark.parametrize(
    "names", [("repo.git", "repo"), ("repo", "repo.git"), ("repo", "Repo.git")]
)
@pytest.mark.parametrize("v0_only", [False, True])
async def test_the_second_spelling_costs_nothing(git, origin, heavy, cache, names, v0_only):
    origin.v0_only = v0_only
    (origin.root / "Repo.git").symlink_to(heavy.path)
    first, second = (f"{cache.url}/{name}" for name in names)
    await git.clone(first)
    await settle(cache)
    origin.log.clear()
    for options in ([], ["--filter=blob:none"], ["--depth=1"]):
        assert checked_out(await git.clone(second, *options)) == heavy.files
    assert not origin.fetches
    await land(git, heavy, new := {"new": noise(50 * KIB)})
    for url in (second, first):
        assert checked_out(await git.clone(url)) == heavy.files | new
        await settle(cache)
    assert pack_bytes(origin) < 55 * KIB and paths_fetched(origin) == {f"/{names[0]}"}
    assert len(list(cache.directory.glob("history/*"))) == 1


async def test_the_stored_spelling_is_found_after_a_restart(
    origin, repo, cache, client, start_cache
):
    await client.fetch(f"{cache.url}/repo", repo.blobs)
    await cache.stop()
    cache = await start_cache(origin.url, directory=cache.directory)
    origin.log.clear()
    await client.fetch(f"{cache.url}/repo.git", repo.blobs)
    assert not origin.fetches


async def test_different_repositories_never_share(git, origin, heavy, cache, client):
    other = await origin.add("repo", noise_files(2, KIB, "other"))
    for repo in (heavy, other):
        assert checked_out(await git.clone(f"{cache.url}/{repo.name}")) == repo.files
        await settle(cache)
    for repo, blobs in ((other, heavy.blobs), (heavy, other.blobs)):
        assert "not our ref" in (await client.try_fetch(f"{cache.url}/{repo.name}", blobs)).error


async def test_the_same_refs_let_nobody_in_whom_the_other_refuses(git, origin, repo, cache, client):
    await twin(git, origin, repo)
    origin.grant("repo.git", ALICE)
    origin.grant("repo", BOB)
    await land(git, repo, {"secret": b"secret"}, "refs/hidden/secret")
    secret = (await git("rev-parse", "refs/hidden/secret:secret", cwd=repo.path)).text
    await client.fetch(f"{cache.url}/repo.git", [secret], ALICE)
    assert "not our ref" in (await client.try_fetch(f"{cache.url}/repo", [secret], BOB)).error
    await client.fetch(f"{cache.url}/repo", repo.blobs, BOB)


async def test_twins_that_part_get_their_own_stores(git, origin, repo, cache):
    path = await twin(git, origin, repo)
    for name in ("repo.git", "repo"):
        await git.clone(f"{cache.url}/{name}")
        await settle(cache)
    assert paths_fetched(origin) == {"/repo.git"}
    await land(git, path, new := {"only here": b"new"})
    assert checked_out(await git.clone(f"{cache.url}/repo")) == repo.files | new
    await settle(cache)
    assert checked_out(await git.clone(f"{cache.url}/repo.git")) == repo.files
    assert len(list(cache.directory.glob("history/*"))) == 2


async def test_a_comparison_runs_out(git, origin, repo, client, start_cache):
    await twin(git, origin, repo)
    at_once = {"refs.spellings.HOLDS_FOR": 1e-9, "refs.spellings._BYTES_A_SECOND": 1e12}
    cache = await start_cache(origin.url, command=with_constants(at_once))
    for name in ("repo.git", "repo"):
        await client.fetch(f"{cache.url}/{name}", repo.blobs)
    assert paths_fetched(origin) == {"/repo.git"}
    await land(git, repo, {"later": b"later"})
    later = (await git("rev-parse", "main:later", cwd=repo.path)).text
    await client.fetch(f"{cache.url}/repo.git", [later])
    assert "not our ref" in (await client.try_fetch(f"{cache.url}/repo", [later])).error


async def test_a_warm_fills_the_store_that_clients_use(git, origin, heavy, start_cache, client):
    cache = await start_cache(origin.url, env=ADMIN)
    await git.clone(f"{cache.url}/repo")
    await settle(cache)
    await cache.stop()
    origin.log.clear()
    cache = await start_cache(origin.url, "--warm=repo.git", directory=cache.directory, env=ADMIN)
    await cache.reaches("warm_runs_total", 1, result="ok")
    assert not origin.fetches
    await purge(client, cache)
    assert not cache.packs()


@pytest.mark.parametrize(
    "fault",
    [
        answer(200, b"<html>", {"Content-Type": "text/html"}),
        answer(
            200,
            b"001e# service=git-upload-pack\n00000012ERR not found\n",
            {"Content-Type": "application/x-git-upload-pack-advertisement"},
        ),
        answer(500),
    ],
    ids=["login page", "error packet", "500"],
)
async def test_no_answer_about_a_similar_name_fails_a_clone(git, origin, repo, cache, fault):
    await git.clone(f"{cache.url}/repo.git", "--bare")
    other = await origin.add("Repo.git", noise_files(2, KIB, "other"))
    origin.grant("Repo.git", BOB)
    origin.always(fault, lambda seen: seen.path.startswith("/repo.git"))
    work = await git.clone(f"{signed_in(cache.url, 'bob', 'bob-secret')}/Repo.git")
    assert checked_out(work) == other.files


async def test_a_twin_with_a_pull_request_of_its_own_is_parted(git, origin, repo, cache):
    path = await twin(git, origin, repo)
    await git.clone(f"{cache.url}/repo.git")
    work = await git.clone(f"{cache.url}/repo")
    await land(git, path, {"request": b"request"}, "refs/pull/1/head")
    await git("fetch", "origin", "refs/pull/1/head", cwd=work)
    origin.log.clear()
    await git.clone(f"{cache.url}/repo")
    assert paths_fetched(origin) == {"/repo"}


async def test_a_want_that_neither_has_parts_nothing(git, origin, repo, cache):
    await git.clone(f"{cache.url}/repo.git")
    work = await git.clone(f"{cache.url}/repo")
    assert (await git("fetch", "origin", "1" * 40, cwd=work, check=False)).code
    origin.log.clear()
    await git.clone(f"{cache.url}/repo")
    assert not origin.fetches
