"""Whatever a command leaves behind when run on the origin, it leaves when run through a cache.

For a soak: CLONES_SEEDS is a count or a range such as 100-200, CLONES_ROUNDS is how often each run
goes through every kind of command, and CLONES_REPOS lists real repositories as PATH does.
"""

import itertools
import os
import random
import shutil
from dataclasses import dataclass
from pathlib import Path

import pytest

from tests.support.clones import ADMIN, purge, settle, troubles
from tests.support.random_history import RandomHistory
from tests.support.snapshot import differences, snapshot

SEEDS = range(*map(int, os.environ.get("CLONES_SEEDS", "1").split("-")))
ROUNDS = int(os.environ.get("CLONES_ROUNDS", "1"))
REPOS = [path for path in os.environ.get("CLONES_REPOS", "").split(os.pathsep) if path]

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


@dataclass
class Pair:
    direct: Path
    cached: Path
    made_by: str

    @property
    def shallow(self) -> bool:
        return any(self.direct.glob("shallow")) or any(self.direct.glob(".git/shallow"))


class Trial:
    def __init__(self, git, client, origin, start_cache, repo, state, seed):
        self.git, self.client, self.origin, self.start_cache = git, client, origin, start_cache
        self.repo, self.state, self.seed = repo, state, seed
        self.random = random.Random(f"{seed} {state}")
        self.history = RandomHistory(git, repo, self.random.random())
        self.pairs: list[Pair] = []
        self.numbers = itertools.count()
        self.has_history = self.parent_purged = False
        # A needless trip upstream is told at the end, so that it hides no wrong result.
        self.faults: list[str] = []

    async def run(self) -> None:
        await self.history.start()
        self.caches = [await self.start_cache(self.origin.url, env=ADMIN)]
        if self.state == "parent":
            flags = ("--parent", self.caches[0].url, "--parent-timeout", "30")
            self.caches.insert(0, await self.start_cache(self.origin.url, *flags, env=ADMIN))
        self.urls = [f"{host.url}/repo.git" for host in (self.origin, self.caches[0])]
        await self.warm_up()
        for kind, protocol in self.deal():
            self.protocol = protocol
            if kind in FETCHES:
                pair = await self.pair_for(kind)
                await self.disturb(push=0.7)
                await self.fetch(pair, kind)
            else:
                await self.disturb(push=0.3)
                await self.clone(kind)
        if self.faults:
            pytest.fail("\n".join(self.faults))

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
            cache = self.random.choice(self.caches)
            print("purge", cache.directory.name)
            await purge(self.client, cache)
            self.has_history = False
            self.parent_purged |= cache is not self.caches[0]

    async def warm_up(self) -> None:
        if self.state == "warm":
            shutil.rmtree(await self.git.clone(self.urls[1], "--mirror"))
            await settle(*self.caches)
            assert not await self.new_troubles()
            self.has_history = True

    async def pair_for(self, kind: str) -> Pair:
        needs_shallow = kind.startswith(("--deepen", "--unshallow"))
        if fitting := [pair for pair in self.pairs if pair.shallow or not needs_shallow]:
            return self.random.choice(fitting)
        return await self.clone("--depth={depth}")

    async def clone(self, kind: str) -> Pair:
        options = await self.fill_in(kind)
        # A checkout adds the lazy fetches of a partial clone.
        command = ["clone", *options.split(), *["--no-checkout"] * self.random.randrange(2)]
        pair = Pair(self.place(), self.place(), options)
        await self.compare(pair, lambda url, work: self.call(*command, url, work), command)
        if self.state != "warm" and not self.may_go_upstream(pair, command):
            self.origin.log.clear()
            again = self.place()
            assert (await self.call(*command, self.urls[1], again)).code == 0
            if self.origin.fetches:
                self.faults.append(f"{self.step}: a repeat asked the origin")
            assert not differences(self.expected, await snapshot(self.git, again))
            shutil.rmtree(again)
        self.has_history |= not any(word in options for word in ("depth", "since", "tree:0"))
        self.pairs.append(pair)
        if len(self.pairs) > 8:
            self.pairs.pop(self.random.randrange(8))
        return pair

    async def fetch(self, pair: Pair, kind: str) -> None:
        command = ["fetch", "--force", *(await self.fill_in(kind)).split()]
        await self.compare(pair, lambda _, work: self.call(*command, cwd=work), command)

    async def compare(self, pair: Pair, run, command: list[str]) -> None:
        self.step = f"v{self.protocol} {' '.join(command)} in {pair.cached.name} [{pair.made_by}]"
        print(self.step)
        direct = await run(self.urls[0], pair.direct)
        self.origin.log.clear()
        cached = await run(self.urls[1], pair.cached)
        await settle(*self.caches)
        events = await self.new_troubles()
        assert cached.code == direct.code, f"direct: {direct.stderr}\ncached: {cached.stderr}"
        if direct.code:
            # Git refuses some fetches itself, such as a date that selects nothing.
            print("both fail:", direct.stderr)
            assert command[0] == "fetch" and (
                pair.shallow or "since" in command[2] or "remote ref" in direct.stderr
            )
            self.faults += [f"{self.step}: {e}" for e in events if e["event"] != "not_local"]
            self.pairs.remove(pair)
            return
        self.expected = await snapshot(self.git, pair.direct)
        assert not self.expected["fsck"]
        assert not differences(self.expected, await snapshot(self.git, pair.cached))
        due = [e for e in events if e["event"] == "not_local" and self.is_due(e, pair, command)]
        self.faults += [f"{self.step}: {event}" for event in events if event not in due]
        if self.state == "warm" and self.origin.fetches and not events:
            self.faults.append(f"{self.step}: a warm cache asked the origin")

    def is_due(self, event: dict, pair: Pair, command: list[str]) -> bool:
        # If the wants do not reach the old boundary, only the origin knows whether a ref does.
        unsure = "--deepen" in " ".join(command) and "other refs" in event["why"]
        # A child that has the history does not give it back to its parent.
        cold_parent = self.parent_purged and event["at"] > 0 and "not here" in event["why"]
        return unsure or cold_parent or self.may_go_upstream(pair, command)

    def may_go_upstream(self, pair: Pair, command: list[str]) -> bool:
        if "blob:limit" in pair.made_by and self.state != "warm":
            return True
        return (command[0] == "fetch" or "since" in " ".join(command)) and not self.has_history

    async def new_troubles(self) -> list[dict]:
        events = [e | {"at": n} for n, c in enumerate(self.caches) for e in await troubles(c)]
        for cache in self.caches:
            cache.lines[:] = [line for line in cache.lines if "Traceback" in line]
        return events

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

    async def call(self, *args, **options):
        protocol = f"protocol.version={self.protocol}"
        return await self.git("-c", protocol, *args, check=False, **options)

    def place(self) -> Path:
        return self.git.home / f"work-{next(self.numbers)}"


@pytest.mark.timeout(180 * ROUNDS)
@pytest.mark.parametrize("state", STATES)
@pytest.mark.parametrize(
    ("seed", "real"),
    [
        pytest.param(seed, real, id=f"{Path(real).stem if real else 'random'}-{seed}")
        for real in [None, *REPOS]
        for seed in SEEDS
    ],
)
async def test_the_cache_gives_what_the_origin_gives(
    git, client, origin, start_cache, seed, real, state
):
    object_format = ["sha1", "sha256"][(seed // 2 + STATES.index(state)) % 2]
    repo = await origin.add("repo.git", object_format=object_format)
    if real:
        shutil.rmtree(repo.path)
        await git("clone", "--mirror", "--no-hardlinks", real, repo.path)
    await Trial(git, client, origin, start_cache, repo.path, state, seed).run()
