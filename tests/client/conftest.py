"""The client commands as a user runs them, in the same home as the tests' git."""

import pytest

from tests.client.steps import PATIENT
from tests.support.cache import COMMAND
from tests.support.front import Front
from tests.support.git import clean_environment, run
from tests.support.origin import ALICE, signed_in


@pytest.fixture
def shell(git):
    env = clean_environment(git.home) | {
        "GIT_CONFIG_SYSTEM": str(git.home.parent / "etc/gitconfig"),
        "GIT_CEILING_DIRECTORIES": str(git.home.parent),
        "TMPDIR": str(git.home.parent),
    }

    async def call(*command, cwd=git.home, check=True, **variables):
        return await run(*command, cwd=cwd, env=env | variables, check=check)

    return call


@pytest.fixture
def cli(shell):
    return lambda *args, **options: shell(*COMMAND, *args, **options)


@pytest.fixture
def source(origin, repo) -> str:
    """The usual repository, at the origin."""
    return f"{origin.url}/{repo.name}"


@pytest.fixture
async def work(git, source):
    """A blobless clone that has no files yet."""
    return await git.clone(source, "--filter=blob:none", "--no-checkout")


@pytest.fixture
async def store(git, origin, repo):
    """Makes the repository private, and gives the file that holds the login for it."""
    origin.grant(repo.name, ALICE)
    await git("config", "--global", "credential.helper", "store")
    file = git.home / ".git-credentials"
    file.write_text(signed_in(origin.url) + "\n")
    return file


@pytest.fixture
async def start_front():
    fronts = []

    async def start(cache, tls=None) -> Front:
        fronts.append(Front(cache.url, tls))
        return await fronts[-1].serve()

    yield start
    for front in fronts:
        await front.stop()


@pytest.fixture
async def front(start_front, cache) -> Front:
    return await start_front(cache)


@pytest.fixture
async def host_wide(cli, origin, front):
    await cli("attach", "--cache", front.url, "--global", f"{origin.url}/")


@pytest.fixture(autouse=True)
def patient(git):
    """So that a busy machine does not make a cache look dead."""
    with (git.home / ".gitconfig").open("a") as config:
        config.write(PATIENT)
