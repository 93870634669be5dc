"""What can be cached is, and what is not says why."""

import json
import os

import pytest

from cacheproxy.errors import Uncached
from cacheproxy.uncached import ADVICE
from tests.e2e.compare.origins import NO_FILTER, offer_bundles
from tests.support import wire
from tests.support.cache import NO_WALKS
from tests.support.clones import BLOBLESS, land, pack_bytes, settle, tip, troubles
from tests.support.git import checked_out
from tests.support.repos import KIB, MIB, noise, noise_files


async def reasons(cache) -> dict[str, float]:
    """The counts, each of which must have its line in the log."""
    await settle(cache)
    await troubles(cache)
    counts = {r.value: await cache.metric("not_cached_total", reason=r.value) for r in Uncached}
    logged = {event.get("not_cached") for event in cache.events("request")}
    logged |= {event["reason"] for event in cache.events("not_kept")}
    assert logged - {None} == {reason for reason, count in counts.items() if count}
    return {reason: count for reason, count in counts.items() if count}


def test_the_docs_explain_each_reason(pytestconfig):
    text = (pytestconfig.rootpath / "docs" / "troubleshooting.md").read_text()
    rows = (f"| `{reason}` | {ADVICE[reason][0]} | {ADVICE[reason][1]} |" for reason in Uncached)
    assert [row for row in rows if row not in text] == []


async def test_what_is_cached_counts_as_nothing(origin, repo, cache, url, git):
    for protocol in (0, 2):
        for options in (["--depth=2"], ["--filter=blob:none"], []):
            await git.clone(url, "-c", f"protocol.version={protocol}", *options)
    assert await reasons(cache) == {}


async def test_each_request_that_is_passed_on_counts_once(origin, repo, cache, url, git, client):
    old = await git.clone(f"{origin.url}/repo.git")
    await land(git, repo, {"new": b"new"})
    await git("fetch", "--no-tags", url, "main", cwd=old)
    assert await reasons(cache) == {"no_history": 1}
    await git.clone(url, "--bare", "--filter=tree:1")
    await git.clone(url, "--bare", "--server-option=x")
    await client.request("GET", f"{url}/info/lfs/objects/1")
    await client.request("GET", f"{url}/info/refs?service=git-receive-pack")
    assert await reasons(cache) == {"no_history": 1, "origin_only": 3, "lfs": 1, "push": 1}


@pytest.mark.parametrize(
    ("flags", "options", "reason"),
    [
        (("--cache-clones", "false"), ("--bare",), "disabled"),
        (("--max-size", "1MiB"), ("--bare",), "too_large"),
        (("--max-size", "1MiB"), ("--filter=blob:none",), "too_large"),
        (("--max-clone-objects", "3"), ("--bare",), "too_many_objects"),
    ],
)
async def test_each_time_counts(origin, start_cache, git, flags, options, reason):
    await origin.add("repo.git", noise_files(2, MIB))
    cache = await start_cache(origin.url, *flags)
    for times in (1, 2):
        await git.clone(f"{cache.url}/repo.git", *options)
        assert await reasons(cache) == {reason: times}


async def test_clients_are_offered_only_what_the_cache_can_serve(start_origin, start_cache, client):
    config = {"uploadpack.allowRefInWant": "true", "uploadpack.allowSidebandAll": "true"}
    origin = await start_origin(config=config | NO_FILTER)
    offer_bundles(origin)
    await origin.add("repo.git")
    cache = await start_cache(origin.url)
    direct, cached = [
        set(b" ".join(wire.payloads(await response.read())).replace(b"fetch=", b"").split())
        for response in [await client.info_refs(f"{each.url}/repo.git") for each in (origin, cache)]
    ]
    assert direct - cached == {b"ref-in-want", b"sideband-all", b"bundle-uri"}
    assert cached - direct <= {b"#", b"service=git-upload-pack"}


async def test_a_new_file_crosses_once_from_an_origin_without_filters(
    start_origin, start_cache, git
):
    origin = await start_origin(config=NO_FILTER)
    old = noise(100 * KIB, "old")
    repo = await origin.add("repo.git", {"old": old})
    cache = await start_cache(origin.url)
    url = f"{cache.url}/repo.git"
    work = await git.clone(url)
    await settle(cache)
    await land(git, repo, files := {"new": noise(500 * KIB), "old": old + b"edit"})
    origin.log.clear()
    await git("pull", cwd=work)
    assert checked_out(work) == checked_out(await git.clone(url, "--depth=1")) == files
    assert len(origin.fetches) == 1 and 500 * KIB < pack_bytes(origin) < 505 * KIB
    assert await reasons(cache) == {}


