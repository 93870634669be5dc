"""Fixtures of the side-by-side suite."""

import contextlib
import shutil
import signal

import pytest

from tests.e2e.compare import repositories
from tests.e2e.compare.origins import ORIGINS, jgit
from tests.e2e.compare.sides import Sides
from tests.support.clones import ADMIN

_made: dict[str, tuple] = {}


@pytest.fixture
async def start_sides(git, start_origin, start_cache, tmp_path, tmp_path_factory):
    """Gives the sides, with repo.git on the origin, and the names that its commands need."""
    async with contextlib.AsyncExitStack() as stack:
        # Pytest would keep every test's clones until the end.
        stack.callback(shutil.rmtree, git.home, ignore_errors=True)

        async def start(repository: str, kind: str = "stock", *flags: str, parent: bool = False):
            if repository not in _made:
                path = tmp_path_factory.mktemp("template") / "repo.git"
                _made[repository] = path, await repositories.make(git, repository, path)
            template, names = _made[repository]
            origin = await start_origin(config=ORIGINS[kind].config)
            repositories.copy(template, origin.root / "repo.git")
            ORIGINS[kind].set_up(origin)
            if kind == "jgit":
                await stack.enter_async_context(jgit(origin))
            caches = [await start_cache(origin.url, *flags, env=ADMIN)]
            if parent:
                flags += ("--parent", caches[0].url, "--parent-timeout", "30")
                caches.insert(0, await start_cache(origin.url, *flags, env=ADMIN))
            for cache in caches:
                stack.callback(shutil.rmtree, cache.directory, ignore_errors=True)
                stack.push_async_callback(cache.stop, signal.SIGKILL)
            return Sides(git, origin, caches, ORIGINS[kind].name), names

        yield start
