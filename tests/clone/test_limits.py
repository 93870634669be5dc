"""Clones that the cache cannot hold or serve must cost no more than going direct."""

from tests.support.clones import BLOBLESS, begin_clone, land, pack_bytes, settle, tip
from tests.support.repos import KIB, MIB, noise_files


async def test_a_stalled_oversized_clone_holds_up_no_other(origin, start_cache, git, client):
    repo = await origin.add("repo.git", noise_files(16, MIB))
    cache = await start_cache(origin.url, "--max-size", "6MiB")
    url = f"{cache.url}/repo.git"
    stalled = await begin_clone(client, url, await tip(git, repo.path))
    await git.clone(url, *BLOBLESS)
    stalled.hang_up()
    assert len(origin.fetches) == 2


async def test_an_oversized_fetch_does_not_cross_twice(origin, start_cache, git):
    repo = await origin.add("repo.git", {"a": b"a"})
    cache = await start_cache(origin.url, "--max-size", "10MiB")
    work = await git.clone(f"{cache.url}/repo.git", "--bare")
    await settle(cache)
    await land(git, repo, noise_files(12, MIB))
    before = await cache.metric("upstream_bytes_total")
    await git("fetch", "origin", "main:main", cwd=work)
    assert await cache.metric("upstream_bytes_total") - before < 15 * MIB


async def test_a_shallow_origin_is_no_damage(origin, cache, repo, url, git):
    (repo.path / "shallow").write_text(await tip(git, repo.path, "main~1") + "\n")
    for options, commits in ((["--depth=1"], "1"), (["--depth=5"], "2"), ([], "2"), ([], "2")):
        work = await git.clone(url, "--bare", *options)
        assert (await git("rev-list", "--count", "main", cwd=work)).text == commits
        await settle(cache)
    assert not cache.events("damaged")


async def test_fetches_into_shallow_clones_warm_the_cache(origin, cache, repo, url, git):
    works = [await git.clone(f"{origin.url}/repo.git", "--bare", "--depth=1") for _ in range(3)]
    await land(git, repo, noise_files(2, 100 * KIB))
    for work in works:
        origin.log.clear()
        await git("fetch", url, "main:main", cwd=work)
        await settle(cache)
    assert pack_bytes(origin) == 0


async def test_a_cold_shallow_treeless_clone_is_kept(origin, cache, url, git):
    for _ in range(2):
        await git.clone(url, "--depth=2", "--filter=tree:0", "--no-checkout")
        await settle(cache)
    assert len(origin.fetches) == 1
