"""A pull negotiates as git does. An origin sends files whole once its bitmaps cover a have."""

import pytest

from tests.e2e.compare.origins import like_azure
from tests.support.cache import NO_REPACKS
from tests.support.clones import BLOBLESS, land, pack_bytes, settle, tip, troubles
from tests.support.git import checked_out
from tests.support.repos import KIB, noise

LARGE = noise(100 * KIB)
WIDE = {noise(40, n).hex(): b"" for n in range(300)}


@pytest.fixture
async def repo(git, origin):
    """With a stale branch, and 16 commits that are newer than the bitmaps."""
    repo = await origin.add("repo.git", {"old": b"old"}, WIDE, {"large": LARGE})
    await land(git, repo, {"stale": b"stale"}, "refs/heads/stale", "main~2", date=1_000_000_009)
    await git("repack", "-adb", cwd=repo.path)
    for number in range(16):
        await land(git, repo, {"small": b"%d" % number})
    return repo


@pytest.fixture
async def cache(origin, start_cache):
    return await start_cache(origin.url, command=NO_REPACKS)


@pytest.mark.parametrize("options", [["--bare"], BLOBLESS], ids=["full", "blobless"])
@pytest.mark.parametrize("way", ["v2", "v0", "through a parent"])
async def test_a_push_comes_as_deltas_in_one_trip(
    git, origin, repo, cache, start_cache, options, way
):
    if way == "v0":
        like_azure(origin)
    caches = [cache]
    if way == "through a parent":
        caches.insert(0, await start_cache(origin.url, "--parent", cache.url, command=NO_REPACKS))
    await git.clone(url := f"{caches[0].url}/repo.git", *options)
    await settle(*caches)
    new = await land(git, repo, {"large": LARGE + b"edit"})
    origin.log.clear()
    assert await tip(git, await git.clone(url, *options)) == new
    assert len(origin.fetches) == 1 and pack_bytes(origin) < 2 * KIB
    assert not await troubles(caches[0])


@pytest.mark.parametrize("behind", [1, 7, 8, 9, 20])
async def test_a_fetch_behind_the_cache_takes_one_trip(git, origin, repo, cache, url, behind):
    work = await git.clone(url, "--single-branch")
    for number in range(behind):
        await land(git, repo, {"small": b"later %d" % number})
    await git.clone(url, "--bare")
    await settle(cache)
    await land(git, repo, {"large": LARGE + b"edit"})
    origin.log.clear()
    await git("pull", cwd=work)
    assert checked_out(work)["large"] == LARGE + b"edit"
    assert len(origin.fetches) == 1 and pack_bytes(origin) < 3 * KIB


@pytest.mark.parametrize(("dropped", "trips"), [(7, 1), (9, 2)])
async def test_a_deep_force_push_takes_a_second_round(
    git, origin, repo, cache, url, dropped, trips
):
    await git.clone(url, "--bare", "--single-branch")
    await settle(cache)
    new = await land(git, repo, {"small": b"rewritten"}, parent=f"main~{dropped}")
    origin.log.clear()
    work = await git.clone(url, "--bare", "--single-branch")
    await git("fsck", cwd=work)
    assert await tip(git, work) == new and not await troubles(cache)
    assert len(origin.fetches) == trips and pack_bytes(origin) < 30 * KIB


async def test_a_push_to_a_stale_branch_takes_a_second_round(git, origin, cache):
    repo = await origin.add("other.git", {"first": b"first"})
    await land(git, repo, {"large": LARGE}, "refs/heads/stale")
    for number in range(17):
        await land(git, repo, {"small": b"%d" % number}, date=1_200_000_000)
    await git.clone(url := f"{cache.url}/other.git", "--bare")
    await settle(cache)
    new = await land(git, repo, {"small": b"new"}, "refs/heads/stale", "stale")
    origin.log.clear()
    assert await tip(git, await git.clone(url, "--bare"), "stale") == new
    assert len(origin.fetches) == 2 and pack_bytes(origin) < 2 * KIB
