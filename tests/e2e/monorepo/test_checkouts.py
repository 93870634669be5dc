"""Lazy fetches of many objects."""

import asyncio
import os

import pytest

from benchmarks.constants import LOWERED, with_constants
from tests.e2e.monorepo.steps import blobs_at, push, write
from tests.support import wire
from tests.support.clones import pack_bytes, repacked, settle, tip, troubles
from tests.support.faults import Gate, answer, rewrite_pack
from tests.support.git import checked_out
from tests.support.origin import is_fetch
from tests.support.repos import KIB, MIB, noise, noise_files, similar_files
from tests.support.waiting import until

MANY = LOWERED["protocol.ids.MANY"]


@pytest.mark.parametrize("count", [MANY, MANY + 1, None])
async def test_each_blob_crosses_once_in_one_request(origin, repo, cache, url, git, client, count):
    wants = (await blobs_at(git, repo.path))[:count]
    for _ in ("cold", "warm"):
        assert (await client.fetch(url, wants)).objects == set(wants)
        await settle(cache)
    assert [sorted(seen.wants) for seen in origin.fetches] == [wants]
    assert await cache.objects() == {"hit": len(wants), "miss": len(wants), "coalesced": 0}


@pytest.mark.parametrize("stored", [1, 200, 610])
async def test_only_what_is_missing_is_asked_for(origin, repo, cache, url, git, client, stored):
    wants = await blobs_at(git, repo.path)
    await client.fetch(url, wants[:stored])
    await settle(cache)
    assert (await client.fetch(url, wants)).objects == set(wants)
    assert origin.wanted == wants
    assert await cache.objects() == {"hit": stored, "miss": len(wants), "coalesced": 0}


@pytest.mark.parametrize("protocol", ["0", "2"])
async def test_a_blobless_clone_and_its_checkout_are_hits(origin, repo, cache, url, git, protocol):
    options = ("--filter=blob:none", "-c", f"protocol.version={protocol}")
    await push(git, repo, write("large", text := noise(50 * KIB).hex("\n", 32)))
    await git.clone(url, *options)
    await repacked(cache)
    await push(git, repo, write("large", text + "more"))
    origin.log.clear()
    assert checked_out(await git.clone(url, *options)) == checked_out(await git.clone(repo.path))
    assert pack_bytes(origin) < 4 * KIB and not await troubles(cache)


async def test_an_old_commits_files_go_out_without_the_bases_of_their_deltas(
    origin, repo, cache, url, git, client
):
    await git.clone(url, "--bare")
    await repacked(cache)
    origin.log.clear()
    wants = await blobs_at(git, repo.path, "main~120")
    assert len(set(wants) - set(await blobs_at(git, repo.path))) > 100
    assert (await client.fetch(url, wants)).objects == set(wants)
    assert not origin.fetches


async def test_sha256(origin, start_lowered, git, client):
    files = similar_files(MANY + 1)
    repo = await origin.add("wide.git", files, similar_files(5, "new"), object_format="sha256")
    cache = await start_lowered()
    for number in range(2):
        for option in ("--depth=1", "--filter=blob:none"):
            origin.log.clear()
            work = await git.clone(f"{cache.url}/wide.git", option)
            assert checked_out(work) == checked_out(await git.clone(repo.path))
            await repacked(cache)
            assert not number or pack_bytes(origin) < 2 * KIB
        await push(git, repo, write("dir1/sub1/file1.txt", str(number)))
    assert list(cache.directory.glob("history/*/snapshot-*.blobs"))


async def test_a_cold_checkout_streams_and_is_shared(origin, repo, cache, url, git, client):
    wants, gate = await blobs_at(git, repo.path), origin.intercept(Gate(after=300 * KIB))
    first = await client.begin(url, wants)
    await first.read_pack(100 * KIB)
    second = await client.begin(url, wants)
    await second.read_pack(100 * KIB)
    most = asyncio.create_task(client.fetch(url, wants[1:]))
    await cache.reaches("requests_in_flight", 3)
    gate.open()
    assert (await first.finish()).objects == (await second.finish()).objects == set(wants)
    assert (await most).objects == set(wants[1:]) and len(origin.fetches) == 1


