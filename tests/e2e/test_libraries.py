"""Clients other than git itself get the same repository, and repeats stay local."""

import shutil
import sys

import pytest

from tests.support.clones import land, pack_bytes, settle, troubles
from tests.support.git import checked_out, clean_environment, run
from tests.support.lfs import counted
from tests.support.origin import ALICE, signed_in
from tests.support.repos import KIB, noise

# Each runs in a process of its own, away from the user's configuration and proxies.
PYGIT2 = """
import pygit2
callbacks = pygit2.RemoteCallbacks(pygit2.UserPass("alice", "alice-secret"))
if action == "clone":
    pygit2.clone_repository(url, path, depth=depth, callbacks=callbacks)
else:
    pygit2.Repository(path).remotes["origin"].fetch(callbacks=callbacks)
"""
DULWICH = """
from dulwich import porcelain
if action == "clone":
    porcelain.clone(url, path, depth=depth or None, protocol_version={})
else:
    porcelain.fetch(path, "origin")
"""
LIBRARIES = {"dulwich": DULWICH.format(2), "dulwich-v0": DULWICH.format(0), "pygit2": PYGIT2}


@pytest.mark.parametrize("library", LIBRARIES)
async def test_a_library_clones_and_fetches_from_the_cache(origin, repo, cache, url, git, library):
    async def use(action, name, depth=0):
        """Returns what that cost in packs from the origin."""
        path, before = git.home / name, pack_bytes(origin)
        values = f"action, url, path, depth = {(action, signed_in(url), str(path), depth)}"
        script = values + LIBRARIES[library]
        await run(sys.executable, "-c", script, cwd=git.home, env=clean_environment(git.home))
        await git("fsck", "--strict", cwd=path)
        await settle(cache)
        return pack_bytes(origin) - before

    origin.grant("repo.git", ALICE)
    await git("tag", "-a", "-m", "Release", "v1", "main", cwd=repo.path)
    assert await use("clone", "first") > 0
    assert await use("clone", "second") == 0
    assert await use("clone", "shallow", depth=1) == 0
    for name, commits in [("first", "3"), ("second", "3"), ("shallow", "1")]:
        assert checked_out(git.home / name) == repo.files
        assert (await git("rev-list", "--count", "v1", cwd=git.home / name)).text == commits

    tip = await land(git, repo, {"new": noise(50 * KIB)})
    assert await use("fetch", "first") > 50 * KIB
    assert await use("fetch", "second") == 0
    for name in ("first", "second"):
        assert (await git("rev-parse", "origin/main", cwd=git.home / name)).text == tip
    assert not await troubles(cache)


@pytest.mark.skipif(not shutil.which("git-lfs"), reason="git-lfs is not installed")
async def test_lfs_files_are_cached_with_their_history(origin, repo, cache, url, git):
    async def publish(content):
        await git.commit(author, {"asset.bin": content})
        await git("push", cwd=author)
        return content

    await git("lfs", "install", "--skip-repo")
    author = await git.clone(f"{origin.url}/repo.git")
    await git("lfs", "track", "*.bin", cwd=author)
    old, clones = await publish(noise(100 * KIB, "old")), []
    for _ in range(2):
        before = pack_bytes(origin)
        clones.append(await git.clone(url))
        await settle(cache)
        assert (clones[-1] / "asset.bin").read_bytes() == old
    assert pack_bytes(origin) == before
    new = await publish(noise(100 * KIB, "new"))
    for work in clones:
        before = pack_bytes(origin)
        await git("pull", cwd=work)
        await settle(cache)
        assert (work / "asset.bin").read_bytes() == new
    assert pack_bytes(origin) == before
    assert await counted(cache) == {"miss": 2, "hit": 2}
