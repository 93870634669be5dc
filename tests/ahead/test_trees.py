"""A treeless clone's walks get the trees that they will want next."""

import asyncio

import pytest

from benchmarks.constants import with_constants
from cacheproxy.upstream.peers import VIA
from tests.ahead.history import COMMITS
from tests.support.clones import land, pack_bytes, promisor, settle, tip
from tests.support.faults import answer

TREELESS = ("--filter=tree:0",)
OTHERS_COME_FIRST = """
from cacheproxy.ahead.trees import TreeWalks
pull, others = TreeWalks._pull, [True] * {}
async def after_the_others(*args):
    return not (others and others.pop()) and await pull(*args)
TreeWalks._pull = after_the_others
"""


async def treeless_clone(git, cache, *options):
    work = await git.clone(f"{cache.url}/repo.git", *TREELESS, *options)
    await settle(cache)
    return work


@pytest.mark.parametrize("first", [None, "--filter=blob:none"])
async def test_a_log_of_one_path_takes_few_fetches(origin, cache, git, walk, first):
    if first:
        await git.clone(f"{cache.url}/repo.git", "--bare", first)
        await settle(cache)
    for fetches in (0 if first else 2, 0):
        work = await treeless_clone(git, cache)
        origin.log.clear()
        assert await walk(work, "log", "--format=%H", "--", "d3/f") == 2
        assert len(origin.fetches) == fetches
    assert await cache.metric("read_ahead_replies_total", walk="trees") == 4
    assert await cache.metric("served_bytes_total", source="read_ahead") > 0


@pytest.mark.parametrize("start", ["main", "main~30"])
async def test_two_walks_of_one_caller_do_not_disturb_each_other(cache, git, walk, start):
    one, other = [await treeless_clone(git, cache, "--no-checkout") for _ in range(2)]
    walks = (
        walk(work, "log", "--format=%H", tip, "--", "d3/f")
        for work, tip in ((one, "main"), (other, start))
    )
    assert max(await asyncio.gather(*walks)) < 10


@pytest.mark.parametrize(("others", "is_in_time"), [(4, True), (5, False)])
async def test_a_walk_waits_for_the_pulls_of_four_others(
    origin, start_cache, repo, git, walk, others, is_in_time
):
    command = with_constants({}, OTHERS_COME_FIRST.format(others))
    cache = await start_cache(origin.url, command=command)
    work = await treeless_clone(git, cache)
    assert (await walk(work, "log", "--format=%H", "--", "d3/f") == 2) == is_in_time


async def test_trees_that_came_by_id_do_not_keep_a_walk_from_its_extras(
    cache, repo, git, client, walk
):
    for tree in (await git("log", "--format=%T", cwd=repo.path)).text.split():
        await client.fetch(f"{cache.url}/repo.git", [tree], headers={VIA: "0" * 16}, strict=False)
    work = await treeless_clone(git, cache, "--no-checkout")
    # Two to begin, seven hits that wait for nothing, and two windows.
    assert await walk(work, "log", "--format=%H", "--", "d3/f") == 11


async def test_a_walk_gets_past_a_tree_that_the_history_lacks(origin, cache, git, walk):
    for start in ("main~1", "main"):  # a walk's first trees come by id, not into the history
        work = await treeless_clone(git, cache, "--no-checkout")
        origin.log.clear()
        assert await walk(work, "log", "--format=%H", start, "--", "d3/f") < 10
    assert len(origin.fetches) == 1  # for the tree of main


async def test_a_walk_gets_what_the_history_has_between_commits_that_it_skips(
    origin, cache, repo, git, walk
):
    for back in range(12, -1, -2):
        await git("branch", "-f", "job", f"main~{back}", cwd=repo.path)
        await git.clone(f"{cache.url}/repo.git", "--bare", "--depth=1", "--branch=job")
        await settle(cache)
    work = await treeless_clone(git, cache, "--no-checkout")
    origin.log.clear()
    fetches = [await walk(work, "ls-tree", f"main~{back}") for back in range(0, 14, 2)]
    assert fetches == [1, 1, 1, 1, 0, 0, 0]  # three to begin, as none is for a parent
    assert not origin.fetches


async def test_a_walk_gets_past_a_commit_that_is_too_large_to_add(origin, start_cache, git):
    narrow = ({"hot": b"%d" % n} for n in range(8))
    wide = ({f"wide/{name}": b"%d" % n for name in range(500)} for n in range(4))
    await origin.add("repo.git", *narrow, *wide)
    cache = await start_cache(origin.url, "--read-ahead-size=4KiB")
    work = await treeless_clone(git, cache, "--no-checkout")
    # The wide main~2 holds up the second fetch; the third brings the other seven.
    for back in (0, 1, 4):
        await git("ls-tree", f"main~{back}", cwd=work)
    assert await cache.metric("read_ahead_objects_total") == 7


