"""A directory that the first release wrote opens whole, and goes on to serve pushes.

directory.tar.gz is what `fill` left in a server of commit 7b36cde. To write it again, name a
checkout of that commit: FIRST_RELEASE=../old pytest tests/e2e/format1
"""

import os
import shutil
import signal
import tarfile
from pathlib import Path

import pytest

from tests.support.cache import COMMAND, EAGER, NO_WALKS
from tests.support.clones import land, pack_bytes, repacked, settle, tip, troubles
from tests.support.disk import small_disk
from tests.support.git import checked_out
from tests.support.repos import KIB, noise, similar_files
from tests.support.waiting import until

ARCHIVE = Path(__file__).with_name("directory.tar.gz")
LARGE = noise(20 * KIB)
CLONES = {
    "full.git": [],
    "blobless.git": ["--filter=blob:none"],
    "treeless.git": ["--filter=tree:0"],
    "shallow.git": ["--depth=2"],
    "sha256.git": [],
}


@pytest.fixture
async def repos(origin):
    commits = [similar_files(version=n) | {"large": LARGE + b"%d" % n} for n in range(4)]
    formats = {name: "sha256" if "256" in name else "sha1" for name in [*CLONES, "lazy.git"]}
    return {n: await origin.add(n, *commits, object_format=f) for n, f in formats.items()}


@pytest.fixture
def start(origin, start_cache):
    """The origin's URL is stored, so it is a fixed one, and the test's origin is its proxy."""

    async def start(**options):
        proxy = ("--upstream-proxy", origin.url)
        return await start_cache("http://git.invalid", *proxy, *NO_WALKS, **options)

    return start


async def fill(git, client, cache, repos) -> None:
    for name, options in CLONES.items():
        work = await git.clone(f"{cache.url}/{name}", *options)
        assert checked_out(work) == repos[name].files
        await settle(cache)
    for blob in repos["lazy.git"].blobs[:3]:
        await client.fetch(f"{cache.url}/lazy.git", [blob])
    await client.fetch(f"{cache.url}/lazy.git", repos["lazy.git"].blobs)


@pytest.fixture
async def directory(git, client, origin, repos, start, tmp_path):
    if old := os.environ.get("FIRST_RELEASE"):
        cache = await start(command=COMMAND, env={"PYTHONPATH": str(Path(old).absolute())})
        await fill(git, client, cache, repos)
        assert await cache.stop() == 0 and not (cache.directory / "index/packs").exists()
        with tarfile.open(ARCHIVE, "w:gz") as archive:
            archive.add(cache.directory, ".")
        origin.log.clear()
    with tarfile.open(ARCHIVE) as archive:
        archive.extractall(tmp_path / "old", filter="data")
    return tmp_path / "old"


@pytest.mark.parametrize("command", [COMMAND, EAGER], ids=["as it is", "repacked"])
async def test_all_of_it_is_a_hit(git, client, origin, repos, start, directory, command):
    cache = await start(directory=directory, command=command)
    for _ in range(2):
        await fill(git, client, cache, repos)
        await (repacked if command is EAGER else settle)(cache)
    assert not origin.fetches and not await troubles(cache)
    assert (directory / "FORMAT").read_text() == "1\n"


async def test_the_next_push_comes_as_deltas_on_it(git, origin, repos, start, directory):
    cache = await start(directory=directory)
    for name in ("full.git", "shallow.git"):
        await land(git, repos[name], edit := {"large": LARGE + b"pushed"})
        origin.log.clear()
        options = ["--depth=1"] * (name == "shallow.git")
        assert (
            checked_out(await git.clone(f"{cache.url}/{name}", *options))
            == repos[name].files | edit
        )
        assert len(origin.fetches) == 1 and pack_bytes(origin) < 2 * KIB


@pytest.mark.parametrize("step", ["commit-graph", "index-pack", "--batch-check"])
async def test_a_kill_in_the_first_repack_loses_nothing(
    git, client, origin, repos, start, directory, held_git, step
):
    cache = await start(directory=directory, command=EAGER, env=held_git.env)
    held_git.hold(step)
    await git.clone(f"{cache.url}/full.git")
    await until(lambda: held_git.held, "the repack")
    await cache.stop(signal.SIGKILL)
    held_git.release()
    cache = await start(directory=directory, command=EAGER)
    await fill(git, client, cache, repos)
    await repacked(cache)
    work = await git.clone(f"{cache.url}/full.git", "--bare", "--no-tags")
    assert await tip(git, work) == await tip(git, repos["full.git"].path)
    assert not origin.fetches and not await troubles(cache)


@pytest.mark.parametrize("step", ["commit-graph", "index-pack"])
async def test_a_full_disk_in_the_first_repack_loses_nothing(
    git, client, origin, repos, start, directory, held_git, step, tmp_path
):
    async with small_disk(tmp_path / "disk", "16m") as disk:
        shutil.copytree(directory, disk.view / "cache")
        on_disk = {"directory": disk.path / "cache", "command": (*disk.enter, *EAGER)}
        cache = await start(**on_disk, env=held_git.env)
        held_git.hold(step)
        await git.clone(f"{cache.url}/full.git")
        await until(lambda: held_git.held, "the repack")
        disk.fill()
        held_git.release()
        await cache.reaches("repacks_total", 1, result="failed")
        disk.free()
        assert await cache.stop() == 0
        cache = await start(**on_disk)
        await fill(git, client, cache, repos)
        await repacked(cache)
        assert await cache.metric("repacks_total", result="ok")
        assert not origin.fetches and not await troubles(cache)
        assert await cache.stop() == 0
