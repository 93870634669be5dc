"""Chooses the haves for a pull. Each costs the WAN a line, and an old one can cost far more.

Once its bitmaps cover one have, an origin sends newer objects whole instead of as deltas. So, as
git does, a pull names only recent commits at first, and the rest if those are not enough.
"""

from collections.abc import Sequence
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
# So many of the newest are all named, for a branch that forks, or was rewritten, just below a tip.
_IN_A_ROW = 8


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
    return _choose([parse_ids(line) for line in lines], tips, set(listed), limit, clients)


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
    commits: list[list[bytes]],
    tips: list[bytes],
    listed: set[bytes],
    limit: int,
    clients: Sequence[bytes],
) -> Haves:
    """`commits` have their parents after them. A have stands for all its ancestors."""
    covered = {parent for _, *parents in commits for parent in parents}
    newest = [commit for commit, *_ in commits]
    heads = [tip for tip in dict.fromkeys([*newest, *reversed(tips)]) if tip not in covered]
    # A tip that is still listed is not where a branch was before it moved.
    moved = [tip for tip in heads if tip not in listed]
    below = [newest[n] for n in _BELOW if n < len(newest)]
    enough = list(dict.fromkeys([*heads[:_STILL_LISTED], *moved[:limit], *below]))
    # Git passes over what lies below such a tip, and so gets to the branches that did move.
    passed = _ancestors(commits, listed)
    walked = [commit for commit in dict.fromkeys(newest + moved) if commit not in passed]
    first = newest[:_IN_A_ROW] + [each for each in walked[:FIRST_ROUND] if each not in covered]
    unnamed = {*newest, *tips} - _ancestors(commits, set(first))
    return Haves(list(dict.fromkeys([*first, *filter(unnamed.__contains__, clients)])), enough)


def _ancestors(commits: list[list[bytes]], of: set[bytes]) -> set[bytes]:
    found = set[bytes]()
    for commit, *parents in commits:
        if commit in of or commit in found:
            found.update(parents)
    return found
