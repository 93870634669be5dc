"""A repack evicts nothing that is in use, loses nothing, and does not make old blobs look used."""

import asyncio
import os
import time

import pytest

from cacheproxy.errors import CacheproxyError
from cacheproxy.repack.job import MERGE_AT, Job
from cacheproxy.repack.replacement import Replacement
from cacheproxy.store import catalogue
from cacheproxy.store.catalogue import ROWS_AT_ONCE
from cacheproxy.store.index import Index
from tests.store.test_store import REPO, Source, held, open_store, put
from tests.support.cache import EAGER, EAGERLY, NO_WALKS, with_constants
from tests.support.clones import BLOBLESS, land, pack_bytes, repacked, settle, tip
from tests.support.repos import KIB, MIB, noise, noise_files
from tests.support.waiting import until

OTHER = REPO._replace(url="http://origin/other")
SLOW_REMOVAL = """
import time
from cacheproxy.store.index import Index
shorten = Index.shorten
Index.shorten = lambda index, segment, _: time.sleep(0.05) or shorten(index, segment, 10)
"""


@pytest.fixture
def source(tmp_path):
    (tmp_path / "source").mkdir()
    return Source(tmp_path / "source")


@pytest.fixture
async def store(tmp_path):
    store = open_store(tmp_path / "cache", 10 * MIB)
    yield store
    store.close()


async def stored(store, source, count, size, repository=REPO) -> list[bytes]:
    oids = source.blobs([noise(size, (repository.url, n)) for n in range(count)])
    await put(store, source.pack(oids), repository)
    return oids


async def tried(cache) -> None:
    await settle(cache)

    async def over() -> bool:
        return await cache.metric("repacks_due") == 0

    await until(over, "repacks to end")


async def test_a_working_set_that_fits_is_not_evicted(git, origin, client, start_cache):
    repos = [await origin.add(f"r{n}.git", noise_files(8, 280 * KIB, f"r{n}")) for n in range(4)]
    cache = await start_cache(origin.url, "--max-size", "10MiB", *NO_WALKS, command=EAGER)
    for _ in range(2):
        origin.log.clear()
        for repo in repos:
            await git.clone(f"{cache.url}/{repo.name}", *BLOBLESS)
            await client.fetch(f"{cache.url}/{repo.name}", repo.blobs)
            await tried(cache)
    assert not origin.fetches and not await cache.metric("evicted_bytes_total") > MIB


