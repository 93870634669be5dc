"""When a large repository is rebuilt again: after a failure, after a long one, and as it grows."""

import asyncio

import pytest

from cacheproxy.store.snapshot import BLOBS
from tests.e2e.monorepo.steps import (
    BLOBLESS,
    all_objects,
    assert_same_clone,
    blobs_at,
    push,
    rebuilds,
    warm,
    write,
)
from tests.support.clones import pack_bytes, repacked, settle, tip
from tests.support.repos import KIB
from tests.support.waiting import until
from tests.warm.hooks import HOOKS, deliver, warmed


async def test_a_failed_rebuild_is_tried_again_after_any_push(repo, start_lowered, git, commands):
    def results():
        return [e["result"] for e in cache.events("repacked") if e["kind"] == "rebuild"]

    cache = await start_lowered(constants={"repack.schedule.LARGE": 1000})
    commands.refuse("/part")  # where a repack writes its packs
    work = await git.clone(f"{cache.url}/repo.git", "--bare", *BLOBLESS)
    await until(results, "a rebuild")
    await settle(cache)
    commands.refuse(None)
    assert results() == ["failed"]
    await push(git, repo, write("a", "a"))
    await git("fetch", "origin", "+main:main", cwd=work)
    await until(lambda: results() == ["failed", "ok"], "another rebuild")


async def test_a_base_outlives_the_failure_of_its_snapshot(origin, repo, cache, url, git, commands):
    tree = (await git("rev-parse", "main^{tree}", cwd=repo.path)).text.strip()
    commands.refuse(f"--filter=blob:none {tree}")
    await warm(git, cache, url)
    await until(lambda: cache.events("not_kept"), "the snapshot to fail")
    assert not list(cache.directory.glob("history/*/snapshot-*"))
    await push(git, repo, write("a", "a"))
    origin.log.clear()
    replies = set(cache.directory.glob("tmp/*.reply"))
    await assert_same_clone(git, origin, cache)
    (top_up,) = set(cache.directory.glob("tmp/*.reply")) - replies
    assert pack_bytes(origin) < 2 * KIB and top_up.stat().st_size < 2 * KIB


async def test_the_rest_between_rebuilds_has_a_limit(repo, start_lowered, git):
    rest = {"repack.schedule.REST": 10**6, "repack.schedule._MAX_REST": 0}
    cache = await start_lowered(constants=rest)
    await warm(git, cache, url := f"{cache.url}/repo.git", *BLOBLESS)
    for back in (2, 4):
        await git("branch", "-f", "older", f"main~{back}", cwd=repo.path)
        await push(git, repo, write("a", "a"), parents=["older"])
        await warm(git, cache, url, *BLOBLESS)
    assert rebuilds(cache) == 3


@pytest.mark.parametrize("late", [0, 10])
async def test_blobs_that_come_during_a_rebuild_need_another_only_if_it_missed_some(
    repo, start_lowered, git, client, held_git, late
):
    async def fetch(blobs):
        async def are_stored():
            return await cache.metric("store_objects") >= before + len(blobs)

        before = await cache.metric("store_objects")
        await client.fetch(url, blobs)
        await until(are_stored, "the blobs to be stored")

    cache, wants = await start_lowered(env=held_git.env), await blobs_at(git, repo.path)
    held_git.hold(f"--filter=blob:none {await tip(git, repo.path)}")
    await git.clone(url := f"{cache.url}/repo.git", "--bare", *BLOBLESS)
    await until(lambda: held_git.held, "a rebuild's walk")
    await fetch(wants[late:])
    held_git.move_on_to("commit-graph")
    await until(lambda: held_git.held == 2, "the rebuild to have taken the segments")
    if late:
        await fetch(wants[:late])
    held_git.release()
    await repacked(cache)
    assert rebuilds(cache) == (2 if late else 1)
    assert list(cache.directory.glob(f"history/*/snapshot-*{BLOBS}"))


async def test_a_warm_needs_no_rebuild_after_one_that_took_its_blobs(
    repo, start_lowered, git, client, held_git
):
    async def has_all():
        return await cache.metric("store_objects") == blobs

    blobs = sum(" blob " in line for line in await all_objects(git, repo.path))
    flags = ("--warm=repo.git", "--warm-history", "--warm-interval=0")
    cache = await start_lowered(*flags, env=held_git.env | HOOKS)
    held_git.hold(f"--filter=blob:none {await tip(git, repo.path)}")
    await git.clone(f"{cache.url}/repo.git", "--bare", *BLOBLESS)
    await until(lambda: held_git.held, "a rebuild's walk")
    await deliver(client, cache.url)
    await until(has_all, "the warm's blobs")
    await asyncio.sleep(0.5)  # until it has only the rebuild to wait for
    held_git.release()
    assert (await warmed(cache))["result"] == "ok"
    await repacked(cache)
    assert rebuilds(cache) == 1
