"""Read-ahead for a treeless clone, which fetches each commit's root tree as its walk gets there.

A walk is two such fetches in quick succession, for a commit and its parent, or three for ever older
commits. The root trees of the commits that follow in `git log` then go along, with their subtrees.
"""

import asyncio
import time
from collections import deque
from collections.abc import AsyncGenerator, Container, Hashable, Sequence
from contextlib import aclosing, suppress
from dataclasses import dataclass, field
from itertools import pairwise, takewhile
from pathlib import Path
from typing import NamedTuple

from cachetools import LRUCache

from cacheproxy.clone.cloning import Cloning
from cacheproxy.clone.lazy_history import LazyHistory
from cacheproxy.clone.pull import Puller
from cacheproxy.clone.walker import Walker
from cacheproxy.errors import CacheproxyError, GitFailed
from cacheproxy.fetch.lazy import LazyFetch
from cacheproxy.git.commands import object_sizes
from cacheproxy.git.diffs import Change, Commit, changes, parse_commits
from cacheproxy.git.lines import hex_lines
from cacheproxy.git.runner import Git, Priority
from cacheproxy.metrics import Metrics
from cacheproxy.protocol.objects import BLOB
from cacheproxy.store.entry import Repository
from cacheproxy.store.listing import whole_lines

_FIRST_WINDOW, _GROWTH, _MAX_WINDOW = 16, 8, 1024  # commits
# A step may lie this many commits ahead, since `git log -- PATH` passes over whole branches.
_AHEAD = 2000
# A walk's start is looked for among this many of the newest commits, or during a rest this few.
_SEARCHED, _SEARCHED_AT_REST = 50_000, 1000
# Seconds: between the steps that show a walk, within one, and after a search in vain.
_STEP_WITHIN, _PAGER_PAUSE, _REST = 10.0, 600.0, 10.0
_MAX_CALLERS, _MAX_WALKS = 256, 4
# Trees that came by id are hits, but only the history can add others. So after this many steps
# whose trees it lacks, even a hit waits for a pull.
_MAX_BARE = 8
# Commits are pulled after this many strays or missed bytes. They may be all of the repository's,
# which a short walk is not worth, and each `git fetch` makes one where there are submodules.
_STRAYS_TO_PULL, BYTES_TO_PULL = 32, 4 * 1024 * 1024
# At this stray at the earliest, and again after this many more.
_FEWEST_STRAYS, _PULL_AGAIN = 3, 50
_LOG = ("rev-list", "--stdin", "--parents", "--format=%T")


@dataclass(slots=True)
class TreeWalk:
    seen: float
    start: bytes  # a commit
    ahead: bytes  # the root trees of those that follow what is sent
    # If given, only these of them can be its second step. Any two checkouts at one address are
    # likely to be of a commit and an older one.
    parents: frozenset[bytes] | None = None
    sent: int = 1  # of the commits from the start
    window: int = 0  # until its second step
    bare: int = 0  # steps in a row whose want the history lacked
    is_held_up: bool = False  # by a commit that was absent from the history, or too large
    has_pulled: bool = False
    anchor: tuple[Path, bytes] | None = None  # a history, and the last commit that it has trees of

    def is_over(self, now: float) -> bool:
        return now - self.seen >= (_PAGER_PAUSE if self.window else _STEP_WITHIN)

    def leads_to(self, tree: bytes) -> bool:
        return tree in (self.ahead if self.window or self.parents is None else self.parents)


class _Stray(NamedTuple):
    """A tree that was fetched and was no step."""

    tree: bytes
    is_older: bool  # than one just before it


@dataclass(slots=True)
class _Caller:
    walks: list[TreeWalk] = field(default_factory=list)
    strayed: float = 0.0
    stray: _Stray | None = None  # the last
    strays: int = 0  # in quick succession, and of no known commit
    counted: deque[bytes] = field(default_factory=lambda: deque(maxlen=_STRAYS_TO_PULL))
    missed: int = 0  # bytes, in the replies to those that were misses, since the last pull
    pulls_at: int = _FEWEST_STRAYS  # at the earliest
    looks_at: int = 0  # the next stray that is looked for during a rest
    rests_until: tuple[float, list[bytes]] = (0.0, [])  # or until these are not the newest tips
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)

    def walk_to(self, tree: bytes) -> TreeWalk | None:
        """The one that gets there soonest."""
        now = time.monotonic()
        self.walks = [walk for walk in self.walks if not walk.is_over(now)]
        coming = (walk for walk in self.walks if walk.leads_to(tree))
        return min(coming, key=lambda walk: walk.ahead.find(tree), default=None)

    def add(self, walk: TreeWalk) -> None:
        """It gets a place beyond the limit, so that those under way outlast any stray fetch."""
        self.walks.sort(key=lambda each: (bool(each.window), each.seen), reverse=True)
        self.walks[_MAX_WALKS:] = [walk]
        self.forget_strays()

    def forget_strays(self) -> None:
        self.strays = self.missed = self.looks_at = 0
        self.pulls_at = _FEWEST_STRAYS
        self.counted.clear()


