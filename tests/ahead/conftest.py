"""A repository to walk through."""

import pytest

from tests.ahead.history import COMMITS, text


@pytest.fixture
async def repo(origin):
    """Each commit changes one line of `hot`, and one of nine other files."""
    commits = ({"hot": text("hot", n), f"d{n % 9}/f": text(n % 9, n)} for n in range(COMMITS))
    return await origin.add("repo.git", *commits)


@pytest.fixture
def walk(git, repo):
    async def walk(work, *command):
        """Checks the output against the full repository's, and counts the lazy fetches."""
        before = set(work.glob(".git/objects/pack/*.pack"))
        output = (await git("-c", "core.abbrev=40", *command, cwd=work)).stdout
        assert output == (await git("-c", "core.abbrev=40", *command, cwd=repo.path)).stdout
        return len(set(work.glob(".git/objects/pack/*.pack")) - before)

    return walk
