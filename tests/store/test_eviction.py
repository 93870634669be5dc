"""What is in use of a large segment stays, and does not keep the rest."""

import pytest

from cacheproxy.errors import Dropped
from cacheproxy.git.runner import Priority
from cacheproxy.store.items import Item
from tests.store.test_store import REPO, Source, held, open_store, put
from tests.support.cache import NO_REPACKS, NO_WALKS
from tests.support.clones import settle
from tests.support.repos import KIB, MIB, noise, noise_files


@pytest.mark.parametrize(("in_use", "is_split"), [(1, True), (3, True), (4, False)])
async def test_one_blob_in_use_does_not_pin_a_clone(
    git, origin, client, start_cache, in_use, is_split
):
    """A part of up to a 32nd of the room is copied out. A larger one counts as the whole."""
    cloned = await origin.add("cloned.git", noise_files(30, 100 * KIB))
    busy = await origin.add("busy.git", noise_files(16, MIB // 2, "busy"))
    cache = await start_cache(origin.url, "--max-size", "10MiB", *NO_WALKS, command=NO_REPACKS)
    await git.clone(f"{cache.url}/cloned.git", "--bare")
    await settle(cache)
    for _ in range(2):
        origin.log.clear()
        for blob in busy.blobs:
            await client.fetch(f"{cache.url}/cloned.git", cloned.blobs[:in_use])
            await client.fetch(f"{cache.url}/busy.git", [blob])
            assert cache.disk_usage() <= 1.1 * 10 * MIB
        assert not [seen for seen in origin.fetches if "cloned" in seen.path]
    assert (not origin.fetches) == is_split


async def test_small_deltas_of_large_files_count_as_what_their_copy_would_take(tmp_path):
    source, store = Source(tmp_path), open_store(tmp_path / "cache", 10 * MIB)
    oids = source.blobs([noise(MIB, n) + end for n in range(4) for end in (b"", b"longer")])
    await put(store, source.pack(oids, "--delta-base-offset"))
    with store.reader(REPO, counts_as_use=False) as reader:
        deltas = [oid for oid, entry in reader.find(oids).items() if entry.base]
    for number in range(14):
        assert len(held(store, deltas)) == 4
        other = source.pack(source.blobs([noise(MIB // 2, 100 + number)]))
        await put(store, other, REPO._replace(url="http://origin/other"))
    assert [row.id for row in await store.segments_of(REPO)] == [1]
    store.close()


async def test_a_copy_of_what_was_purged_meanwhile_is_refused(tmp_path):
    source, store = Source(tmp_path), open_store(tmp_path / "cache", 10 * MIB)
    await put(store, pack := source.pack(oids := source.blobs([b"secret"])))
    await store.purge(lambda _: True)
    async with store.incoming(REPO, Priority.DOWNLOAD) as copy:
        await copy.write(pack)
        await copy.verify()
        with pytest.raises(Dropped):
            await store.adopt(copy.work, copy.path, await copy.entries(), 0, copy_of=[1])
    assert not held(store, oids)
    store.close()


@pytest.mark.parametrize("count", [199, 200])
async def test_lfs_objects_in_use_do_not_hide_a_kept_reply_from_a_repack(tmp_path, count):
    store = open_store(tmp_path / "cache", 64 * MIB)

    def new_file(size: int) -> Item:
        item = Item(REPO, store.room.scratch(".file"))
        item.path.touch()
        store.room.items.grow(item, size)
        return item

    for number in range(count):
        await store.lfs.adopt(file := new_file(0), f"{number:064x}", 0, store.room.items)
        await store.room.discard(file)
    reply = new_file(20 * MIB)
    assert await store.eviction.free_up(50 * MIB)
    assert reply.gone and store.lfs.count == count
    store.close()