@pytest.mark.skipif(os.geteuid() != 0, reason="only root can give files away")
async def test_histories_of_another_user_are_served(origin, repo, cache, url, start_cache, git):
    await git.clone(url)
    await settle(cache)
    await cache.stop()
    for path in cache.directory.rglob("*"):
        os.chown(path, 4321, 4321)
    cache = await start_cache(origin.url, directory=cache.directory)
    origin.log.clear()
    assert checked_out(await git.clone(f"{cache.url}/repo.git")) == repo.files
    assert not origin.fetches


@pytest.mark.parametrize(("limit", "kept"), [(6, True), (5, False)])
async def test_a_clone_of_too_many_objects_evicts_nothing(
    origin, start_cache, git, client, limit, kept
):
    other = await origin.add("other.git", noise_files(6, MIB, "other"))
    await origin.add("repo.git", noise_files(4, 600 * KIB))
    cache = await start_cache(
        origin.url, "--max-size", "8MiB", "--max-clone-objects", limit, *NO_WALKS
    )
    for blob in other.blobs:
        await client.fetch(f"{cache.url}/other.git", [blob])
    await git.clone(f"{cache.url}/repo.git", "--bare")
    assert await reasons(cache) == ({} if kept else {"too_many_objects": 1})
    assert bool(await cache.metric("evictions_total")) == kept


async def test_giving_up_on_one_kind_of_clone_leaves_the_others_cached(origin, start_cache, git):
    repo = await origin.add("repo.git", *({"file": noise(MIB, n)} for n in range(5)))
    cache = await start_cache(origin.url, "--max-size", "10MiB")
    url = f"{cache.url}/repo.git"
    await git.clone(url, "--bare", "--depth=5")
    assert await reasons(cache) == {"too_large": 1}
    origin.log.clear()
    for _ in range(2):
        assert checked_out(await git.clone(url, "--depth=1")) == repo.files
        await settle(cache)
    assert len(origin.fetches) == 1


async def test_a_commit_wanted_by_its_id_alone_crosses_once(origin, repo, cache, url, git):
    """Its request looks like a lazy fetch until the pack begins."""
    commit = await tip(git, repo.path)
    for number in range(2):
        await git("init", work := git.home / f"work-{number}")
        await git("remote", "add", "origin", url, cwd=work)
        await git("fetch", "--filter=blob:none", "origin", commit, cwd=work)
        assert await tip(git, work, "FETCH_HEAD") == commit
        await settle(cache)
    await git.clone(url, *BLOBLESS, "--depth=2")
    assert origin.wanted == [commit]


async def test_a_fetch_pulls_no_history_that_its_client_has(origin, heavy, cache, git):
    url, direct = f"{cache.url}/repo.git", f"{origin.url}/repo.git"
    await git.clone(url, "--bare")
    await settle(cache)
    wide = {noise(100, n).hex(): b"" for n in range(400)}
    await land(git, heavy, wide, "refs/heads/wide", "main~1")
    work = await git.clone(direct, "--mirror")
    await land(git, heavy, {"new": b"new"}, "refs/heads/above", "wide")
    origin.log.clear()
    await git("fetch", url, "refs/heads/*:refs/heads/*", cwd=work)
    await settle(cache)
    assert await tip(git, work, "above") == await tip(git, heavy.path, "above")
    assert pack_bytes(origin) < 2 * KIB


async def test_a_reply_that_is_passed_on_evicts_nothing(origin, start_cache, git, client):
    other = await origin.add("other.git", noise_files(6, MIB, "other"))
    repo = await origin.add("repo.git", noise_files(4, 600 * KIB))
    cache = await start_cache(origin.url, "--max-size", "8MiB", *NO_WALKS)
    for blob in other.blobs:
        await client.fetch(f"{cache.url}/other.git", [blob])
    assert checked_out(await git.clone(f"{cache.url}/repo.git", "--filter=tree:3")) == repo.files
    assert await reasons(cache) == {"origin_only": 1}
    assert await cache.metric("evictions_total") == 0


async def test_a_boundary_as_the_first_release_noted_it_is_understood(
    origin, repo, cache, url, start_cache, git
):
    await git.clone(url, "--depth=1")
    await settle(cache)
    await cache.stop()
    (file,) = cache.directory.glob("history/*/cacheproxy-notes.json")
    notes = {
        key: value for key, value in json.loads(file.read_text()).items() if "files" not in key
    }
    file.write_text(json.dumps(notes | {"boundary": [f"{notes['boundary'][0]}0001000d"]}))
    cache = await start_cache(origin.url, directory=cache.directory)
    origin.log.clear()
    await git.clone(f"{cache.url}/repo.git", "--depth=2")
    assert origin.fetches[0].wants == [await tip(git, repo.path)]
    line = wire.packet(f"shallow {await tip(git, repo.path)}")
    assert [line in seen.body for seen in origin.fetches] == [True]
    assert await reasons(cache) == {}
