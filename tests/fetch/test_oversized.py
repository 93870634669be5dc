"""Packs that are served but not kept must cost nobody else."""

from tests.support.repos import KIB, MIB, noise, noise_files


async def test_a_paused_reader_holds_up_no_other_miss(origin, start_cache, client):
    repo = await origin.add("repo.git", {"big": noise(20 * MIB), "small": b"x"})
    cache = await start_cache(origin.url, "--max-size", "8MiB", "--upstream-concurrency", "1")
    url = f"{cache.url}/{repo.name}"
    paused = await client.begin(url, [repo.blob("big")])
    await paused.read_pack(KIB)
    await client.fetch(url, [repo.blob("small")])
    assert (await paused.finish()).objects == {repo.blob("big")}


async def test_more_oversized_batches_than_slots(origin, start_cache, client):
    repo = await origin.add("repo.git", noise_files(90, 100 * KIB))
    flags = ["--max-size", "1MiB", "--upstream-concurrency", "1", "--upstream-batch", "30"]
    cache = await start_cache(origin.url, *flags)
    assert (await client.fetch(f"{cache.url}/{repo.name}", repo.blobs)).objects == set(repo.blobs)


async def test_a_repeat_of_an_oversized_fetch_evicts_nothing(origin, start_cache, client):
    big = await origin.add("big.git", noise_files(30, 100 * KIB))
    small = await origin.add("small.git", noise_files(3, 900 * KIB))
    cache = await start_cache(origin.url, "--max-size", "4MiB")
    await client.fetch(f"{cache.url}/big.git", big.blobs)
    for blob in small.blobs:
        await client.fetch(f"{cache.url}/small.git", [blob])
    await client.fetch(f"{cache.url}/big.git", big.blobs)
    assert await cache.metric("evictions_total") == 0
