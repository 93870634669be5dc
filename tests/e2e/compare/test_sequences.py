"""Commands in a random order, on a cache that keeps what earlier ones left and at times loses it.

For a soak: COMPARE_SEEDS is a count or a range such as 100-200, and COMPARE_ROUNDS is how often
each run goes through every kind of command.
"""

import os
import random
from pathlib import Path

import pytest

from tests.e2e.compare.sides import Outcome, Sides, discard
from tests.support.clones import purge, settle
from tests.support.random_history import RandomHistory

SEEDS = range(*map(int, os.environ.get("COMPARE_SEEDS", "1").split("-")))
ROUNDS = int(os.environ.get("COMPARE_ROUNDS", "1"))

CLONES = [
    "",
    "--mirror",
    "--filter=blob:none",
    "--filter=tree:0",
    "--filter=blob:limit=1k",
    "--depth=1",
    "--depth={depth} --no-single-branch",
    "--depth={depth} --filter={filter}",
    "--shallow-since={date}",
    "--single-branch --branch={branch}",
    "--depth=1 --branch={tag}",
]
FETCHES = [
    "--prune origin",
    "--prune --tags origin",
    "origin {commit}",
    "--depth=1 origin {commit}",
    "origin {pull}:refs/wanted/{pull}",
    "--depth={depth} origin",
    "--deepen={depth} origin",
    "--shallow-since={date} origin",
    "--unshallow origin",
]
# warm: the cache has seen everything. used: it has what earlier commands left, and may lose it.
STATES = ["warm", "used", "parent"]


def is_shallow(work: Path) -> bool:
    return any(work.glob("shallow")) or any(work.glob(".git/shallow"))


class Trial:
    def __init__(self, sides: Sides, client, state: str, seed: int):
        self.sides, self.git, self.client = sides, sides.git, client
        self.repo, self.state, self.seed = sides.origin.root / "repo.git", state, seed
        self.random = random.Random(f"{seed} {state}")
        self.history = RandomHistory(self.git, self.repo, self.random.random())
        self.clones: list[Path] = []

    async def run(self) -> None:
        await self.history.start()
        await self.warm_up()
        for kind, protocol in self.deal():
            self.sides.protocol = protocol
            if kind in FETCHES:
                work = await self.clone_for(kind)
                await self.disturb(push=0.7)
                await self.fetch(work, kind)
            else:
                await self.disturb(push=0.3)
                await self.clone(kind)

    def deal(self) -> list[tuple[str, int]]:
        """Each kind once a round. Its protocol alternates by round, by state and by seed."""
        kinds, steps = CLONES + FETCHES, []
        for number in range(ROUNDS):
            shift = number + STATES.index(self.state) + self.seed
            deck = [(kind, (2, 0)[(n + shift) % 2]) for n, kind in enumerate(kinds)]
            steps += self.random.sample(deck, len(deck))
        return steps

    async def disturb(self, push: float) -> None:
        if self.random.random() < push:
            print("the origin changes")
            await self.history.change()
            await self.warm_up()
        if self.state != "warm" and self.random.random() < 0.12:
            cache = self.random.choice(self.sides.caches)
            print("purge", cache.directory.name)
            await purge(self.client, cache)

    async def warm_up(self) -> None:
        if self.state == "warm":
            await self.git.clone(self.sides.urls["cached"], "--mirror")
            await settle(*self.sides.caches)

    async def clone_for(self, kind: str) -> Path:
        needs_shallow = kind.startswith(("--deepen", "--unshallow"))
        if fitting := [work for work in self.clones if is_shallow(work) or not needs_shallow]:
            return self.random.choice(fitting)
        return await self.clone("--depth={depth}")

    async def clone(self, kind: str) -> Path:
        # A checkout adds the lazy fetches of a partial clone.
        options = await self.fill_in(kind) + " --no-checkout" * self.random.randrange(2)
        direct = await self.compare(f"clone {options} {{url}} .", None)
        assert not direct.failed, direct.stderr
        self.clones.append(direct.work)
        if len(self.clones) > 8:
            self.clones.pop(self.random.randrange(8))
        return direct.work

    async def fetch(self, work: Path, kind: str) -> None:
        direct = await self.compare(f"fetch --force {await self.fill_in(kind)}", work)
        self.clones.remove(work)
        if direct.failed:
            # Git refuses some fetches itself, such as a date that selects nothing.
            assert is_shallow(work) or "since" in kind or "remote ref" in direct.stderr
        else:
            self.clones.append(direct.work)

    async def compare(self, step: str, start: Path | None) -> Outcome:
        sides, origin_only = self.sides, "--deepen" in step
        name = f"v{sides.protocol} {step}"
        direct = await sides.direct([step], start)
        for warm in [True] if self.state == "warm" else [False, True]:
            options = {"warm": warm, "origin_only": origin_only}
            discard(await sides.compare(name + ", again" * warm, direct, [step], start, **options))
        return direct

    async def fill_in(self, kind: str) -> str:
        pick = self.random.choice

        async def words(*args: str) -> list[str]:
            return (await self.git(*args, cwd=self.repo)).text.split()

        values = {"depth": pick([1, 2, 3, 7]), "filter": pick(["blob:none", "tree:0"])}
        for name, pattern, form in [
            ("branch", "refs/heads", "%(refname:short)"),
            ("tag", "refs/tags/release-*", "%(refname:short)"),
            ("pull", "refs/pull", "%(refname)"),
        ]:
            if f"{{{name}}}" in kind:
                values[name] = pick(await words("for-each-ref", f"--format={form}", pattern))
        if "{commit}" in kind:
            values["commit"] = pick(await words("rev-list", "--all", "--max-count=40"))
        if "{date}" in kind:
            values["date"] = "@" + pick(await words("log", "-12", "--format=%ct"))
        return kind.format(**values)


@pytest.mark.timeout(180 * ROUNDS)
@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize("seed", SEEDS)
async def test_no_order_of_commands_is_worse_than_direct(client, start_sides, seed, state):
    repository = ["tiny", "tiny-sha256"][(seed // 2 + STATES.index(state)) % 2]
    sides, _ = await start_sides(repository, parent=state == "parent")
    await Trial(sides, client, state, seed).run()
    sides.judge()