class TreeWalks:
    def __init__(self, cloning: Cloning, metrics: Metrics) -> None:
        self._cloning, self._metrics = cloning, metrics
        self._callers: LRUCache[Hashable, _Caller] = LRUCache(_MAX_CALLERS)

    def note_stray(self, key: Hashable, tree: bytes, *, missed: int) -> bool:
        """After a fetch for this tree alone that was no step. True if commits should be pulled.

        `missed` is the size of its reply, or 0 for a hit.
        """
        caller, now = self._callers.setdefault(key, _Caller()), time.monotonic()
        if now - caller.strayed >= _STEP_WITHIN:
            caller.forget_strays()
        # Walks that have run out during the reply count, since a wide tree's takes seconds.
        is_older = any(tree in walk.ahead for walk in caller.walks)
        caller.stray, caller.strayed = _Stray(tree, is_older), now
        if tree not in caller.counted:  # an office's clients all fetch the same few
            caller.counted.append(tree)
            caller.strays += 1
        caller.missed += missed
        # Hits alone send the origin nothing. They count after a miss, since the trees of commits
        # that the history lacks are hits for every walk but the first.
        if not caller.missed:
            return False
        is_costly = caller.strays >= _STRAYS_TO_PULL or caller.missed >= BYTES_TO_PULL
        if is_due := is_costly and caller.strays >= caller.pulls_at:
            caller.pulls_at, caller.missed = caller.strays + _PULL_AGAIN, 0
        return is_due

    async def follow(self, key: Hashable, repository: Repository, want: bytes) -> TreeWalk | None:
        """The walk that this is a step of."""
        if not (caller := self._callers.get(key)):
            return None
        walk = caller.walk_to(want)
        if time.monotonic() - caller.strayed >= _STEP_WITHIN:
            caller.stray = None
        if not walk and (caller.stray or caller.lock.locked()):
            stored = await self._cloning.store.find(repository, [want])
            if want in stored and stored[want].type == BLOB:
                return None
            async with caller.lock:  # two clients in step both belong to the walk that one begins
                await self._place_the_stray(caller, repository)
            walk = caller.walk_to(want)
        if walk:
            walk.seen = time.monotonic()
        return walk

    async def pack(
        self, fetch: LazyFetch, history: LazyHistory, repository: Repository, walk: TreeWalk
    ) -> AsyncGenerator[bytes]:
        """The want, and as much of the window as fits. A guess that fails costs only time."""
        with suppress(CacheproxyError):
            async with self._cloning.walker(repository) as walker:
                await self._add_window(fetch, history, walker, walk)
        async with aclosing(fetch.pack()) as pieces:
            async for piece in pieces:
                yield piece

    async def _place_the_stray(self, caller: _Caller, repository: Repository) -> None:
        stray, caller.stray = caller.stray, None
        if stray and self._cloning.store.histories.get(repository):
            with suppress(CacheproxyError):
                async with self._cloning.walker(repository) as walker:
                    await self._begin(caller, walker, stray)

    async def _begin(self, caller: _Caller, walker: Walker, stray: _Stray) -> None:
        tips, (until, newest) = (await walker.notes()).tips(trees=False), caller.rests_until
        rests = time.monotonic() < until and tips[-1:] == newest
        if not tips or (rests and caller.strays < caller.looks_at):
            return
        # A walk from newer commits soon gets to those here, so look again, less and less often.
        caller.looks_at = caller.strays + max(2, caller.strays // 4)
        git, searched = walker.git.at(Priority.LOOKUP), _SEARCHED_AT_REST if rests else _SEARCHED
        if not (start := await _commit_with(git, tips, stray.tree, searched)):
            if not rests:
                caller.rests_until = time.monotonic() + _REST, tips[-1:]
            return
        commits = await _commits(git, start, 0, 1 + _AHEAD)
        # A merge often has a parent's tree, and whoever asks for that again is another client.
        ahead = b"".join(commit.tree for commit in commits if commit.tree != stray.tree)
        parents = None if stray.is_older else _parents_trees(commits)
        caller.add(TreeWalk(time.monotonic(), start, ahead, parents))

    async def _add_window(
        self, fetch: LazyFetch, history: LazyHistory, walker: Walker, walk: TreeWalk
    ) -> None:
        git, want, sent = walker.git.at(Priority.LOOKUP), fetch.wants[0], walk.sent
        if not walk.bare:
            walk.window = min(walk.window * _GROWTH, _MAX_WINDOW) or _FIRST_WINDOW
        walk.bare += 1
        commits = await _commits(git, walk.start, sent, walk.window + _AHEAD)
        if not (own := next((commit for commit in commits if commit.tree == want), None)):
            return
        # What held up the last step may be a commit that the client skips, so look past those.
        at = commits.index(own)
        if skips := walk.is_held_up and at > 0:
            commits, sent, at = commits[at:], sent + at, 0
        window = [own, *(commit for commit in commits[: walk.window] if commit is not own)]
        here = await self._gather(fetch, history, walker, walk, window)
        if want not in here:
            return
        # A client that skips none will want the first absent one next, so the extras end there.
        choose = filter if skips else takewhile
        window = list(choose(lambda commit: commit.tree in here, window))
        count, trees, size = await self._fitting(git, window)
        passed = commits.index(window[count - 1]) + 1 if count > 1 else 0
        passed += passed == at  # the want too, if it comes next
        walk.bare, walk.is_held_up = 0, count == 1
        walk.sent, walk.anchor = sent + passed, (walker.history.path, window[count - 1].oid)
        walk.ahead = b"".join(commit.tree for commit in commits[passed:][:_AHEAD])
        fetch.add_trees([commit.tree for commit in window[1:count]], size)
        self._metrics.read_ahead_objects.inc(trees)
        self._metrics.read_ahead_replies.labels("trees").inc(count > 1)

    async def _gather(
        self,
        fetch: LazyFetch,
        history: LazyHistory,
        walker: Walker,
        walk: TreeWalk,
        window: Sequence[Commit],
    ) -> Container[bytes]:
        """Which of their root trees the history has, after a pull if it lacks the want."""
        here = await walker.types(commit.tree for commit in window)
        is_due = walk.has_pulled or not walk.bare % _MAX_BARE
        may_wait = history.can_pull_trees and (is_due or await fetch.has_misses())
        for _ in range((_MAX_WALKS + 1) * may_wait):  # the others' pulls may come first
            if fetch.wants[0] in here:
                break
            absent = [commit.oid for commit in window if commit.tree not in here]
            walk.has_pulled = False  # or each hit would wait for an upstream that fails
            walk.has_pulled = has_pulled = await self._pull(fetch, history, walker, walk, absent)
            here = await walker.types(commit.tree for commit in window)
            if has_pulled:
                break
        return here

    async def _pull(
        self,
        fetch: LazyFetch,
        history: LazyHistory,
        walker: Walker,
        walk: TreeWalk,
        commits: list[bytes],
    ) -> bool:
        notes = await walker.notes()
        known = [walk.anchor[1]] if walk.anchor and walk.anchor[0] == walker.history.path else []
        known = known or [*notes.shallow[-1:], *notes.whole[-1:]]

        async def pull(puller: Puller) -> None:
            await puller.trees_of_each(commits, known)
            self._metrics.read_ahead_fetched.inc(puller.objects)

        return await history.pull(walker, pull, fetch.wants, fetch.fetched)

    async def _fitting(self, git: Git, window: Sequence[Commit]) -> tuple[int, int, int]:
        """How many of them fit in a reply, and the number and stored size of the trees they add."""
        steps = [new._replace(parents=[old.oid]) for old, new in pairwise(window)]
        try:
            found = await changes(git, steps)
        except CacheproxyError:  # far too much has changed, or a subtree is absent
            few = len(window) // _GROWTH
            return await self._fitting(git, window[:few]) if few > 1 else (1, 0, 0)
        added = [
            {step.tree, *(e.oid for e in found.get(step.oid, Change()).new if e.is_tree)}
            for step in steps
        ]
        sizes = await object_sizes(git, set().union(*added))
        left, trees, stored = self._cloning.settings.read_ahead_size, 0, 0
        for count, oids in enumerate(added, 1):
            new = [size for oid in oids if (size := sizes.pop(oid, None))]
            if (left := left - sum(size.whole for size in new)) < 0:
                return count, trees, stored
            trees, stored = trees + len(new), stored + sum(size.stored for size in new)
        return len(window), trees, stored


def _parents_trees(commits: Sequence[Commit]) -> frozenset[bytes]:
    """Of the first. A parent with the same tree needs no fetch, so its parents count instead."""
    near, trees = {commits[0].oid}, set()
    for commit in commits:
        if commit.oid in near:
            if commit.tree == commits[0].tree:
                near.update(commit.parents)
            else:
                trees.add(commit.tree)
    return frozenset(trees)


async def _commits(git: Git, start: bytes, skipped: int, count: int) -> list[Commit]:
    limits = f"--skip={skipped}", f"--max-count={count}"
    return parse_commits(await git.run(*_LOG, *limits, stdin=hex_lines([start])))


async def _commit_with(git: Git, tips: list[bytes], tree: bytes, among: int) -> bytes | None:
    """The newest that has this root tree."""
    command = ("rev-list", "--stdin", "--format=%T %H", f"--max-count={among}")
    sought = tree.hex().encode() + b" "
    with suppress(GitFailed):
        listed = git.stream(*command, stdin=hex_lines(tips))
        async with aclosing(whole_lines(listed, eagerly=True)) as text:
            async for lines in text:
                if (at := lines.find(sought)) >= 0:
                    return bytes.fromhex(lines[at + len(sought) :][: 2 * len(tree)].decode())
    return None
