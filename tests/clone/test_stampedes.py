"""Many clones at once: built once, held up by nobody, and within the caps."""

import asyncio

from tests.support.cache import EAGER
from tests.support.clones import (
    begin_clone,
    history_packs,
    land,
    pack_bytes,
    repacked,
    settle,
    tip,
    troubles,
)
from tests.support.faults import Gate
from tests.support.repos import KIB, MIB, noise_files
from tests.support.waiting import until


async def test_identical_cold_clones_share_one_download_as_it_arrives(
    origin, heavy, cache, git, client
):
    url, want = f"{cache.url}/repo.git", await tip(git, heavy.path)
    gate = origin.intercept(Gate(after=400 * KIB))
    downloads = await asyncio.gather(*(begin_clone(client, url, want) for _ in range(20)))
    for download in downloads:
        await download.read_pack(200 * KIB)
    gate.open()
    assert [len((await each.finish()).objects) for each in downloads] == [18] * 20
    await settle(cache)
    assert len(origin.fetches) == 1 and pack_bytes(origin) < 610 * KIB
    assert await cache.objects() == {"hit": 0, "miss": 18, "coalesced": 19 * 18}


async def test_a_paused_and_a_vanished_client_hold_nobody_up(origin, cache, git, client):
    # More than the sockets' buffers can hide.
    repo = await origin.add("repo.git", noise_files(12, MIB))
    url, want = f"{cache.url}/repo.git", await tip(git, repo.path)
    gate = origin.intercept(Gate(after=MIB))
    vanished, paused, eager = [await begin_clone(client, url, want) for _ in range(3)]
    vanished.hang_up()  # the one whose request began the download
    gate.open()
    assert len((await eager.finish()).objects) == 14
    assert await cache.metric("requests_in_flight") >= 1
    assert len((await paused.finish()).objects) == 14
    assert len(origin.fetches) == 1


async def test_a_local_reply_is_built_once_and_repeated_without_git(
    origin, heavy, start_cache, held_git, git, client
):
    cache = await start_cache(origin.url, env=held_git.env)
    url, want = f"{cache.url}/repo.git", await tip(git, heavy.path, "main~1")
    await git.clone(url, "--bare")
    await settle(cache)
    held_git.hold("upload-pack")
    begun = asyncio.gather(*(begin_clone(client, url, want) for _ in range(5)))
    await cache.reaches("requests_in_flight", 5)
    await until(lambda: held_git.held, "the build")
    held_git.release()
    held_git.hold("upload-pack")  # counted from here on, but not held
    packs = {(await download.finish()).pack for download in await begun}
    await settle(cache)
    held_git.hold("--git-dir")
    packs.add((await (await begin_clone(client, url, want)).finish()).pack)
    assert len(packs) == 1 and len(packs.pop()) > 400 * KIB
    assert held_git.held == 1 and len(origin.fetches) == 1


async def test_git_processes_are_capped_in_number_and_memory(
    origin, repo, start_cache, held_git, git, client
):
    flags = ("--git-processes", "3", "--git-memory", "256MiB")
    cache = await start_cache(origin.url, *flags, env=held_git.env)
    url, want = f"{cache.url}/repo.git", await tip(git, repo.path)
    await git.clone(url, "--bare")
    await settle(cache)
    held_git.hold("upload-pack")
    begun = asyncio.gather(*(begin_clone(client, url, want, [f"deepen {n}"]) for n in range(1, 9)))
    await cache.reaches("git_queue", 5)
    await until(lambda: held_git.held >= 3, "three processes")
    assert held_git.held == await cache.metric("git_processes") == 3
    held_git.release()
    assert [(await download.finish()).error for download in await begun] == [None] * 8
    assert held_git.memory_limits == {str(256 * 1024)}
    assert len(origin.fetches) == 1


async def test_the_queue_for_git_is_bounded(origin, repo, start_cache, held_git, git, client):
    cache = await start_cache(origin.url, "--git-processes", "1", env=held_git.env)
    url, want = f"{cache.url}/repo.git", await tip(git, repo.path)
    await git.clone(url, "--bare")
    await settle(cache)
    held_git.hold("upload-pack")
    requests = [
        asyncio.create_task(begin_clone(client, url, want, [f"deepen {n}"])) for n in range(1, 71)
    ]
    try:
        await until(lambda: any(request.done() for request in requests), "an overflow")
        assert await cache.metric("git_queue") <= 64 and held_git.held <= 1
        overflow = next(request for request in requests if request.done())
        assert (await overflow.result().finish()).error is None
    finally:
        for request in requests:
            request.cancel()
        await asyncio.gather(*requests, return_exceptions=True)


async def test_repacking_breaks_no_running_reply(origin, repo, start_cache, held_git, git, client):
    cache = await start_cache(origin.url, env=held_git.env, command=EAGER)
    url = f"{cache.url}/repo.git"
    await git.clone(url, "--bare")
    await repacked(cache)
    before, want = {*history_packs(cache), *cache.packs()}, await tip(git, repo.path, "main~1")
    # This reply has chosen its objects, and reads them only once their packs are replaced.
    held_git.hold("pack-objects")
    running = asyncio.create_task(begin_clone(client, url, want))
    await until(lambda: held_git.held, "the reply to be under way")
    held_git.hold_no_more()
    for number in range(2):
        await land(git, repo, {"new": b"%d" % number})
        await git.clone(url, "--bare")
        await asyncio.gather(*(git.clone(url, "--bare", f"--depth={n}") for n in (2, 5, 9)))
    await until(lambda: before.isdisjoint(history_packs(cache)), "a new base")
    assert not before.isdisjoint(cache.packs())
    held_git.release()
    listed = await git("rev-list", "--objects", "--no-object-names", want, cwd=repo.path)
    assert (await (await running).finish()).objects == set(listed.text.split())
    await until(lambda: before.isdisjoint(cache.packs()), "the replaced segment to go")
    assert not await troubles(cache)