async def test_a_large_checkout_ends_before_git_has_verified_it(
    origin, repo, start_lowered, held_git, git, client
):
    held_git.hold("index-pack")
    wide = await origin.add("wide.git", {str(n): b"%d" % n for n in range(MANY + 1)})
    cache = await start_lowered(env=held_git.env)
    for _ in ("first", "meanwhile"):
        assert (await client.fetch(f"{cache.url}/wide.git", wide.blobs)).objects == set(wide.blobs)
    assert await cache.metric("builds_in_flight") == 1 and not cache.packs()
    held_git.release()
    await settle(cache)
    assert await cache.metric("store_objects") == MANY + 1 and len(origin.fetches) == 1


@pytest.mark.parametrize("fault", ["damage", "other objects"])
async def test_a_bad_pack_that_is_already_sent_fails_in_git_and_is_not_kept(
    origin, start_lowered, held_git, git, client, fault
):
    repo = await origin.add("wide.git", {str(n): b"%d" % n for n in range(MANY + 1)})
    other = await origin.add("other.git", {str(n): b"-%d" % n for n in range(MANY + 1)})
    wrong = (await client.fetch(f"{origin.url}/other.git", other.blobs)).pack
    edit = wire.flip_a_byte if fault == "damage" else lambda _: wrong
    origin.always(rewrite_pack(edit), lambda seen: len(seen.wants) > MANY)
    cache = await start_lowered(env=held_git.env)
    url = f"{cache.url}/wide.git"
    work = await git.clone(url, "--filter=blob:none", "--no-checkout")
    await repacked(cache)
    held_git.hold("index-pack")
    assert (await git("checkout", "main", cwd=work, check=False)).code
    held_git.release()
    await cache.reaches("not_cached_total", 1, reason="upstream_error")
    await settle(cache)
    assert not cache.packs()
    origin.heal()
    assert (await client.fetch(url, repo.blobs)).objects == set(repo.blobs)


@pytest.mark.parametrize("count", [MANY, MANY + 1])
async def test_a_passed_limit_is_told_to_git_or_to_the_log(origin, start_lowered, client, count):
    repo = await origin.add("deep.git", similar_files(count))
    cache = await start_lowered("--max-delta-depth", "1")
    error = (await client.try_fetch(f"{cache.url}/deep.git", repo.blobs)).error
    if count > MANY:
        assert not error
        await until(lambda: cache.events("not_kept"), "the log")
        error = cache.events("not_kept")[0]["why"]
    assert "max_delta_depth" in error and not cache.packs()


@pytest.mark.parametrize("status", [413, 400, 500, 200])
async def test_an_origin_that_takes_no_large_request_gets_batches(
    origin, repo, cache, url, git, client, status
):
    headers = {"Content-Type": "application/x-git-upload-pack-result"}
    origin.always(answer(status, b"", headers), lambda seen: len(seen.wants) > MANY)
    wants = await blobs_at(git, repo.path)
    assert (await client.fetch(url, wants)).objects == set(wants)
    assert [len(seen.wants) for seen in origin.fetches] == [
        len(wants),
        MANY,
        MANY,
        len(wants) - 2 * MANY,
    ]


@pytest.mark.parametrize("status", [403, None])
async def test_a_refusal_is_not_tried_in_batches(origin, repo, url, git, client, status):
    if status:
        origin.always(answer(status), is_fetch)
    refused = await client.try_fetch(url, [*await blobs_at(git, repo.path), "ab" * 20])
    assert ("403" if status else "not our ref") in refused.error and len(origin.fetches) == 1


async def test_a_parent_serves_its_child(origin, repo, cache, url, start_lowered, git, client):
    wants = await blobs_at(git, repo.path)
    await client.fetch(url, wants)
    await settle(cache)
    child = await start_lowered("--parent", cache.url)
    assert (await client.fetch(f"{child.url}/repo.git", wants)).objects == set(wants)
    assert len(origin.fetches) == 1


async def test_trees_among_many_wants_pass_through(repo, cache, url, git, client):
    root, wants = await tip(git, repo.path, "main:one"), await blobs_at(git, repo.path)
    await client.fetch(url, [root], strict=False)
    await client.fetch(url, [root, *wants], strict=False)
    await cache.reaches("not_cached_total", 1, reason="too_many_objects")


async def test_a_tree_with_many_subtrees_is_a_hit(origin, cache, git, client):
    repo = await origin.add("wide.git", {f"{n}/file": b"%d" % n for n in range(MANY + 2)})
    root = await tip(git, repo.path, "main^{tree}")
    for _ in range(2):
        fetched = await client.fetch(f"{cache.url}/wide.git", [root], strict=False)
        assert len(fetched.objects) == MANY + 3
        await settle(cache)
    assert len(origin.fetches) == 1


