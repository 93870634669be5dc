"""Warming brings a branch's LFS objects, by the server's own warms and by the command."""

import pytest

from benchmarks.constants import with_constants
from tests.support.cache import COMMAND
from tests.support.clones import land
from tests.support.faults import answer
from tests.support.git import checked_out, clean_environment, run
from tests.support.lfs import (
    add_repository,
    batch,
    counted,
    downloads,
    is_download,
    oid_of,
    stored_files,
)
from tests.support.origin import ALICE, signed_in
from tests.support.repos import KIB, MIB, noise
from tests.warm.hooks import HOOKS, deliver, warmed

FILES = {f"art/{n}.bin": b"%d" % n for n in range(120)} | {"docs/large.bin": noise(MIB)}
WARM = ("--warm=assets", "--warm-interval=0")


@pytest.fixture
async def repo(origin):
    return await add_repository(origin, FILES)


async def test_a_warm_brings_what_is_missing(git, git_lfs, origin, repo, start_cache, client):
    origin.grant(repo.name, ALICE)
    token = {"CACHEPROXY_WARM_TOKEN": "alice-secret", "CACHEPROXY_WARM_USER": "alice"}
    cache = await start_cache(origin.url, *WARM, "--warm-lfs", env=HOOKS | token)
    await deliver(client, cache.url, "/assets")
    assert (await warmed(cache))["result"] == "ok"
    assert len(stored_files(cache)) == len(FILES)
    new = {"art/0.bin": noise(300 * KIB)}
    await land(git, repo, origin.lfs.add(repo.name, new))
    await deliver(client, cache.url, "/assets")
    assert (await warmed(cache, 2))["bytes"] > 300 * KIB
    assert checked_out(await git.clone(signed_in(f"{cache.url}/assets"))) == repo.files | new
    assert await counted(cache) == {"hit": len(FILES)}
    assert len(downloads(origin)) == len(FILES) + 1


async def test_a_warm_lets_nobody_in_and_is_off_by_default(origin, repo, start_cache, client):
    caches = [await start_cache(origin.url, *WARM, *on, env=HOOKS) for on in ([], ["--warm-lfs"])]
    for cache in caches:
        await deliver(client, cache.url, "/assets")
        await warmed(cache)
    assert [len(stored_files(cache)) for cache in caches] == [0, len(FILES)]
    await origin.stop()
    assert (await batch(client, f"{caches[1].url}/{repo.name}", [b"1"]))[0] == 502


async def test_an_object_that_the_origin_lacks_stops_no_other(origin, repo, start_cache, client):
    del origin.lfs.homes[oid_of(b"1")]
    flags = ("--warm=assets::art", "--warm-interval=0", "--warm-lfs")
    cache = await start_cache(origin.url, *flags, env=HOOKS)
    await deliver(client, cache.url, "/assets")
    assert "1 of the LFS objects did not come" in (await warmed(cache))["error"]
    assert len(stored_files(cache)) == len(FILES) - 2  # nor the one outside that directory


async def test_a_warm_does_not_evict_its_own_objects(origin, start_cache, client):
    await add_repository(origin, {f"{n}.bin": noise(MIB, n) for n in range(5)})
    cache = await start_cache(origin.url, *WARM, "--warm-lfs", "--max-size=8MiB", env=HOOKS)
    await deliver(client, cache.url, "/assets")
    assert "half of max_size" in (await warmed(cache))["error"]
    assert not downloads(origin)


@pytest.mark.parametrize("small_groups", [False, True])
async def test_the_command_brings_them_and_keeps_none(
    git, git_lfs, origin, repo, cache, tmp_path, small_groups
):
    origin.grant(repo.name, ALICE)
    await git("config", "--global", "lfs.fetchexclude", "*")
    (scratch := tmp_path / "scratch").mkdir()
    command = COMMAND
    if small_groups:
        code = "import cacheproxy.client.warm_lfs as module; module._GROUP_OBJECTS = 50"
        command = with_constants({}, code)
    words = ("warm", "--lfs", "--cache", cache.url, signed_in(f"{origin.url}/assets"))
    env = clean_environment(git.home) | {"TMPDIR": str(scratch)}
    result = await run(*command, *words, cwd=git.home, env=env)
    assert f"with {len(FILES)} LFS objects" in result.text and not list(scratch.iterdir())
    assert await counted(cache) == {"miss": len(FILES)} and len(stored_files(cache)) == len(FILES)


@pytest.mark.parametrize("fault", ["unlisted", "once", "absent"])
async def test_the_command_fails_if_the_cache_has_not_got_them(
    git, git_lfs, origin, storage, repo, cache, fault
):
    why = "does not exist on the server" if fault == "absent" else "did not come through the cache"
    if fault == "unlisted":
        origin.lfs.host = "github"
    elif fault == "once":
        origin.intercept(answer(500), is_download)
    else:
        del origin.lfs.homes[oid_of(b"1")]
    words = ("warm", "--lfs", "--cache", cache.url, f"{origin.url}/assets")
    result = await run(*COMMAND, *words, cwd=git.home, env=clean_environment(git.home), check=False)
    assert result.code == 1 and why in result.stderr
