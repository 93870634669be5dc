"""What no base serves in a large history, and how it comes to have one."""

import shutil

import pytest

from tests.e2e.monorepo.steps import (
    BLOBLESS,
    all_objects,
    assert_same_clone,
    push,
    rebuilds,
    warm,
    write,
)
from tests.support.clones import pack_bytes, repacked, settle, troubles
from tests.support.repos import KIB, Repo, noise


async def wan_bytes(git, origin, cache, *options):
    origin.log.clear()
    await assert_same_clone(git, origin, cache, *options)
    await repacked(cache)
    return pack_bytes(origin)


@pytest.mark.parametrize(
    "options",
    [("--branch=old", "--single-branch"), ("--branch=old", "--depth=1"), ("--depth=150",)],
    ids=" ".join,
)
async def test_what_no_base_serves_is_still_built_here(origin, repo, start_lowered, git, options):
    cache = await start_lowered(constants={"git.runner.HEAVY": 10**6})
    url = f"{cache.url}/repo.git"
    await git("branch", "old", "main~120", cwd=repo.path)
    await warm(git, cache, url)
    origin.log.clear()
    await assert_same_clone(git, origin, cache, *options)
    assert not origin.fetches and not await troubles(cache)


@pytest.mark.parametrize("heavy", [2000, 10**6])
async def test_unshallow_and_a_size_limit(origin, repo, start_lowered, git, heavy):
    cache = await start_lowered(constants={"git.runner.HEAVY": heavy})
    await warm(git, cache, url := f"{cache.url}/repo.git")
    for options in ((), BLOBLESS):
        work = await git.clone(url, "--bare", "--depth=1", *options)
        await push(git, repo, write("a", str(options)))
        origin.log.clear()
        await git("fetch", "--unshallow", "origin", "+main:main", cwd=work)
        direct = await git.clone(f"{origin.backend}/repo.git", "--bare", *options)
        assert await all_objects(git, work) == await all_objects(git, direct)
        assert pack_bytes(origin) < 2 * KIB
        await assert_same_clone(git, origin, cache, "--depth=1")
        await settle(cache)
    origin.log.clear()
    await assert_same_clone(git, origin, cache, "--depth=1", "--filter=blob:limit=3k")
    assert not origin.fetches and not await troubles(cache)


async def test_no_client_waits_for_a_walk_of_a_large_history(
    origin, repo, cache, url, git, commands
):
    await git("branch", "old", "main~120", cwd=repo.path)
    await warm(git, cache, url)
    await troubles(cache)
    before = rebuilds(cache)
    commands.clear()
    for options in (("--branch=old", "--single-branch"), ("--filter=blob:limit=3k",)):
        await assert_same_clone(git, origin, cache, *options)
        await repacked(cache)
    assert [event["reason"] for event in await troubles(cache)] == ["too_many_objects"] * 2
    assert not commands.whole_walks() and rebuilds(cache) == before


async def test_a_force_push_leads_to_a_new_base(origin, repo, cache, url, git):
    await warm(git, cache, url)
    await git("branch", "older", "main~2", cwd=repo.path)
    for name in "ab":
        await push(git, repo, write(name, name), parents=["older" if name == "a" else "main"])
        origin.log.clear()
        await assert_same_clone(git, origin, cache)
        await repacked(cache)
    assert pack_bytes(origin) < 2 * KIB
    assert await cache.metric("not_cached_total") == 1


async def test_a_history_that_comes_again_gets_a_base_again(origin, repo, start_lowered, git):
    cache = await start_lowered(constants={"repack.schedule.REST": 10**6})
    for _ in range(2):
        await warm(git, cache, f"{cache.url}/repo.git", *BLOBLESS)
        (base,) = cache.directory.glob("history/*/cacheproxy-base.json")
        shutil.rmtree(base.parent)
        await push(git, repo, "")


async def test_a_full_clone_after_a_blobless_one_is_taken_in(origin, repo, start_lowered, git):
    cache = await start_lowered(constants={"repack.schedule.REST": 10**6})
    await warm(git, cache, url := f"{cache.url}/repo.git", *BLOBLESS)
    await warm(git, cache, url)
    await push(git, repo, write("a", "a"))
    origin.log.clear()
    await assert_same_clone(git, origin, cache)
    assert pack_bytes(origin) < 2 * KIB and not await troubles(cache)


async def test_force_pushes_skip_the_rest_between_rebuilds_once(origin, repo, start_lowered, git):
    cache = await start_lowered(constants={"repack.schedule.REST": 10**6})
    await warm(git, cache, f"{cache.url}/repo.git", *BLOBLESS)
    for back, is_cached in ((2, True), (4, False)):
        await git("branch", "-f", "older", f"main~{back}", cwd=repo.path)
        await push(git, repo, write("a", "a"), parents=["older"])
        await wan_bytes(git, origin, cache, *BLOBLESS)
        await push(git, repo, write("b", "b"))
        assert (await wan_bytes(git, origin, cache, *BLOBLESS) < 2 * KIB) == is_cached
        assert rebuilds(cache) == 2


async def test_files_that_a_new_base_lacks_are_pulled(origin, repo, cache, url, git):
    """The blobless clones bring each tip first, so a full one finds no commit missing."""
    await warm(git, cache, url)
    await git("branch", "older", "main~2", cwd=repo.path)
    await push(git, repo, write("a", "a"), parents=["older"])
    for name in "bc":
        await wan_bytes(git, origin, cache, *BLOBLESS)
        cost = await wan_bytes(git, origin, cache)
        await push(git, repo, write(name, name))
    assert cost < 2 * KIB