@pytest.mark.parametrize(("branches", "fetches"), [(MANY + 10, 1), (MANY + 30, 2)])
async def test_a_clone_of_many_refs_is_cached_up_to_a_limit(
    origin, start_lowered, git, branches, fetches
):
    repo = await origin.add("refs.git", *({"file": b"%d" % n} for n in range(branches)))
    commits = (await git("rev-list", "main", cwd=repo.path)).text.split()
    updates = "".join(f"create refs/heads/b{n} {oid}\n" for n, oid in enumerate(commits))
    await git("update-ref", "--stdin", cwd=repo.path, stdin=updates.encode())
    cache = await start_lowered(constants={"server.upload_pack.MAX_REFS": MANY + 20})
    for _ in range(2):
        work = await git.clone(f"{cache.url}/refs.git", "--bare", "--filter=blob:none")
        assert len((await git("branch", "--format=x", cwd=work)).text.split()) == branches + 1
        await settle(cache)
    assert len(origin.fetches) == fetches
    assert await cache.metric("not_cached_total", reason="too_many_objects") == 2 * (fetches - 1)


async def test_bodies_that_do_not_fit_together_wait_their_turn(repo, cache, url, git, client):
    wants = await blobs_at(git, repo.path)
    assert 50 * len(wants) > LOWERED["server.limits.BODY_ROOM"]
    for fetched in await asyncio.gather(*(client.fetch(url, wants) for _ in range(6))):
        assert fetched.objects == set(wants)


async def test_a_body_waits_only_so_long_behind_a_stalled_one(repo, start_lowered, git, client):
    cache = await start_lowered(constants={"server.limits.BODY_PATIENCE": 0.2})
    url, wants = f"{cache.url}/repo.git", await blobs_at(git, repo.path)

    async def stalled():
        yield bytes(30 * KIB)
        await asyncio.Event().wait()

    async def refused():
        return "too many large requests" in ((await client.try_fetch(url, wants)).error or "")

    hog = asyncio.create_task(client.request("POST", f"{url}/git-upload-pack", data=stalled()))
    await until(refused, "a refusal")
    hog.cancel()
    await cache.idle()
    await client.fetch(url, wants)


@pytest.mark.parametrize("in_a_snapshot", [False, True])
async def test_a_damaged_segment_is_fetched_again(repo, cache, url, git, client, in_a_snapshot):
    wants = await blobs_at(git, repo.path)
    if in_a_snapshot:
        await git.clone(url, "--bare", "--depth=1")
        await repacked(cache)
    await client.fetch(url, wants)
    await repacked(cache)
    (segment,) = cache.packs()
    segment.chmod(0o600)
    with segment.open("r+b") as file:
        file.seek(os.path.getsize(segment) - 100)
        file.write(b"damage")
    assert "damaged" in (await client.try_fetch(url, wants)).error
    assert (await client.fetch(url, wants)).objects == set(wants)


async def test_a_kill_between_two_batches_of_rows_loses_nothing(
    origin, repo, start_cache, start_lowered, git, client
):
    die = "cacheproxy.store.catalogue.Catalogue.extend = lambda *_: __import__('os')._exit(9)"
    cache = await start_cache(origin.url, command=with_constants(LOWERED, die))
    wants = await blobs_at(git, repo.path)
    await client.try_fetch(f"{cache.url}/repo.git", wants)
    assert await cache.exit_code() == 9
    cache = await start_lowered(directory=cache.directory)
    await cache.reaches("store_objects", len(wants))
    assert await cache.stop() == 0  # which waits for the step after the last rows
    cache = await start_lowered(directory=cache.directory)
    origin.log.clear()
    await client.fetch(f"{cache.url}/repo.git", wants)
    assert not origin.fetches and not await troubles(cache)


async def test_a_large_segment_is_evicted_with_all_its_rows(origin, start_lowered, git, client):
    wide = await origin.add("wide.git", noise_files(MANY + 50, 4 * KIB))
    others = [await origin.add(f"{n}.git", {"file": noise(MIB + MIB // 2, n)}) for n in range(2)]
    cache = await start_lowered("--max-size", "4MiB")
    for each in (wide, *others):
        await client.fetch(f"{cache.url}/{each.name}", each.blobs)
        await settle(cache)

    async def gone():
        return await cache.metric("store_objects") == 2

    await until(gone, "its rows to go")
    assert (await client.fetch(f"{cache.url}/wide.git", wide.blobs)).objects == set(wide.blobs)
