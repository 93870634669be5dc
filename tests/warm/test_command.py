"""`cacheproxy warm`, as a user runs it."""

import asyncio
import os
import pty

import pytest

from tests.support.cache import COMMAND
from tests.support.clones import land, settle
from tests.support.git import checked_out, clean_environment, run
from tests.support.origin import ALICE, signed_in
from tests.warm.hooks import assert_warm


@pytest.fixture
def env(git, tmp_path):
    (tmp_path / "scratch").mkdir()
    extra = {"GIT_CONFIG_NOSYSTEM": "1", "TMPDIR": str(tmp_path / "scratch")}
    yield clean_environment(git.home) | extra
    assert list((tmp_path / "scratch").iterdir()) == []


@pytest.fixture
def warm(git, env, origin, cache):
    async def call(*args, source=f"{origin.url}/repo.git", check=True):
        command = (*COMMAND, "warm", "--cache", cache.url, source, *args)
        result = await run(*command, cwd=git.home, env=env, check=check)
        await settle(cache)
        return result

    return call


async def test_every_way_to_check_out_is_then_a_hit(git, env, warm, origin, repo, cache, url):
    result = await warm()
    assert "12 file versions" in result.text
    assert "files: 12 of 12\n" in result.stderr and "\r" not in result.stderr
    assert await cache.metric("requests_total", kind="lazy_fetch") == 1
    await assert_warm(git, origin, url, repo.files)

    clone = (*COMMAND, "clone", "--cache", cache.url, f"{origin.url}/repo.git", "work")
    # A clone's helper keeps a folder there, while warming must leave nothing behind.
    await run(*clone, cwd=git.home, env=env | {"TMPDIR": str(git.home.parent)})
    assert checked_out(git.home / "work") == repo.files
    assert [origin.wanted.count(blob) for blob in repo.blobs] == [1] * 12


async def test_paths_and_refs_choose_the_files(git, warm, origin, cache):
    names = ("top", "a/above", "a/b é/in", "a/b é/c/below", "a/beside/out", "z/out")
    repo = await origin.add("repo.git", {name: name.encode() for name in names})
    await land(git, repo, {"top": b"proposed"}, "refs/pull/7/head")
    await warm("--path", "./a/b é/", "--ref", "main", "--ref", "refs/pull/7/head")
    assert [name for name in names if repo.blob(name) in origin.wanted] == list(names[:4])
    assert await cache.metric("store_objects") == 5


async def test_history_covers_merges_and_skips_submodules(git, warm, origin, repo, url):
    work = await git.clone(str(repo.path))
    await git("switch", "-c", "side", "main~", cwd=work)
    await git.commit(work, {"side": b"only on the side"})
    await git("switch", "main", cwd=work)
    await git("merge", "--no-commit", "side", cwd=work)
    await git.commit(work, {"side": b"only in the merge"})
    await git("rm", "side", cwd=work)
    await git("update-index", "--add", "--cacheinfo", f"160000,{'1' * 40},module", cwd=work)
    await git("commit", "-m", "Module", cwd=work)
    await git("push", cwd=work)

    assert "38 file versions" in (await warm("--history")).text
    before = len(origin.fetches)
    await git.clone(url)
    assert origin.fetches[before:] == []


async def test_private_repository_takes_the_callers_login(git, warm, origin, repo, cache):
    origin.grant(repo.name, ALICE)
    refused = await warm(check=False)
    assert refused.code == 1 and "needs a login" in refused.stderr

    result = await warm(source=signed_in(f"{origin.url}/repo.git"))
    assert "alice-secret" not in result.text + result.stderr
    assert await cache.metric("store_objects") == 12

    await git("config", "--global", "credential.helper", "store")
    (git.home / ".git-credentials").write_text(signed_in(origin.url) + "\n")
    await warm("--ref", "main~")
    assert await cache.metric("store_objects") == 24


async def test_mistakes_are_named(warm, origin, repo):
    for args, code, words in [
        (["--ref=nope"], 1, "no commit at nope"),
        (["--ref=--all"], 2, "--ref --all"),
        (["--path=dir9"], 1, "dir9: no such directory"),
        (["--path=../x"], 2, "--path ../x"),
    ]:
        result = await warm(*args, check=False)
        assert result.code == code and words in result.stderr.splitlines()[-1]


async def test_terminal_gets_a_bar(env, origin, repo, cache):
    screen, terminal = pty.openpty()
    command = (*COMMAND, "warm", "--cache", cache.url, f"{origin.url}/repo.git")
    process = await asyncio.create_subprocess_exec(*command, env=env, stderr=terminal)
    assert await asyncio.wait_for(process.wait(), 60) == 0
    shown = os.read(screen, 65536).decode()
    os.close(screen)
    os.close(terminal)
    assert f"\rfiles [{'#' * 30}] 100% 12/12" in shown
