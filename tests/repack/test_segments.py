"""A repack leaves each object once, and versions of a file as deltas."""

import pytest

from cacheproxy.repack.job import MERGE_AT
from cacheproxy.repack.segments import smallest_within, worth_merging
from cacheproxy.store.index import SegmentRow
from tests.support.cache import EAGER, NO_WALKS
from tests.support.clones import (
    BLOBLESS,
    history_packs,
    land,
    objects_in,
    promisor,
    repacked,
    settle,
    tip,
)
from tests.support.git import checked_out
from tests.support.repos import KIB, MIB, noise, noise_files, similar_files
from tests.support.waiting import until


def stored_bytes(cache) -> int:
    return sum(pack.stat().st_size for pack in cache.packs())


async def comes_to_hold(cache, objects: int) -> None:
    """A segment that was being read when a repack replaced it stays until the next upkeep."""

    async def holds() -> bool:
        return await cache.metric("store_objects") == objects

    await until(holds, f"the segments to hold {objects} objects")


async def test_no_object_is_stored_twice_after_thin_pulls(git, origin, repo, start_cache):
    cache = await start_cache(origin.url, command=EAGER)
    for number in range(4):
        await land(git, repo, similar_files(version=f"push {number}"))
        work = await git.clone(f"{cache.url}/repo.git", "--bare")
    await repacked(cache)
    history = history_packs(cache)[0].parents[2]
    in_history = await objects_in(git, history)
    assert len(in_history) == len(set(in_history))
    await comes_to_hold(cache, len(await objects_in(git, work)) - len(in_history))


@pytest.mark.parametrize("through_the_cache", [True, False], ids=["history", "promisor"])
async def test_treeless_checkouts_leave_each_tree_once(git, origin, start_cache, through_the_cache):
    repo = await origin.add("repo.git", {f"dir{n}/file": b"%d" % n for n in range(20)})
    cache = await start_cache(origin.url, *NO_WALKS, command=EAGER)
    url = f"{cache.url}/repo.git"
    source = (url,) if through_the_cache else (f"{origin.url}/repo.git", *promisor(url))
    for number in range(5):
        await land(git, repo, {"new": b"new %d" % number})
        work = await git.clone(*source, "--filter=tree:0", "--no-checkout")
        await settle(cache)
        await git("checkout", cwd=work)
    await repacked(cache)
    in_history = (
        await objects_in(git, history_packs(cache)[0].parents[2]) if through_the_cache else []
    )
    commits = 6 * through_the_cache
    await comes_to_hold(cache, commits + 20 + 20 + 5 + 5 - len(in_history))
    origin.log.clear()
    assert checked_out(await git.clone(*source, "--filter=tree:0"))["new"] == b"new 4"
    assert len(origin.fetches) == (not through_the_cache)


@pytest.mark.parametrize(("versions", "merged"), [(MERGE_AT - 1, False), (MERGE_AT, True)])
async def test_versions_that_came_whole_become_deltas(
    origin, client, start_cache, versions, merged
):
    files = {f"v{n}": noise(100 * KIB) + b"%d" % n for n in range(versions)}
    repo = await origin.add("repo.git", files)
    cache = await start_cache(origin.url, *NO_WALKS, command=EAGER)
    for blob in repo.blobs:
        await client.fetch(f"{cache.url}/repo.git", [blob])
    await repacked(cache)
    assert len(cache.packs()) == (1 if merged else versions)
    assert (stored_bytes(cache) < 110 * KIB) == merged
    origin.log.clear()
    assert len((await client.fetch(f"{cache.url}/repo.git", repo.blobs)).pack) < 110 * KIB
    assert not origin.fetches


async def test_a_checkout_is_copied_from_what_a_full_clone_stored(
    git, origin, client, start_cache, held_git
):
    # The older versions are the longer ones, so the origin stores the newest as deltas on them.
    repo = await origin.add("repo.git", similar_files(version="long" * 50), similar_files())
    await git("repack", "-adf", "--threads=1", cwd=repo.path)
    direct = await client.fetch(f"{origin.url}/repo.git", repo.blobs)
    cache = await start_cache(origin.url, command=EAGER, env=held_git.env)
    await git.clone(f"{cache.url}/repo.git", "--bare")
    await repacked(cache)
    held_git.release()
    held_git.hold("--git-dir")  # counted, but not held
    cached = await client.fetch(f"{cache.url}/repo.git", repo.blobs)
    assert len(cached.pack) <= 1.15 * len(direct.pack) and held_git.held == 0


async def test_recent_versions_get_better_deltas_than_the_origin_stored(git, origin, start_cache):
    versions = [{"lock": noise(200 * KIB) + b"%d" % n} for n in range(5)]
    repo = await origin.add("repo.git", *versions)
    await land(git, repo, {"lock": b"unlike the others"})
    await git("repack", "-adf", "--window=0", cwd=repo.path)
    cache = await start_cache(origin.url, command=EAGER)
    await git.clone(f"{cache.url}/repo.git", "--bare")
    await repacked(cache)
    origin.log.clear()
    work = await git.clone(f"{cache.url}/repo.git", "--bare", "--depth=50")
    assert next(work.glob("objects/pack/*.pack")).stat().st_size < 210 * KIB
    assert not origin.fetches


@pytest.mark.parametrize(("room", "has_base"), [("5MiB", True), ("3900KiB", False)])
async def test_only_a_quarter_of_the_room_is_repacked(git, origin, start_cache, room, has_base):
    repo = await origin.add("repo.git", noise_files(4, MIB // 4))
    cache = await start_cache(origin.url, "--max-size", room, command=EAGER)
    await git.clone(f"{cache.url}/repo.git", "--bare")
    await repacked(cache)
    assert (cache.packs()[0].name != "1.pack") == has_base
    origin.log.clear()
    for options in (["--bare", "--no-tags"], BLOBLESS):
        assert await tip(git, await git.clone(f"{cache.url}/repo.git", *options)) == await tip(
            git, repo.path
        )
    assert not origin.fetches


def rows(*sizes: int) -> list[SegmentRow]:
    return [SegmentRow(n, size * MIB, 0) for n, size in enumerate(sizes)]


def test_a_large_segment_is_merged_only_once_the_others_match_it():
    assert worth_merging(rows(10, 2, 2)) == rows(10, 2, 2)[1:]
    assert worth_merging(rows(9, 2, 2)) == rows(9, 2, 2)
    assert smallest_within(rows(9, 2, 2), 13 * MIB - 1) == rows(9, 2, 2)[1:]
    assert smallest_within(rows(9, 2, 2), MIB) == []
