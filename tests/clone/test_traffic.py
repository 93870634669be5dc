"""What crosses the WAN: only what something needs, and only once."""

import pytest

from tests.support.clones import (
    BLOBLESS,
    history_packs,
    land,
    pack_bytes,
    promisor,
    settle,
    tip,
    troubles,
)
from tests.support.git import checked_out
from tests.support.repos import KIB, noise

KINDS = pytest.mark.parametrize(
    "options", [("--bare",), BLOBLESS, ("--bare", "--depth=1")], ids=["full", "blobless", "shallow"]
)


async def test_a_checkout_through_an_extra_promisor_pulls_no_history(origin, repo, cache, url, git):
    work = await git.clone(f"{origin.url}/repo.git", "--filter=blob:none", *promisor(url))
    assert checked_out(work) == repo.files
    assert (await cache.objects())["miss"] == len(repo.blobs)
    await settle(cache)
    assert len(origin.fetches) == 2  # the client's own clone, and the blobs
    assert not history_packs(cache)


async def test_a_first_shallow_clone_asks_for_no_more_than_its_depth(origin, cache, url, git):
    await git.clone(url, "--depth=1")
    await settle(cache)
    assert [b"deepen 1" in seen.body for seen in origin.fetches] == [True]


async def test_a_pull_request_is_fetched_only_when_asked_for(origin, repo, cache, url, git):
    asked, ignored = [
        await land(git, repo, {"patch": noise(50 * KIB, n)}, f"refs/pull/{n}/head") for n in (1, 2)
    ]
    work = await git.clone(url)
    await settle(cache)
    assert asked not in origin.wanted
    await git("fetch", "origin", "refs/pull/1/head", cwd=work)
    await settle(cache)
    assert await tip(git, work, "FETCH_HEAD") == asked
    assert ignored not in origin.wanted and pack_bytes(origin) < 70 * KIB
    assert not [seen for seen in origin.log if seen.sent > KIB and b"ls-refs" in seen.body]


@KINDS
async def test_a_first_clone_moves_once_and_the_next_only_what_is_new(
    origin, heavy, cache, git, options
):
    url = f"{cache.url}/repo.git"
    await git.clone(f"{origin.url}/repo.git", *options)
    direct = pack_bytes(origin)
    origin.log.clear()
    for _ in range(2):
        await git.clone(url, *options)
        await settle(cache)
    assert len(origin.fetches) == 1 and pack_bytes(origin) <= direct * 1.1
    new = await land(git, heavy, {"new": noise(10 * KIB)})
    origin.log.clear()
    assert await tip(git, await git.clone(url, *options)) == new
    await settle(cache)
    assert pack_bytes(origin) < (1 if options == BLOBLESS else 12) * KIB
    assert not await troubles(cache)


async def test_each_deeper_clone_moves_only_the_blobs_that_it_adds(origin, cache, git):
    await origin.add("repo.git", *({"file": noise(100 * KIB, n)} for n in range(4)))
    url = f"{cache.url}/repo.git"
    await git.clone(url, "--depth=1")
    work = await git.clone(url, "--depth=2")
    await git("fetch", "--unshallow", cwd=work)
    await git.clone(url)
    await settle(cache)
    assert 400 * KIB < pack_bytes(origin) < 410 * KIB


async def test_a_cold_cache_learns_from_an_incremental_fetch(origin, repo, cache, url, git):
    first, second = [await git.clone(f"{origin.url}/repo.git", "--filter=blob:none") for _ in "ab"]
    new = await land(git, repo, {"new": b"new"})
    for work in (first, second):
        origin.log.clear()
        await git("remote", "set-url", "origin", url, cwd=work)
        await git("fetch", cwd=work)
        assert await tip(git, work, "origin/main") == new
        await settle(cache)
    assert not origin.fetches


async def test_a_treeless_clone_after_a_push_keeps_the_history(origin, repo, cache, url, git):
    await git.clone(url, "--bare")
    await settle(cache)
    await land(git, repo, {"new": b"new"})
    origin.log.clear()
    await git.clone(url, "--bare", "--filter=tree:0")
    assert not await troubles(cache)
    assert len(origin.fetches) == 1


@pytest.mark.parametrize("tagged", ["before", "after"])
async def test_a_tag_of_a_file_keeps_the_history(origin, cache, git, tagged):
    repo = await origin.add("repo.git", {"key": b"key"})
    url, tag = f"{cache.url}/repo.git", ("tag", "-m", "Key", "key", repo.blob("key"))
    if tagged == "before":
        await git(*tag, cwd=repo.path)
    await git.clone(url, "--bare")
    await settle(cache)
    if tagged == "after":
        await git(*tag, cwd=repo.path)
    for number in range(2):
        await land(git, repo, {"new": b"%d" % number})
        assert await tip(git, await git.clone(url, "--bare"), "key^{}") == repo.blob("key")
    assert not await troubles(cache)


