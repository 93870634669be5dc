"""Stored LFS objects that are damaged, or left half done by a crash. Real git-lfs never notices."""

import os
import shutil
import signal

import pytest

from cacheproxy.store.lfs import SMALL
from tests.support.audit import at_rest
from tests.support.faults import Gate
from tests.support.git import checked_out
from tests.support.lfs import (
    action_for,
    add_repository,
    counted,
    downloads,
    follow,
    get,
    is_download,
    stored_files,
)
from tests.support.repos import MIB, noise
from tests.support.waiting import until

FILES = {f"{size}.bin": noise(size, size) for size in (SMALL, SMALL + 1, 3 * MIB)}


def flip(cache):
    for file in stored_files(cache):
        with file.open("r+b") as stream:
            byte = stream.read(100)[-1]
            os.pwrite(stream.fileno(), bytes([byte ^ 1]), 99)


def truncate(cache):
    for file in stored_files(cache):
        os.truncate(file, 1000)


def delete(cache):
    for file in stored_files(cache):
        file.unlink()


def garble_catalogue(cache):
    for file in cache.directory.glob("lfs/cache.db*"):
        file.write_bytes(noise(file.stat().st_size))


def lose_catalogue(cache):
    for file in cache.directory.glob("lfs/cache.db*"):
        file.unlink()


@pytest.mark.parametrize(
    ("harm", "while_running"),
    [
        *((harm, True) for harm in (flip, truncate, delete)),
        *((harm, False) for harm in (truncate, garble_catalogue, lose_catalogue)),
    ],
)
async def test_damage_fails_no_clone_and_is_mended(
    git, git_lfs, origin, start, harm, while_running
):
    repo, cache = await add_repository(origin, FILES), await start()

    async def clone():
        assert checked_out(await git.clone(f"{cache.url}/{repo.name}")) == repo.files
        await counted(cache)

    await clone()
    await clone()  # a check that has passed must not vouch for a file that changed since
    if not while_running:
        await cache.stop()
    harm(cache)
    if not while_running:
        cache = await start(directory=cache.directory)
    await clone()
    await clone()
    assert len(downloads(origin)) == 2 * len(FILES)
    assert harm is lose_catalogue or await cache.metric("errors_total", reason="damaged")
    await at_rest(cache)
    assert len(stored_files(cache)) == len(FILES) and not cache.events("bug")


async def test_a_kill_keeps_what_was_whole_and_nothing_else(origin, repo, start, client):
    whole, half = FILES[f"{SMALL}.bin"], noise(3 * MIB)
    origin.lfs.add(repo.name, {"whole.bin": whole, "half.bin": half})
    cache = await start()
    await get(client, f"{cache.url}/{repo.name}", whole)
    origin.intercept(Gate(after=2 * MIB), is_download)
    action = await action_for(client, f"{cache.url}/{repo.name}", half)
    async with client.http.get(action["href"], headers=action["header"]):
        await until(
            lambda: list(cache.directory.glob("tmp/*.lfs")) and stored_files(cache), "files"
        )
        await cache.stop(signal.SIGKILL)
    # A file that was moved in just before its row was to be written.
    shutil.copy(stored_files(cache)[0], cache.directory / "lfs/objects" / ("0" * 32))

    address = cache.url.removeprefix("http://")
    cache = await start("--listen", address, directory=cache.directory)
    await at_rest(cache)
    assert [file.read_bytes() for file in stored_files(cache)] == [whole]
    assert (await follow(client, action)).status == 403
    for content in (whole, half):
        await get(client, f"{cache.url}/{repo.name}", content)
    assert await counted(cache) == {"hit": 1, "miss": 1}
