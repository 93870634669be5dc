"""What is in use of a large segment stays, and does not keep the rest."""

import pytest

from tests.support.cache import NO_REPACKS, NO_WALKS
from tests.support.clones import settle
from tests.support.repos import KIB, MIB, noise_files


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
