"""Fixtures for the tests of clones and fetches."""

import pytest

from tests.support.held_git import HeldGit
from tests.support.repos import KIB, noise_files


@pytest.fixture
async def heavy(origin):
    """repo.git: three commits that each add 200 KiB, so that bytes show what has moved."""
    return await origin.add("repo.git", *(noise_files(4, 50 * KIB, name) for name in "abc"))


@pytest.fixture
def held_git(tmp_path):
    held = HeldGit(tmp_path / "held-git")
    yield held
    held.release()