async def test_a_distant_tree_in_the_history_does_not_lose_a_walk(origin, start_cache, git):
    narrow = [{"hot": b"%d" % n} for n in range(60)]
    wide = [{str(name): b"%d" % n for name in range(200)} | narrow[n] for n in range(4)]
    repo = await origin.add("repo.git", *narrow, *wide)
    await git("branch", "old", "main~55", cwd=repo.path)
    cache = await start_cache(origin.url, "--read-ahead-size=4KiB")
    await git.clone(f"{cache.url}/repo.git", "--bare", "--depth=1", "--branch=old")
    await settle(cache)
    work = await treeless_clone(git, cache, "--no-checkout")
    origin.log.clear()
    await git("log", "--", "hot", cwd=work)
    assert [len(seen.wants) for seen in origin.fetches] == [1, 1, 16, 45]


async def test_pulls_grow_though_no_extra_fits(origin, start_cache, git):
    await origin.add("repo.git", *({str(name): b"%d" % n for name in range(50)} for n in range(40)))
    cache = await start_cache(origin.url, "--read-ahead-size=1KiB")
    work = await treeless_clone(git, cache)
    origin.log.clear()
    await git("log", "--", "0", cwd=work)
    assert len(origin.fetches) == 2
    assert await cache.metric("read_ahead_objects_total") == 0


async def test_it_costs_the_wan_less_than_going_direct(origin, cache, git, walk):
    costs = []
    for work in (
        await treeless_clone(git, cache),
        await git.clone(f"{origin.url}/repo.git", *TREELESS),
    ):
        origin.log.clear()
        costs.append((await walk(work, "log", "--format=%H", "--", "d3/f"), pack_bytes(origin)))
    assert costs[1][0] == COMMITS - 1 and costs[0][1] < costs[1][1] / 2


async def test_a_blame_gets_trees_and_blobs_ahead(cache, git, walk):
    assert await walk(await treeless_clone(git, cache), "blame", "hot") < COMMITS / 2
    for kind in ("trees", "path"):
        assert await cache.metric("read_ahead_replies_total", walk=kind)


@pytest.mark.parametrize(
    ("is_promisor", "cached"), [(False, None), (True, None), (True, "main"), (True, "pages")]
)
async def test_a_fetch_that_looks_for_submodules_costs_what_it_does_direct(
    origin, cache, repo, git, is_promisor, cached
):
    await land(git, repo, {".gitmodules": b'[submodule "lib"]\npath = lib\nurl = ../lib.git\n'})
    orphan = await git("commit-tree", "-m", "Pages", "main:d0", cwd=repo.path)
    await git("branch", "pages", orphan.text, cwd=repo.path)
    if cached:
        await treeless_clone(git, cache, "--bare", "--single-branch", f"--branch={cached}")
    clones = [await git.clone(f"{origin.url}/repo.git", *TREELESS) for _ in range(2)]
    # The remote that extensions.partialClone names is asked last.
    extra = *promisor(f"{cache.url}/repo.git"), "extensions.partialClone=origin"
    for option in extra if is_promisor else [f"remote.origin.url={cache.url}/repo.git"]:
        await git("config", *option.removeprefix("-c").split("=", 1), cwd=clones[1])
    for number in range(6):
        await land(git, repo, {"new": b"%d" % number}, date=1200000000 + number)
    fetches, before = [], (await cache.objects())["miss"]
    for work in clones:
        origin.log.clear()
        await git("fetch", cwd=work)
        await settle(cache)
        fetches.append([seen.wants for seen in origin.fetches])
    assert fetches[0] == fetches[1] and len(fetches[0]) > 6
    assert (await cache.objects())["miss"] - before == 6


async def test_many_checkouts_of_one_commit_are_no_walk(origin, start_cache, repo, git):
    cache = await start_cache(origin.url, command=with_constants({"ahead.trees.BYTES_TO_PULL": 1}))
    costs = set()
    for _ in range(4):
        await git.clone(
            f"{origin.url}/repo.git", *TREELESS, "--depth=1", *promisor(f"{cache.url}/repo.git")
        )
        await settle(cache)
        costs.add(await cache.metric("upstream_bytes_total"))
    assert len(costs) == 1 and costs.pop() > 0


