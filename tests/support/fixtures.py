"""Fixtures. Each test gets its own origins, caches and home, so tests run in any order."""

import itertools
import os
import shutil
import signal
from contextlib import closing
from pathlib import Path

import pytest

from tests.support.cache import COMMAND, FORKED, NO_CAS, Cache
from tests.support.client import Client
from tests.support.git import Git, clean_environment, run
from tests.support.held_git import HeldGit
from tests.support.launcher import Launcher
from tests.support.lfs import FILTER
from tests.support.origin import Origin
from tests.support.repos import KIB, noise_files


@pytest.fixture
def git(tmp_path) -> Git:
    return Git(tmp_path / "home")


@pytest.fixture
def cacheproxy(git):
    """Runs the command to its end."""

    async def command(*args, env=None, **options):
        env = clean_environment(git.home) | NO_CAS | (env or {})
        return await run(*COMMAND, *args, cwd=git.home, env=env, **options)

    return command


@pytest.fixture
async def client(git):
    client = Client(git)
    async with client.http:
        yield client


@pytest.fixture
async def start_origin(git, tmp_path):
    origins: list[Origin] = []

    async def start(base="", tls=None, config=None) -> Origin:
        origin = Origin(git, tmp_path / f"origin-{len(origins)}", base, tls)
        origins.append(origin)
        await origin.start(config)
        return origin

    yield start
    for origin in origins:
        await origin.stop()


@pytest.fixture(scope="session")
def launcher(tmp_path_factory):
    with closing(Launcher(clean_environment(tmp_path_factory.mktemp("home")) | NO_CAS)) as made:
        yield made


@pytest.fixture
async def start_cache(git, tmp_path, launcher):
    caches: list[Cache] = []
    numbers = itertools.count()

    async def start(
        origin_url: str,
        *flags: object,
        directory: Path | None = None,
        command=FORKED,
        env=None,
        trust=None,
        wait=True,
    ) -> Cache:
        cache = Cache(directory or tmp_path / f"cache-{next(numbers)}", trust)
        place = ["--listen", "127.0.0.1:0", "--cache-dir", cache.directory]
        arguments = [
            *command,
            "serve",
            *["--origin", origin_url] * bool(origin_url),
            *place,
            *flags,
        ]
        variables = clean_environment(git.home) | NO_CAS | (env or {})
        await cache.spawn(list(map(str, arguments)), variables, launcher)
        caches.append(cache)
        if wait:
            await cache.wait_until_listening()
        return cache

    yield start
    for cache in caches:
        await cache.stop(signal.SIGKILL)
        if not os.environ.get("SOAK"):  # which shows all output, for the sake of its figures
            print(f"log of {cache.directory.name}:\n", *cache.lines[-50:], sep="")
    # An unhandled exception is a fault even when the client never noticed.
    assert not [line for cache in caches for line in cache.lines if "Traceback" in line]


@pytest.fixture
async def origin(start_origin) -> Origin:
    return await start_origin()


@pytest.fixture
async def repo(origin):
    """repo.git: public, with three commits of a dozen similar files."""
    return await origin.add("repo.git")


@pytest.fixture
async def cache(origin, start_cache) -> Cache:
    return await start_cache(origin.url)


@pytest.fixture
def url(cache, repo) -> str:
    """The usual repository, through the usual cache."""
    return f"{cache.url}/{repo.name}"


@pytest.fixture
async def heavy(origin):
    """repo.git: three commits that each add 200 KiB, so that bytes show what has moved."""
    return await origin.add("repo.git", *(noise_files(4, 50 * KIB, name) for name in "abc"))


@pytest.fixture
def held_git(tmp_path):
    held = HeldGit(tmp_path / "held-git")
    yield held
    held.release()


@pytest.fixture
def capped(origin, start_cache):
    """Starts a server that cannot take much memory, for trying a limit on."""

    async def start(*flags, mebibytes=384):
        cap = f'ulimit -S -d {mebibytes * 1024} && exec "$@"'
        return await start_cache(origin.url, *flags, command=("sh", "-c", cap, "sh", *COMMAND))

    return start


@pytest.fixture
def git_lfs(git):
    """Turns git-lfs on, as `git lfs install` does."""
    if not shutil.which("git-lfs"):
        pytest.skip("git-lfs is not installed")
    with (git.home / ".gitconfig").open("a") as config:
        config.write(FILTER)


@pytest.fixture
async def storage(start_origin, origin) -> Origin:
    """Another server, to which the origin's signed LFS hrefs lead."""
    server = await start_origin()
    server.lfs, origin.lfs.storage_url = origin.lfs, server.url
    return server
