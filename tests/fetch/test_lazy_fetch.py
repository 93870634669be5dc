"""Lazy fetches come from the store, and only what it lacks is asked upstream."""

import pytest

from tests.support.clones import promisor
from tests.support.faults import Gate
from tests.support.git import checked_out
from tests.support.origin import ALICE, signed_in
from tests.support.repos import KIB, MIB, noise, noise_files, similar_files

both_formats = pytest.mark.parametrize("object_format", ["sha1", "sha256"])


@both_formats
@pytest.mark.parametrize("spec", ["blob:none", "tree:0"])
async def test_second_checkout_sends_the_origin_nothing(git, origin, cache, spec, object_format):
    repo = await origin.add("group/team/repo.git", object_format=object_format)
    url = f"{cache.url}/{repo.name}"
    assert checked_out(await git.clone(url, f"--filter={spec}")) == repo.files
    work = await git.clone(url, f"--filter={spec}", "--no-checkout")
    origin.log.clear()

    await git("checkout", "main", cwd=work)

    assert checked_out(work) == repo.files
    assert origin.log == []
    await git("fsck", cwd=work)


async def test_as_an_extra_promisor_it_serves_the_first_checkout(git, origin, cache, repo, url):
    for _ in range(2):
        work = await git.clone(f"{origin.url}/{repo.name}", "--filter=blob:none", *promisor(url))
        assert checked_out(work) == repo.files

    assert [oid for oid in origin.wanted if oid in repo.blobs] == sorted(repo.blobs)
    assert await cache.objects() == {"hit": 12, "miss": 12, "coalesced": 0}


async def test_hit_with_a_password_spares_the_origin_the_401_round(git, origin, repo, url):
    origin.grant(repo.name, ALICE)
    await git.clone(signed_in(url), "--filter=blob:none")
    work = await git.clone(signed_in(url), "--filter=blob:none", "--no-checkout")
    origin.log.clear()

    await git("checkout", "main", cwd=work)

    assert checked_out(work) == repo.files
    assert origin.log == []


async def test_shallow_blobless_clone_is_served_from_the_store(git, client, origin, repo, url):
    await client.fetch(url, repo.blobs)
    work = await git.clone(url, "--filter=blob:none", "--depth=1", "--no-checkout")
    origin.log.clear()

    await git("checkout", "main", cwd=work)

    assert checked_out(work) == repo.files
    assert origin.log == []


async def test_only_missing_objects_are_asked_for_in_one_batch(client, origin, cache, repo, url):
    await client.fetch(url, repo.blobs[:4])
    await client.fetch(url, repo.blobs[:9])

    asked = [sorted(seen.wants) for seen in origin.fetches]
    assert asked == [sorted(repo.blobs[:4]), sorted(repo.blobs[4:9])]
    assert await cache.objects() == {"hit": 4, "miss": 9, "coalesced": 0}
    assert await cache.metric("store_objects") == 9


@both_formats
async def test_any_part_of_a_stored_pack_comes_with_its_bases(client, origin, cache, object_format):
    repo = await origin.add(object_format=object_format)
    url, blobs = f"{cache.url}/{repo.name}", repo.blobs
    await client.fetch(url, blobs[:6])
    await client.fetch(url, blobs[6:])
    # So much smaller than the files only if it holds deltas.
    assert origin.fetches[0].sent < 2 * len(repo.files["dir0/sub0/file0.txt"])
    origin.log.clear()

    for wants in [*([oid] for oid in blobs), blobs[::2], blobs[3:9], blobs[::-1]]:
        assert (await client.fetch(url, wants)).objects <= set(blobs)
    assert origin.log == []


async def test_repeated_want_is_fetched_and_sent_once(client, origin, repo, url):
    oid = repo.blobs[0]
    for _ in ("cold", "warm"):
        assert (await client.fetch(url, [oid, oid])).objects == {oid}
    assert origin.wanted == [oid]


async def test_tree_comes_with_its_subtrees_cold_and_warm(git, client, origin, repo, url):
    root = (await git("rev-parse", "main^{tree}", cwd=repo.path)).text
    below = await git("ls-tree", "-r", "-d", "--object-only", "main", cwd=repo.path)
    for _ in ("cold", "warm"):
        fetched = await client.fetch(url, [root], strict=False)
        assert fetched.objects == {root, *below.text.split()}
    assert origin.wanted == [root]


async def test_trees_that_share_subtrees_hold_no_duplicates(git, client, origin, cache):
    repo = await origin.add("repo.git", similar_files(), {"new.txt": b"new\n"})
    url = f"{cache.url}/{repo.name}"
    names = ["main~^{tree}", "main^{tree}", "main:dir0"]
    old, new, shared = (await git("rev-parse", *names, cwd=repo.path)).text.split()
    direct = await client.fetch(f"{origin.url}/{repo.name}", [old, new], strict=False)
    await client.fetch(url, [old], strict=False)

    for _ in ("partly stored", "stored"):
        assert (await client.fetch(url, [old, shared, new], strict=False)).objects == direct.objects


async def test_wanted_commit_comes_with_its_ancestors(git, client, repo, url):
    commits = (await git("rev-list", "main", cwd=repo.path)).text.split()
    for _ in range(2):
        assert (await client.fetch(url, commits[:1], strict=False)).objects >= set(commits)


async def test_miss_streams_to_the_client_before_the_origin_is_done(client, origin, cache):
    repo = await origin.add("repo.git", {"big": noise(2 * MIB)})
    gate = origin.intercept(Gate(after=MIB))

    download = await client.begin(f"{cache.url}/{repo.name}", repo.blobs)
    await download.read_pack(512 * KIB)
    gate.open()

    assert (await download.finish()).objects == set(repo.blobs)


async def test_no_repository_is_mirrored(git, origin, cache):
    old = noise_files(8, 256 * KIB)
    repo = await origin.add("repo.git", old, {name: name.encode() for name in old})

    work = await git.clone(f"{cache.url}/{repo.name}", "--filter=blob:none")

    assert checked_out(work) == repo.files
    assert sum(seen.sent for seen in origin.log) < 64 * KIB


async def test_want_list_over_a_mebibyte_is_served(client, origin, repo, url):
    # Repeats give the size of a 24,000-file checkout without the cost of building one.
    wants = repo.blobs * 2000
    for encoding in ({"chunked": True}, {"compress": "gzip"}):
        assert (await client.fetch(url, wants, **encoding)).objects == set(repo.blobs)
    assert origin.wanted == sorted(repo.blobs)


async def test_checkout_whose_wants_git_gzips_is_cached(git, origin, cache):
    repo = await origin.add("repo.git", similar_files(200))
    for _ in range(2):
        work = await git.clone(f"{cache.url}/{repo.name}", "--filter=blob:none")
        assert checked_out(work) == repo.files
    # The blobs, ten trees and the commit.
    assert await cache.objects() == {"hit": 211, "miss": 211, "coalesced": 0}