async def test_an_extra_promisor_gets_the_commits_first(origin, start_cache, repo, git, walk):
    lowered = with_constants({"ahead.trees.BYTES_TO_PULL": 2000})
    cache = await start_cache(origin.url, command=lowered)
    work = await git.clone(f"{origin.url}/repo.git", *TREELESS, *promisor(f"{cache.url}/repo.git"))
    assert await walk(work, "log", "--format=%H", "--", "d3/f") < COMMITS / 3


@pytest.mark.parametrize(
    ("filter_", "newer", "most"), [("blob:none", 2, 6), ("blob:none", 5, 10), ("tree:0", 16, 23)]
)
async def test_a_walk_from_newer_commits_gets_extras_below_them(
    origin, cache, repo, git, walk, filter_, newer, most
):
    await git.clone(f"{cache.url}/repo.git", "--bare", f"--filter={filter_}")
    await settle(cache)
    for number in range(newer):
        pushed = await land(git, repo, {"new": b"%d" % number})
    work = await git.clone(f"{origin.url}/repo.git", *TREELESS, *promisor(f"{cache.url}/repo.git"))
    origin.log.clear()
    assert await walk(work, "log", "--format=%H", "--", "d3/f") <= most
    assert pushed not in origin.wanted


async def test_small_pushes_do_not_leave_the_history_ever_further_behind(
    origin, cache, repo, git, walk
):
    await git.clone(f"{cache.url}/repo.git", "--bare", "--filter=blob:none")
    for turn, pushes in enumerate((17, 17, 0)):
        await settle(cache)
        for number in range(pushes):
            await land(git, repo, {"new": b"%d %d" % (turn, number)})
        work = await git.clone(
            f"{origin.url}/repo.git", *TREELESS, *promisor(f"{cache.url}/repo.git")
        )
        fetches = await walk(work, "log", "--format=%H", "--", "d3/f")
    assert fetches < 17


async def test_one_old_tree_gets_no_extras(cache, repo, git):
    work = await treeless_clone(git, cache, "--no-checkout")
    await git("ls-tree", "-r", "main~30", cwd=work)
    await git("ls-tree", "-r", "main~3", cwd=work)
    assert await cache.metric("read_ahead_objects_total") == 0


@pytest.mark.parametrize(
    ("backs", "is_walk"),
    [
        ((0, 1), True),
        ((0, 2), False),
        ((0, 30, 30, 0), False),
        ((0, 30, 10), False),
        ((0, 10, 30), True),
    ],
)
async def test_checkouts_at_one_address_are_a_walk_only_by_a_parent_or_at_the_third(
    origin, cache, repo, git, backs, is_walk
):
    clones = [await treeless_clone(git, cache, "--no-checkout") for _ in backs]
    origin.log.clear()
    for work, back in zip(clones, backs, strict=True):
        await git("checkout", "--detach", f"main~{back}", cwd=work)
    assert bool(await cache.metric("read_ahead_replies_total", walk="trees")) == is_walk
    commits = (await git("rev-list", "main", cwd=repo.path)).text.split()
    others = set(commits) - {commits[back] for back in backs}
    assert bool(others & set(origin.wanted)) == is_walk


@pytest.mark.parametrize(
    ("clones", "then", "is_walk"), [(1, "main^2^", True), (1, "main^", True), (3, "main~9", False)]
)
async def test_a_merge_with_its_branchs_tree_leads_on_to_other_trees_alone(
    cache, repo, git, clones, then, is_walk
):
    parents = "-p", "main~5", "-p", "main"
    merge = await git("commit-tree", "-m", "Merge", *parents, "main^{tree}", cwd=repo.path)
    await git("update-ref", "refs/heads/main", merge.text, cwd=repo.path)
    for _ in range(clones):
        work = await treeless_clone(git, cache)
    await git("ls-tree", then, cwd=work)
    assert await cache.metric("read_ahead_replies_total", walk="trees") == is_walk


async def test_extras_fit_read_ahead_size(origin, start_cache, repo, git):
    cache = await start_cache(origin.url, "--read-ahead-size=1KiB")
    work = await treeless_clone(git, cache)
    await git("ls-tree", "-r", "main~1", cwd=work)
    await git("ls-tree", "-r", "main~2", cwd=work)
    root = int((await git("cat-file", "-s", "main~3^{tree}", cwd=repo.path)).text)
    assert 0 < await cache.metric("read_ahead_objects_total") <= 2 * (1024 // root)


async def test_a_refused_guess_costs_only_time(origin, cache, repo, git, walk):
    work, head = await treeless_clone(git, cache), await tip(git, repo.path)
    origin.always(answer(400), lambda seen: len(seen.wants) > 1 and head not in seen.wants)
    assert await walk(work, "log", "--format=%H", "main~6..", "--", "d3/f") == 6