async def test_cutting_a_whole_clone_short_is_no_damage(origin, repo, cache, url, git):
    work = await git.clone(f"{origin.url}/repo.git")
    await git("remote", "set-url", "origin", url, cwd=work)
    await land(git, repo, {"new": b"new"})
    await git("fetch", "--shallow-since=@1050000000", cwd=work)
    assert [event for event in await troubles(cache) if event["event"] != "not_local"] == []


async def test_unshallowing_from_a_whole_history_fetches_nothing(origin, cache, url, git):
    await git.clone(url, "--bare")
    work = await git.clone(url, "--depth=2")
    await settle(cache)
    origin.log.clear()
    await git("fetch", "--unshallow", cwd=work)
    assert not origin.fetches


async def test_what_only_the_origin_can_answer_passes_through(origin, repo, cache, url, git):
    await git("tag", "old", "main~1", cwd=repo.path)
    await git.clone(url, "--bare")
    await settle(cache)
    for option, sign in [("--shallow-exclude=old", b"deepen-not"), ("--filter=tree:1", b"tree:1")]:
        origin.log.clear()
        await git.clone(url, "--bare", option)
        assert [sign in seen.body for seen in origin.fetches] == [True]


async def test_with_cache_clones_off_only_lazy_fetches_are_kept(origin, repo, start_cache, git):
    cache = await start_cache(origin.url, "--cache-clones", "false")
    for _ in range(2):
        work = await git.clone(f"{cache.url}/repo.git", "--filter=blob:none")
        assert checked_out(work) == repo.files
        await settle(cache)
    clone = {await tip(git, repo.path)}
    assert [set(seen.wants) for seen in origin.fetches] == [clone, set(repo.blobs), clone]
    assert not history_packs(cache)


async def test_metrics_count_clones_and_fetches(origin, heavy, cache, git):
    url, objects = f"{cache.url}/repo.git", 12 + 3 + 3
    await git.clone(url)
    await settle(cache)
    assert await cache.objects() == {"hit": 0, "miss": objects, "coalesced": 0}
    work = await git.clone(url)
    assert await cache.objects() == {"hit": objects, "miss": objects, "coalesced": 0}
    for source in ("upstream", "cache"):
        assert 600 * KIB < await cache.metric("served_bytes_total", source=source) < 610 * KIB
    assert 600 * KIB < await cache.metric("upstream_bytes_total") < 610 * KIB
    await land(git, heavy, {"new": b"new"})
    await git("fetch", cwd=work)
    assert await cache.objects() == {"hit": objects, "miss": objects + 3, "coalesced": 0}
    assert await cache.metric("requests_total", kind="clone", code="200") == 2
    assert await cache.metric("requests_total", kind="fetch", code="200") == 1


async def test_a_fetch_leaves_out_a_file_that_a_revert_brings_back(origin, cache, git):
    repo = await origin.add("repo.git", {"file": noise(100 * KIB)}, {"file": b"gone"})
    work = await git.clone(f"{cache.url}/repo.git")
    await settle(cache)
    await land(git, repo, {"file": noise(100 * KIB)})
    await git.clone(f"{cache.url}/repo.git", "--bare")  # or the fetch would be the origin's
    await settle(cache)
    before = await cache.metric("served_bytes_total")
    await git("pull", cwd=work)
    await settle(cache)
    assert checked_out(work) == {"file": noise(100 * KIB)}
    assert await cache.metric("served_bytes_total") - before < 2 * KIB


async def test_a_treeless_fetch_gets_its_tags_from_here(origin, repo, cache, url, git):
    await git("tag", "-m", "One", "v1", "main~1", cwd=repo.path)
    await git.clone(url, "--bare", "--filter=tree:0")
    await settle(cache)
    origin.log.clear()
    work = await git.clone(url, "--bare", "--filter=tree:0", "--single-branch")
    assert (await git("tag", cwd=work)).text == "v1" and not origin.fetches


async def test_a_small_reply_has_one_whole_copy_of_files_that_are_alike(origin, cache, git):
    repo = await origin.add("repo.git", {"first": b"first"})
    work = await git.clone(f"{cache.url}/repo.git", "-c", "fetch.unpackLimit=1")
    await settle(cache)
    # Enough of them for git to share its search out, if it has two threads.
    common = noise(4 * KIB)
    await land(git, repo, {f"file-{n}": common + b"%d" % n for n in range(230)})
    await git.clone(f"{cache.url}/repo.git", "--bare")  # or the fetch would be the origin's
    await git("fetch", cwd=work)
    assert not await troubles(cache)
    check = "--batch-check=%(objecttype) %(objectsize:disk)"
    lines = (await git("cat-file", "--batch-all-objects", check, cwd=work)).text.splitlines()
    assert sum(kind == "blob" and int(size) > 4 * KIB for kind, size in map(str.split, lines)) == 1
