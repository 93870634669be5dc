"""A small monorepo, and a cache whose thresholds are lowered so far that it crosses them all."""

import os
import shutil
from pathlib import Path

import pytest

from benchmarks.constants import LOWERED, with_constants
from benchmarks.monorepo import generate_monorepo
from tests.support.cache import EAGERLY
from tests.support.clones import land
from tests.support.repos import Repo, similar_files

# Writes down each command. One line is one write, so those of several processes do not mix.
_LOGGING_GIT = """#!/bin/sh
echo "$*" >> "{log}"
read -r refused < "{refused}" && case "$*" in *"$refused"*) exit 1 ;; esac
exec "{git}" "$@"
"""


@pytest.fixture(scope="session")
def generated(tmp_path_factory) -> Path:
    generate_monorepo(path := tmp_path_factory.mktemp("monorepo") / "repo.git", 600)
    return path


@pytest.fixture
async def repo(generated, origin, git) -> Repo:
    """Also with files that are deltas on each other, and one that lies at two paths."""
    shutil.copytree(generated, path := origin.root / "repo.git")
    await land(git, path, similar_files() | {"one/twin": b"twin\n", "other/twin": b"twin\n"})
    return Repo("repo.git", path, "sha1", {})


class Commands:
    """Those that the cache has run git with."""

    def __init__(self, home: Path):
        home.mkdir()
        self._log, self._refused = home / "log", home / "refused"
        self.refuse(None)
        script = _LOGGING_GIT.format(log=self._log, refused=self._refused, git=shutil.which("git"))
        (home / "git").write_text(script)
        (home / "git").chmod(0o755)
        self.env = {"PATH": f"{home}{os.pathsep}{os.environ['PATH']}"}

    def clear(self) -> None:
        self._log.write_text("")

    def refuse(self, words: str | None) -> None:
        """From now on, a command with these words fails."""
        self._refused.write_text(f"{words}\n" if words else "")

    def named(self, words: str) -> list[str]:
        return [line for line in self._log.read_text().splitlines() if f" {words} " in line]

    def packings(self) -> list[str]:
        return self.named("pack-objects")

    def whole_walks(self) -> list[str]:
        """Each goes through every file of a commit, at least."""
        lines = self._log.read_text().splitlines()
        assert lines
        walks = (line for line in lines if " --objects" in line and "--no-walk" not in line)
        return [*walks, *(line for line in lines if " ls-tree " in line)]


@pytest.fixture
def commands(tmp_path) -> Commands:
    return Commands(tmp_path / "logging-git")


@pytest.fixture
def start_lowered(origin, start_cache, commands):
    async def start(*flags, constants=None, env=None, **options):
        command = with_constants(LOWERED | EAGERLY | (constants or {}))
        env = commands.env | (env or {})
        return await start_cache(origin.url, *flags, command=command, env=env, **options)

    return start


@pytest.fixture
async def cache(start_lowered):
    return await start_lowered()
