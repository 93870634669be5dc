"""Chooses the haves for a pull. There is one round, and each have costs the WAN a line."""

from cacheproxy.git.lines import hex_lines, parse_ids
from cacheproxy.git.runner import Git

# This many of the newest commits are looked at, from the tips that were noted last.
_COMMITS, _TIPS_PER_HAVE = 256, 8
# In case a tip was rewritten: commits this far below the newest.
_BELOW = (1, 4, 16, 64, 255)
_STILL_WANTED = 2


async def choose_haves(git: Git, tips: list[bytes], wants: list[bytes], limit: int) -> list[bytes]:
    """The newest first. `tips` are oldest first, and `wants` include those that are here."""
    if not tips:
        return []
    # A damaged graph could only spoil the choice.
    graph = ("-c", "core.commitGraph=true")
    command = (*graph, "rev-list", "--stdin", "--parents", f"--max-count={_COMMITS}")
    lines = (await git.run(*command, stdin=hex_lines(tips[-limit * _TIPS_PER_HAVE :]))).splitlines()
    return _choose([parse_ids(line) for line in lines], tips, set(wants), limit)


def _choose(
    commits: list[list[bytes]], tips: list[bytes], wants: set[bytes], limit: int
) -> list[bytes]:
    """`commits` have their parents after them. A have stands for all its ancestors."""
    covered = {parent for _, *parents in commits for parent in parents}
    newest = [commit for commit, *_ in commits]
    heads = [tip for tip in dict.fromkeys([*newest, *reversed(tips)]) if tip not in covered]
    # A tip that is still wanted is not where a branch was before it moved.
    moved = [tip for tip in heads if tip not in wants]
    below = [newest[n] for n in _BELOW if n < len(newest)]
    return list(dict.fromkeys([*heads[:_STILL_WANTED], *moved[:limit], *below]))
