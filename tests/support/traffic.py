"""Mixed traffic from real git. Whatever succeeds is compared with what the origin holds."""

import asyncio
import itertools
import os
import random
import shutil
from collections import Counter
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from pathlib import Path

import aiohttp

from tests.support import lfs
from tests.support.cache import Cache
from tests.support.client import Client
from tests.support.clones import land, tip
from tests.support.git import Git, checked_out
from tests.support.origin import Origin
from tests.support.repos import KIB, Repo, noise, noise_files, similar_files
from tests.support.waiting import until

SOAK = os.environ.get("SOAK") == "1"
# Each checks out, so the partial ones go on to fetch lazily.
CLONES = {
    "full": (),
    "shallow": ("--depth=1",),
    "blobless": ("--filter=blob:none",),
    "treeless": ("--filter=tree:0",),
    "limited": ("--filter=blob:limit=8k",),
}
KINDS = (*CLONES, "fetch", "lazy", "lfs")


class Traffic:
    def __init__(self, git: Git, client: Client, origin: Origin):
        self.repos: list[Repo] = []
        self.done: Counter[str] = Counter()
        self.failures: list[str] = []
        self.random = random.Random(0)
        self._git, self._client, self.origin = git, client, origin
        self._bases: dict[str, tuple[str, Path]] = {}
        self._assets: dict[str, list[bytes]] = {}
        self._numbers = itertools.count()
        self._pushing = asyncio.Lock()

    async def add_repos(self, count: int, size: int = 192 * KIB) -> None:
        for _ in range(count):
            name = f"repo{len(self.repos)}.git"
            commits = [
                similar_files(version=(name, n)) | noise_files(2, size // 6, f"{name}-{n}")
                for n in range(3)
            ]
            repo = await self.origin.add(name, *commits)
            assets = {f"{part}.bin": noise(size // part, (name, part)) for part in (3, 50, 1000)}
            self.origin.lfs.add(name, assets)
            self._assets[name] = list(assets.values())
            copy = shutil.copytree(repo.path, self._git.home / name)
            self._bases[name] = await tip(self._git, repo.path), copy
            self.repos.append(repo)

    async def one(self, cache: Cache, kind: str, repo: Repo) -> str | None:
        """Returns the error, if the client saw one. A wrong result or a hang fails the test."""
        url, work = f"{cache.url}/{repo.name}", self._git.home / f"work-{next(self._numbers)}"
        try:
            if kind == "lazy":
                error = await self._lazy(url, repo)
            elif kind == "lfs":
                error = await self._lfs(url, repo)
            elif kind == "fetch":
                error = await self._fetch(url, repo, work)
            else:
                error = await self._clone(url, repo, work, CLONES[kind])
        finally:
            shutil.rmtree(work, ignore_errors=True)
        if error:
            self.failures.append(f"{kind} of {repo.name}: {error}")
        else:
            self.done[kind] += 1
        return error

    async def each_kind(
        self, cache: Cache, repos: list[Repo] | None = None, count: int = len(KINDS)
    ) -> list[str]:
        """All at once, on each repository in turn. Returns the errors."""
        before = len(self.failures)
        for repo in repos or self.repos:
            kinds = self.random.sample(KINDS, count)
            await asyncio.gather(*(self.one(cache, kind, repo) for kind in kinds))
        return self.failures[before:]

    @asynccontextmanager
    async def running(self, cache: Cache, clients: int = 3, pause: float = 0) -> AsyncIterator:
        over = asyncio.Event()

        async def work() -> None:
            while not over.is_set():
                await self.one(cache, self.random.choice(KINDS), self.random.choice(self.repos))
                await asyncio.sleep(pause)

        workers = [asyncio.create_task(work()) for _ in range(clients)]
        try:
            yield
        finally:
            over.set()
            await asyncio.gather(*workers)

    @property
    def attempts(self) -> int:
        return self.done.total() + len(self.failures)

    async def advance(self, operations: int) -> None:
        goal = self.attempts + operations
        await until(lambda: self.attempts >= goal, "the traffic to move on")

    async def _clone(self, url: str, repo: Repo, work: Path, options) -> str | None:
        result = await self._git("clone", "--template=", *options, url, work, check=False)
        if result.code:
            return result.stderr
        files = checked_out(work)
        files.pop("pushed", None)
        assert files == repo.files
        return None

    async def _fetch(self, url: str, repo: Repo, work: Path) -> str | None:
        """Each push replaces the one before, so that the origin stays the same size."""
        base, copy = self._bases[repo.name]
        shutil.copytree(copy, work)
        async with self._pushing:
            await land(self._git, repo, {"pushed": noise(KIB, work.name)}, parent=base)
        result = await self._git("fetch", url, "main", cwd=work, check=False)
        if result.code:
            return result.stderr
        assert (work / "FETCH_HEAD").read_text()[: len(base)] != base
        return None

    async def _lazy(self, url: str, repo: Repo) -> str | None:
        """The raw client also proves that no delta came without its base."""
        wants = self.random.sample(repo.blobs, self.random.choice((1, 1, 3, 9)))
        try:
            return (await self._client.try_fetch(url, wants)).error
        except aiohttp.ClientConnectionError as error:
            if isinstance(error, TimeoutError):
                raise
            return repr(error)

    async def _lfs(self, url: str, repo: Repo) -> str | None:
        """The raw client, which unlike git-lfs hides no failure behind a retry."""
        try:
            status, entries = await lfs.batch(self._client, url, self._assets[repo.name])
            for content, entry in entries.items():
                if "error" in entry:
                    return str(entry["error"])
                response = await lfs.follow(self._client, entry["actions"]["download"])
                if response.status != 200:
                    return await response.text()
                assert await response.read() == content
        except (aiohttp.ClientConnectionError, aiohttp.ClientPayloadError) as error:
            if isinstance(error, TimeoutError):
                raise
            return repr(error)
        return None if status == 200 else f"HTTP {status}"