async def test_a_large_history_with_holes_is_completed(origin, repo, start_lowered, git):
    cache = await start_lowered(constants={"git.runner.HEAVY": 1000})
    await warm(git, cache, f"{cache.url}/repo.git", "--depth=120", *BLOBLESS)
    for name in "ab":
        await push(git, repo, write(name, name))
        await wan_bytes(git, origin, cache, "--depth=1", *BLOBLESS)
        cost = await wan_bytes(git, origin, cache, *BLOBLESS)
    assert cost < 2 * KIB and not await troubles(cache)


@pytest.mark.parametrize(("files", "is_walked"), [(20, False), (280, True)])
async def test_a_large_pull_is_not_fetched_again(origin, repo, cache, url, git, files, is_walked):
    await warm(git, cache, url, *BLOBLESS)
    await git("branch", "older", "main~2", cwd=repo.path)
    changes = "".join(write(f"many/{n}/file", str(n)) for n in range(files))
    await push(git, repo, changes, parents=["older"])
    await wan_bytes(git, origin, cache, *BLOBLESS)
    assert await cache.metric("not_cached_total") == (not is_walked)


@pytest.mark.parametrize("heavy", [500, 10**6])
async def test_a_fresh_import_gets_a_base_with_files(origin, start_lowered, git, commands, heavy):
    await git("init", "--bare", "-b", "main", path := origin.root / "repo.git")
    repo = Repo("repo.git", path, "sha1", {})
    files = "".join(write(f"d{n % 30}/e{n}/file", str(n)) for n in range(1000))
    await push(git, repo, files, parents=[])
    cache = await start_lowered(constants={"git.runner.HEAVY": heavy})
    await warm(git, cache, f"{cache.url}/repo.git")
    await push(git, repo, write("a", "a"))
    commands.clear()
    assert await wan_bytes(git, origin, cache) < 2 * KIB
    assert not commands.whole_walks() and rebuilds(cache) == 1


async def test_files_that_were_lost_come_with_the_next_full_clone(origin, repo, cache, url, git):
    await warm(git, cache, url)
    for file in cache.packs():
        file.unlink()
    costs = []
    for name in "ab":
        await push(git, repo, write(name, name))
        costs.append(await wan_bytes(git, origin, cache))
    assert costs[1] < 2 * KIB < costs[0]


async def test_very_deep_clones_walk_one_at_a_time(origin, repo, cache, url, git, commands):
    await warm(git, cache, url, *BLOBLESS)
    for depth, takes_turns in ((1000, False), (1001, True)):
        commands.clear()
        await assert_same_clone(git, origin, cache, f"--depth={depth}", *BLOBLESS)
        walk = commands.whole_walks()[0]
        assert ("packedGitLimit" in walk) == takes_turns
        await repacked(cache)


@pytest.mark.parametrize(("files", "takes_turns"), [(20, True), (280, False)])
async def test_but_not_after_a_large_pull(
    origin, repo, cache, url, git, commands, files, takes_turns
):
    await warm(git, cache, url, *BLOBLESS)
    await push(git, repo, "".join(write(f"many/{n}/file", str(n)) for n in range(files)))
    commands.clear()
    await assert_same_clone(git, origin, cache, "--depth=1001", *BLOBLESS)
    walk = next(each for each in commands.whole_walks() if "--filter=blob:none" in each)
    packing = next(each for each in commands.packings() if "--stdout" in each)
    assert ("packedGitLimit" in walk) == ("packedGitLimit" in packing) == takes_turns


@pytest.mark.parametrize(("files", "takes_turns"), [(20, True), (280, False)])
async def test_nor_does_the_walk_for_paths(
    origin, repo, cache, url, git, commands, files, takes_turns
):
    await warm(git, cache, url)
    # So many bytes that were never compared with the rest make git look for deltas.
    texts = (noise(120 * KIB // files, n).hex() for n in range(files))
    await push(git, repo, "".join(write(f"many/{n}/file", text) for n, text in enumerate(texts)))
    commands.clear()
    await assert_same_clone(git, origin, cache, "--depth=1001")
    walk = next(each for each in commands.whole_walks() if "--missing=allow-any" in each)
    assert ("packedGitLimit" in walk) == takes_turns


async def test_a_short_branch_apart_is_built_here(origin, repo, cache, url, git):
    await warm(git, cache, url)
    only = ("--branch=pages", "--single-branch")
    for parents in ([], ["pages"]):
        await push(git, repo, write(f"page-{len(parents)}", "text"), "pages", parents)
        assert await wan_bytes(git, origin, cache, *only) < 2 * KIB
    assert await wan_bytes(git, origin, cache, *only) == 0
    assert not await troubles(cache)


async def test_a_pull_that_gives_way_is_followed_by_a_forward(origin, repo, start_lowered, git):
    cache = await start_lowered(constants={"clone.build.LARGE_OBJECTS": 200})
    await push(git, repo, write("page", "text"), "pages", [])
    await warm(git, cache, url := f"{cache.url}/repo.git", "--branch=pages", "--single-branch")
    await warm(git, cache, url, *BLOBLESS)
    await warm(git, cache, url)
    await push(git, repo, write("a", "a"))
    assert await wan_bytes(git, origin, cache) < 2 * KIB and not await troubles(cache)


async def test_a_clone_with_a_size_limit_pulls_nothing_first(origin, repo, cache, url, git):
    await warm(git, cache, url)
    await push(git, repo, write("a", "a"))
    await wan_bytes(git, origin, cache, "--filter=blob:limit=3k")
    assert len(origin.fetches) == 1
