"""Each command on each repository from each kind of origin: cold, warm, and after a push.

COMPARE is `pairs` for every pair of those three, or `all` for every triple. Without it, a seeded
sample runs. COMPARE_REPO lists real repositories, as PATH does, to use instead of generated ones.
With COMPARE_ATTACH, commands reach the cache through `attach --system`, and so in version 2 only.
"""

import itertools
import os
import random
import shlex
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.e2e.compare.commands import COMMANDS
from tests.e2e.compare.origins import ORIGINS
from tests.e2e.compare.repositories import GENERATED
from tests.e2e.compare.sides import Outcome, discard
from tests.support.clones import purge
from tests.support.random_history import RandomHistory

EXTENT = os.environ.get("COMPARE", "")
ATTACH = bool(os.environ.get("COMPARE_ATTACH"))
REAL = [path for path in os.environ.get("COMPARE_REPO", "").split(os.pathsep) if path]
# Large ones, at the commands that they once broke.
SAMPLED_LARGE = [
    ("many-tips", "stock", "clone-no-tags", 2),
    ("many-refs", "stock", "clone-depth-1", 0),
]


class Case(NamedTuple):
    repository: str
    origin: str
    command: str
    protocol: int

    @property
    def possible(self) -> bool:
        return (self.repository, self.origin) != ("sha256", "jgit")

    def __str__(self) -> str:
        return f"{Path(self.repository).stem}-{self.origin}-{self.command}-v{self.protocol}"


def cases() -> list[Case]:
    repositories = REAL or list(GENERATED)
    every = [Case(*each) for each in itertools.product(repositories, ORIGINS, COMMANDS, (2, 0))]
    if EXTENT == "all":
        return [case for case in every if case.possible]
    if EXTENT == "pairs":
        chosen = [case for case in every if case.repository == "merges"]
        for repository in repositories:
            chosen += [Case(repository, "stock", command, 2) for command in COMMANDS]
            chosen += _dealt([repository], seed=Path(repository).stem)
        return list(dict.fromkeys(chosen))
    assert not EXTENT, "COMPARE is pairs or all"
    return _dealt(["merges", "sha256"], seed=0) + [Case(*each) for each in SAMPLED_LARGE]


def in_version_2(chosen: list[Case]) -> list[Case]:
    return list(dict.fromkeys(case._replace(protocol=2) for case in chosen))


def _dealt(repositories: list[str], seed: object) -> list[Case]:
    """Each command once, with the rest dealt out evenly."""
    deck = [Case(*each) for each in itertools.product(repositories, ORIGINS, [""], (2, 0))]
    deck = [case for case in deck if case.possible]
    random.Random(str(seed)).shuffle(deck)
    return [case._replace(command=name) for name, case in zip(COMMANDS, itertools.cycle(deck))]


@pytest.mark.timeout(3600 if EXTENT else 300)
@pytest.mark.parametrize("case", in_version_2(cases()) if ATTACH else cases(), ids=str)
async def test_the_cache_is_never_worse_than_direct(git, client, start_sides, case):
    command = COMMANDS[case.command]
    sides, names = await start_sides(case.repository, case.origin, *command.flags)
    sides.protocol = case.protocol
    if ATTACH:
        await sides.attach()
    path = sides.origin.root / "repo.git"
    # JGit sends a tag of a tag without the inner one, which leaves a broken clone.
    history = RandomHistory(git, path, case.command, nested_tags=case.origin != "jgit")
    await history.start()
    may_fail = set(command.needs) & set(ORIGINS[case.origin].lacks)
    traits = {name: getattr(command, name) for name in ("origin_only", "stops_early")}
    if command.walks:
        traits["read_ahead"] = "blob"
    if command.walks_for_submodules and (await git("ls-tree", "@", ".gitmodules", cwd=path)).text:
        traits["read_ahead"] = "tree"

    async def filled_in(steps: tuple[str, ...]) -> list[str]:
        head = (await git("rev-parse", "HEAD", cwd=path)).text
        values = names | {"head": head, "pull": history.last_pull_request}
        quoted = {name: shlex.quote(value) for name, value in values.items()}
        return [step.format(url="{url}", **quoted) for step in steps]

    async def run_direct(steps: list[str], start: Path | None = None) -> Outcome:
        direct = await sides.direct(steps, start)
        assert may_fail or not direct.failed, direct.stderr
        return direct

    for state in ("cold", "pushed"):
        start = None
        if command.start:
            # Cold, the cache has not seen the client's clone. After a push, it served it.
            steps = await filled_in(command.start)
            made = await sides.direct(steps)
            assert not made.failed, made.stderr
            start = made.work
            if state == "pushed":
                await purge(client, sides.caches[0])
                discard(await sides.compare("start", made, steps))
        if start or state == "pushed":
            await history.change(pull_request=True)
        steps = await filled_in(command.steps)
        direct = await run_direct(steps, start)
        discard(await sides.compare(state, direct, steps, start, **traits))
        discard(await sides.compare(f"{state}, again", direct, steps, start, warm=True, **traits))
        discard(direct)
    sides.judge()
