"""Chooses the haves for a pull. Each costs the WAN a line, and an old one can cost far more.

Once its bitmaps cover one have, an origin sends newer objects whole instead of as deltas. So, as
git does, a pull names only recent commits at first, and the rest if those are not enough.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cacheproxy.clone.scope import COMMITS
from cacheproxy.clone.walker import Walker
from cacheproxy.git.lines import hex_lines, parse_ids
from cacheproxy.git.runner import Git
from cacheproxy.store.notes import ShallowFiles

# This many of the newest commits are looked at, from the tips that were noted last.
_NEWEST, _MIN_TIPS, _TIPS_PER_HAVE = 256, 128, 8
# In case a tip was rewritten: commits this far below the newest.
_BELOW = (1, 4, 16, 64, 255)
_STILL_LISTED = 2
_BOUNDARY_HAVES = 8
# Git names this many commits in its first round.
FIRST_ROUND = 16


class Haves(NamedTuple):
    first: list[bytes]  # for a first round
    enough: list[bytes]  # for a round that must end in a pack


async def choose_haves(
    git: Git, tips: list[bytes], listed: list[bytes], limit: int, clients: Sequence[bytes] = ()
) -> Haves:
    """The newest first. `tips` are oldest first, and the origin's refs still point at `listed`.

    `clients` are the haves of the client's own first round.
    """
    if not tips:
        return Haves([], [])
    # A damaged graph could only spoil the choice.
    graph = ("-c", "core.commitGraph=true")
    command = (*graph, "rev-list", "--stdin", "--parents", f"--max-count={_NEWEST}")
    last = tips[-max(_MIN_TIPS, limit * _TIPS_PER_HAVE) :]
    lines = (await git.run(*command, stdin=hex_lines(last))).splitlines()
    parents = {commit: own for commit, *own in map(parse_ids, lines)}
    return _choose(parents, tips, set(listed), limit, clients)


async def choose_shallows(
    walker: Walker,
    deep: list[ShallowFiles],
    less_deep: ShallowFiles | None,
    whole: list[bytes],
    depth: int,
) -> tuple[list[bytes], set[bytes]]:
    """More haves, and the shallow lines that go with them, for a pull of this depth.

    An upstream takes a shallow commit to be here, and all below it not to be. So none is named that
    is a client's alone, or that lies within what a deeper tip holds.
    """
    tips, boundary = [each.tip for each in deep], {oid for each in deep for oid in each.boundary}
    if not boundary.issubset(tips):
        below = await walker.reached(tips, [], boundary, COMMITS)
        if below is not None:
            boundary &= below
            # Where it goes deeper, JGit leaves out only the files of commits that are haves.
            tips += sorted(boundary)[:_BOUNDARY_HAVES] if depth != 1 else []
    if less_deep:
        tip, deeper = less_deep.tip, [*whole, *tips]
        # Without its own boundary first, which would hide how far the deeper ones reach.
        for cut in (boundary, boundary.union(less_deep.boundary)):
            if (own := await walker.reached([tip], deeper, cut, COMMITS)) is not None:
                return [tip] * bool(own) + tips, boundary | own.intersection(less_deep.boundary)
    return tips, boundary


def _choose(
    parents: dict[bytes, list[bytes]],
    tips: list[bytes],
    listed: set[bytes],
    limit: int,
    clients: Sequence[bytes],
) -> Haves:
    """`parents` are those of the newest commits, in order. A have stands for all its ancestors."""
    newest, covered = list(parents), _parents_of(parents, parents)
    heads = [tip for tip in dict.fromkeys([*newest, *reversed(tips)]) if tip not in covered]
    # A tip that is still listed is not where a branch was before it moved.
    moved = [tip for tip in heads if tip not in listed]
    below = [newest[n] for n in _BELOW if n < len(newest)]
    enough = list(dict.fromkeys([*heads[:_STILL_LISTED], *moved[:limit], *below]))
    # Git passes over what lies below such a tip, and so gets to the branches that did move.
    passed = _ancestors(parents, listed)
    walked = [commit for commit in dict.fromkeys(newest + moved) if commit not in passed]
    first = [each for each in walked[:FIRST_ROUND] if each not in covered]
    first += newest[:FIRST_ROUND]  # for a branch that forks, or was rewritten, just below a tip
    stored = {*newest, *tips}
    first = _beside(parents, first, [have for have in clients if have in stored])
    return Haves(list(dict.fromkeys(first)), enough)


def _beside(
    parents: dict[bytes, list[bytes]], ours: list[bytes], clients: list[bytes]
) -> list[bytes]:
    """For a fetch, haves that bitmaps cover only if they cover the client's own.

    The origin takes no notice of a have that is a parent of an earlier one.
    """
    noticed = set(clients) - _parents_of(parents, clients)
    if noticed and noticed <= parents.keys():
        newest = list(parents)
        as_new = set(newest[: max(map(newest.index, noticed)) + 1])
        ours = [commit for commit in ours if commit in as_new]
    named, below = list(ours), _ancestors(parents, set(ours))
    for have in clients:
        if have not in below or have in _parents_of(parents, named):
            named.append(have)
    return named


def _parents_of(parents: dict[bytes, list[bytes]], commits: Iterable[bytes]) -> set[bytes]:
    return {parent for commit in commits for parent in parents.get(commit, ())}


def _ancestors(parents: dict[bytes, list[bytes]], commits: set[bytes]) -> set[bytes]:
    found = set[bytes]()
    for commit, own in parents.items():
        if commit in commits or commit in found:
            found.update(own)
    return found
