"""Chooses the haves for a pull. Each costs the WAN a line, and an old one can cost far more.

Once its bitmaps cover one have, an origin sends newer objects whole instead of as deltas. So, as
git does, a pull names only recent commits at first, and the rest if those are not enough.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

from cacheproxy.clone.walker import Walker
from cacheproxy.git.lines import hex_lines, parse_ids
from cacheproxy.git.runner import Git
from cacheproxy.protocol.request import Request
from cacheproxy.store.notes import ShallowFiles

# This many of the newest commits are looked at, from the tips that were noted last.
_NEWEST, _MIN_TIPS, _TIPS_PER_HAVE = 256, 128, 8
# In case a tip was rewritten: commits this far below the newest.
_BELOW = (1, 4, 16, 64, 255)
_STILL_WANTED = 2
_BOUNDARY_HAVES = 8
# Git names this many commits in its first round. A cache below says how many it has named.
_FIRST_ROUND, _MAX_FIRST_ROUND = 16, 96

Parents = dict[bytes, list[bytes]]  # of the newest commits, the newest first


class Haves(NamedTuple):
    first: list[bytes]  # for a first round
    enough: list[bytes]  # for a round that must end in a pack


async def choose_haves(
    git: Git,
    tips: list[bytes],
    wants: Sequence[bytes],
    limit: int,
    head: bytes | None,
    client: Request,
) -> Haves:
    """`tips` are oldest first, `wants` include those that are here, and `head` is the origin's."""
    if not tips:
        return Haves([], [])
    # A damaged graph could only spoil the choice.
    graph = ("-c", "core.commitGraph=true")
    command = (*graph, "rev-list", "--stdin", "--parents", f"--max-count={_NEWEST}")
    last = tips[-max(_MIN_TIPS, limit * _TIPS_PER_HAVE) :]
    lines = (await git.run(*command, stdin=hex_lines(last))).splitlines()
    parents = {commit: own for commit, *own in map(parse_ids, lines)}
    first, enough = _choose(parents, tips, set(wants), limit, head)
    stored = {*parents, *tips}
    their_round = client.haves[: min(client.first_round or _FIRST_ROUND, _MAX_FIRST_ROUND)]
    theirs = [have for have in their_round if have in stored]
    first = _with_the_clients(parents, _no_older(parents, first, theirs), theirs)
    return Haves(list(dict.fromkeys(first)), enough)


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
        below = await walker.reached(tips, [], boundary)
        if below is not None:
            boundary &= below
            # Where it goes deeper, JGit leaves out only the files of commits that are haves.
            tips += sorted(boundary)[:_BOUNDARY_HAVES] if depth != 1 else []
    if less_deep:
        tip, deeper = less_deep.tip, [*whole, *tips]
        # Without its own boundary first, which would hide how far the deeper ones reach.
        for cut in (boundary, boundary.union(less_deep.boundary)):
            if (own := await walker.reached([tip], deeper, cut)) is not None:
                return [tip] * bool(own) + tips, boundary | own.intersection(less_deep.boundary)
    return tips, boundary


def _choose(
    parents: Parents, tips: list[bytes], wants: set[bytes], limit: int, head: bytes | None
) -> Haves:
    """A have stands for all its ancestors."""
    newest, covered = list(parents), _parents_of(parents, parents)
    heads = [tip for tip in dict.fromkeys([*newest, *reversed(tips)]) if tip not in covered]
    # A tip that is still wanted is not where a branch was before it moved.
    moved = [tip for tip in heads if tip not in wants]
    below = [newest[n] for n in _BELOW if n < len(newest)]
    enough = list(dict.fromkeys([*heads[:_STILL_WANTED], *moved[:limit], *below]))
    # Git passes over what lies below the refs that have not moved, and so gets to those that have.
    passed = _ancestors(parents, wants | {head} if head else wants)
    walked = [commit for commit in dict.fromkeys(newest + moved) if commit not in passed]
    first = [each for each in walked[:_FIRST_ROUND] if each not in covered]
    first += newest[:_FIRST_ROUND]  # for a branch that forks, or was rewritten, just below a tip
    return Haves(first, enough)


def _no_older(parents: Parents, ours: list[bytes], theirs: list[bytes]) -> list[bytes]:
    """Those as new as a fetching client's oldest tip: bitmaps cover them only if they cover it."""
    their_tips = set(theirs) - _parents_of(parents, theirs)
    if not (their_tips and their_tips <= parents.keys()):
        return ours
    newest = list(parents)
    as_new = set(newest[: max(map(newest.index, their_tips)) + 1])
    return [commit for commit in ours if commit in as_new]


def _with_the_clients(parents: Parents, ours: list[bytes], theirs: list[bytes]) -> list[bytes]:
    """Adds a fetching client's haves, but none far below ours, which bitmaps may cover.

    A parent of an earlier have does no harm: the origin uses it only to tell that it is ready.
    """
    named, below = list(ours), _ancestors(parents, set(ours))
    for have in theirs:
        if have not in below or have in _parents_of(parents, named):
            named.append(have)
    return named


def _parents_of(parents: Parents, commits: Iterable[bytes]) -> set[bytes]:
    return {parent for commit in commits for parent in parents.get(commit, ())}


def _ancestors(parents: Parents, commits: set[bytes]) -> set[bytes]:
    found = set[bytes]()
    for commit, own in parents.items():
        if commit in commits or commit in found:
            found.update(own)
    return found
