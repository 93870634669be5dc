"""A fetch that begins no walk costs its caller nothing later."""

import time
from types import SimpleNamespace

import pytest

from cacheproxy.ahead import read_ahead, trees
from cacheproxy.ahead.walks import Step, Walk
from cacheproxy.git.diffs import Commit
from cacheproxy.protocol.objects import BLOB


async def notes():
    return SimpleNamespace(tips=lambda trees: [b"tip"])


WALKER = SimpleNamespace(notes=notes, git=SimpleNamespace(at=lambda _: None))


@pytest.mark.parametrize(("within", "looked_up"), [(60, 1), (0, 0)])
async def test_only_a_recent_one_costs_a_hit_a_look_up(monkeypatch, within, looked_up):
    asked = []

    async def find(repository, wants):
        asked.extend(wants)
        return dict.fromkeys(wants, SimpleNamespace(type=BLOB))

    monkeypatch.setattr(trees, "_STEP_WITHIN", within)
    walks = trees.TreeWalks(SimpleNamespace(store=SimpleNamespace(find=find)), None)
    walks.note_stray("caller", b"tree", missed=0)
    assert await walks.follow("caller", None, b"blob") is None
    assert len(asked) == looked_up


@pytest.mark.parametrize(
    ("missed", "pulled_at"),
    [
        (0, []),
        (1, [32, 82]),
        (trees.BYTES_TO_PULL // 4 - 1, [5, 55]),
        (trees.BYTES_TO_PULL // 4, [4, 54]),
        (trees.BYTES_TO_PULL, [3, 53]),
    ],
)
def test_commits_are_pulled_for_many_trees_or_large_ones(missed, pulled_at):
    walks = trees.TreeWalks(None, None)
    pulls = [n for n in range(1, 101) if walks.note_stray("caller", b"%d" % n, missed=missed)]
    assert pulls == pulled_at


@pytest.mark.parametrize(("miss", "pulled_at"), [(1, 32), (40, 40)])
def test_hits_count_towards_one_pull_for_a_miss(miss, pulled_at):
    walks = trees.TreeWalks(None, None)
    pulls = [n for n in range(1, 200) if walks.note_stray("caller", b"%d" % n, missed=n == miss)]
    assert pulls == [pulled_at]


@pytest.mark.parametrize(
    ("different", "missed", "pulls"),
    [(31, 1, 0), (32, 1, 1), (2, trees.BYTES_TO_PULL, 0), (3, trees.BYTES_TO_PULL, 1)],
)
def test_a_tree_counts_once_however_many_clients_fetch_it(different, missed, pulls):
    walks = trees.TreeWalks(None, None)
    due = [
        walks.note_stray("office", b"%d" % n, missed=0 if client else missed)
        for client in range(40)
        for n in range(different)
    ]
    assert sum(due) == pulls


async def test_searches_in_vain_get_short_and_rare(monkeypatch):
    searches, walks = {}, trees.TreeWalks(None, None)

    async def search(git, tips, tree, among):
        searches[int(tree)] = among

    monkeypatch.setattr(trees, "_commit_with", search)
    for n in range(1, 61):
        walks.note_stray("caller", b"%d" % n, missed=0)
        caller = walks._callers["caller"]
        await walks._begin(caller, WALKER, caller.stray)
    assert searches == {1: 50_000} | dict.fromkeys(
        [3, 5, 7, 9, 11, 13, 16, 20, 25, 31, 38, 47, 58], 1000
    )


@pytest.mark.parametrize(
    ("tree", "meanwhile", "leads_far"), [(b"older", b"other", True), (b"other", b"older", False)]
)
async def test_another_clients_fetch_during_the_search_does_not_change_the_walk(
    monkeypatch, tree, meanwhile, leads_far
):
    walks = trees.TreeWalks(None, None)

    async def search(*_):
        walks.note_stray("caller", meanwhile, missed=0)
        return b"start"

    async def commits(*_):
        return [Commit(b"start", tree, [b"parent"]), Commit(b"distant", b"far", [])]

    monkeypatch.setattr(trees, "_commit_with", search)
    monkeypatch.setattr(trees, "_commits", commits)
    caller = walks._callers["caller"] = trees._Caller()
    caller.add(trees.TreeWalk(time.monotonic(), b"newest", b"older"))
    walks.note_stray("caller", tree, missed=0)
    await walks._begin(caller, WALKER, caller.stray)
    assert bool(caller.walk_to(b"far")) == leads_far


@pytest.mark.parametrize(("runs_out", "is_older"), [("before", False), ("during", True)])
def test_a_slow_reply_still_counts_as_older(runs_out, is_older):
    walks, caller = trees.TreeWalks(None, None), trees._Caller()
    walks._callers["caller"] = caller
    caller.add(walk := trees.TreeWalk(time.monotonic(), b"newest", b"older", frozenset()))
    walk.seen -= trees._STEP_WITHIN * (runs_out == "before")
    assert caller.walk_to(b"older") is None  # as the request arrives
    walk.seen -= trees._STEP_WITHIN
    walks.note_stray("caller", b"older", missed=0)
    assert caller.stray.is_older == is_older


def test_four_walks_of_trees_outlast_any_number():
    caller = trees._Caller()
    for name in (b"A", b"B", b"C", b"D"):
        caller.add(trees.TreeWalk(time.monotonic(), name, name, window=16))
    for _ in range(10):
        caller.add(trees.TreeWalk(time.monotonic(), b"stray", b"stray"))
    assert sorted(walk.start for walk in caller.walks) == [b"A", b"B", b"C", b"D", b"stray"]


def test_and_so_do_four_of_blobs():
    def step(want, path):
        return Step([want], {path}, True, {1000 * path}, 0, {()})

    caller, index = read_ahead._Caller(), SimpleNamespace()
    for path, name in enumerate((b"A", b"B", b"C", b"D")):
        caller.walks.append(walk := Walk.begin(step(name, path), 0.0))
        walk.versions = 16
    for path in range(10, 20):
        assert not read_ahead._advance(index, caller, step(b"stray", path), 1.0)
    assert sorted(min(walk.sent) for walk in caller.walks) == [b"A", b"B", b"C", b"D", b"stray"]