@pytest.mark.parametrize(("days", "gives_way"), [(2.9, False), (3.1, True)])
async def test_only_what_is_long_unused_gives_way(store, source, days, gives_way):
    for name in "ab":
        await stored(store, source, 7, MIB // 2, REPO._replace(url=f"http://origin/{name}"))
    oids = await stored(store, source, 22, 100 * KIB)
    first = store.catalogue.index.segment(1)
    await store.disk.run(store.catalogue.index.touch, {1: first.used - days * 86400})
    (done,) = await asyncio.gather(
        Job(store, REPO).rebuild(None, oids[:11], grown=True), return_exceptions=True
    )
    assert (done is True) == gives_way == (not store.catalogue.index.segment(1))
    assert len(held(store, oids)) == len(oids)


async def test_a_download_in_the_middle_of_a_repack_cannot_evict_its_work(
    store, source, monkeypatch
):
    oids, add = await stored(store, source, 22, 100 * KIB), Replacement.add

    async def add_and_crowd(*arguments):
        segment = await add(*arguments)
        async with store.room.workspace(OTHER) as work:
            with pytest.raises(CacheproxyError, match="room"):
                await store.room.grow(work, 7 * MIB + MIB // 2)
        return segment

    monkeypatch.setattr(Replacement, "add", add_and_crowd)
    assert await Job(store, REPO).rebuild(None, oids[:11], grown=True)
    assert len(held(store, oids)) == len(oids)


@pytest.mark.parametrize("count", [ROWS_AT_ONCE, 2 * ROWS_AT_ONCE + 1])
async def test_rows_come_and_go_in_batches_and_a_reader_keeps_its_view(store, source, count):
    oids = await stored(store, source, count, 8)
    with store.reader(REPO) as reader:
        before = reader.find(oids[:1])
        assert await Job(store, REPO).rebuild(None, oids[:1], grown=True)
        assert reader.find(oids[:1]) == before
        assert {entry.segment for entry in (await store.find(REPO, oids)).values()} == {2, 3}
    await store.disk.run(store.catalogue.sweeper.sweep)
    await until(lambda: not store.catalogue.index.segment(1), "the old rows to go")
    assert len(held(store, oids)) == count == store.catalogue.index.objects


async def test_a_write_waits_for_one_batch_however_many_sweep(store, source, monkeypatch):
    monkeypatch.setattr(catalogue, "ROWS_AT_ONCE", 10)
    await stored(store, source, 300, 8)
    index, left = store.catalogue.index, asyncio.Queue()
    loop = asyncio.get_running_loop()

    def write(more: bool) -> None:
        loop.call_soon_threadsafe(left.put_nowait, index.objects)
        if more:
            store.disk.submit(write, False)

    def sweep_often() -> None:
        store.catalogue.replace([1])
        for _ in range(5):
            store.catalogue.sweeper.sweep()
        store.disk.submit(write, True)

    await store.disk.run(sweep_often)
    assert [await left.get(), await left.get()] == [230, 220]
    await until(lambda: not store.catalogue.sweeper.is_busy, "the old rows to go")
    assert not index.objects


async def test_neither_a_stop_nor_the_next_start_removes_many_rows_at_once(
    tmp_path, source, monkeypatch
):
    shorten, remove, at_once = Index.shorten, Index.remove, []

    def counting(index, segments):
        at_once.extend(row.objects for row in map(index.segment, segments) if row)
        remove(index, segments)

    monkeypatch.setattr(Index, "shorten", lambda *args: time.sleep(0.02) or shorten(*args))
    monkeypatch.setattr(Index, "remove", counting)
    monkeypatch.setattr(catalogue, "ROWS_AT_ONCE", 10)
    monkeypatch.setattr(catalogue, "are_many", lambda count: count > 10)
    store = open_store(tmp_path / "cache", 10 * MIB)
    await stored(store, source, 500, 8)
    await store.disk.run(store.catalogue.replace, [1])
    store.close()
    assert store.catalogue.index.objects > 10
    store = open_store(tmp_path / "cache", 10 * MIB)
    try:
        await until(lambda: not store.catalogue.index.segment(1), "the old rows to go")
    finally:
        store.close()
    assert at_once == [0]


async def test_a_repack_is_due_until_the_old_rows_are_gone(git, origin, start_cache):
    repo = await origin.add("repo.git", noise_files(300, 100))
    cache = await start_cache(origin.url, command=with_constants(EAGERLY, SLOW_REMOVAL))
    await git.clone(f"{cache.url}/{repo.name}")
    await repacked(cache)
    assert await cache.metric("repacks_total", kind="rebuild")
    assert await cache.metric("store_objects") == len(repo.blobs)


async def test_a_kill_before_the_old_segments_go_leaves_nothing_twice(git, origin, start_cache):
    repo = await origin.add("repo.git", noise_files(6, MIB // 2))
    die = "cacheproxy.repack.replacement.Replacement.finish = lambda _: __import__('os')._exit(9)"
    flags = (origin.url, "--max-size", "20MiB")
    cache = await start_cache(*flags, command=with_constants(EAGERLY, die))
    await git.clone(f"{cache.url}/repo.git", "--bare")
    await cache.exit_code()
    assert len(cache.packs()) == 2
    cache = await start_cache(*flags, directory=cache.directory, command=EAGER)
    await land(git, repo, {"new": b"new"})
    origin.log.clear()
    await git.clone(f"{cache.url}/repo.git", "--bare")
    await repacked(cache)
    assert sum(map(os.path.getsize, cache.packs())) < 3.1 * MIB and pack_bytes(origin) < 2 * KIB


async def test_pushes_do_not_keep_unused_blobs_from_eviction(git, origin, client, start_cache):
    repo = await origin.add("repo.git", noise_files(30, 100 * KIB))
    others = [await origin.add(f"{n}.git", noise_files(1, 3 * MIB, f"o{n}")) for n in range(7)]
    cache = await start_cache(origin.url, "--max-size", "16MiB", *NO_WALKS, command=EAGER)
    url = f"{cache.url}/repo.git"
    await git.clone(url, "--bare")
    for number, other in enumerate(others):
        await tried(cache)
        await land(git, repo, {"new": b"%d" % number})
        await client.fetch(url, [new := await tip(git, repo.path, "main:new")])
        await git.clone(url, *BLOBLESS)
        await tried(cache)
        await client.fetch(f"{cache.url}/{other.name}", other.blobs)
    origin.log.clear()
    await client.fetch(url, [new])
    assert not origin.fetches
    await client.fetch(url, repo.blobs)
    assert pack_bytes(origin) > 2900 * KIB


async def test_a_repository_too_large_for_a_base_is_still_merged(git, origin, client, start_cache):
    repo = await origin.add("repo.git", noise_files(7, MIB // 2))
    cache = await start_cache(origin.url, "--max-size", "12MiB", *NO_WALKS, command=EAGER)
    url = f"{cache.url}/repo.git"
    await git.clone(url, *BLOBLESS)
    await client.fetch(url, repo.blobs)
    for number in range(MERGE_AT):
        await land(git, repo, {"file": noise(100 * KIB) + b"%d" % number})
        await client.fetch(url, [await tip(git, repo.path, "main:file")])
        await repacked(cache)
    assert len(cache.packs()) == 2
