"""A ref listing crosses the WAN once, however large, and no refs are listed besides."""

import asyncio
from functools import partial

import pytest

from tests.e2e.compare.origins import compress_listings, like_azure
from tests.e2e.compare.repositories import add_refs
from tests.support import wire
from tests.support.client import UPLOAD_PACK, V2
from tests.support.clones import land, settle, tip
from tests.support.faults import Gate, rewrite
from tests.support.origin import is_listing
from tests.support.repos import KIB, MIB
from tests.support.waiting import until

LS_REFS = wire.packet("command=ls-refs") + wire.FLUSH


def listings(origin, size: int = 2 * KIB) -> int:
    return sum(is_listing(seen) and seen.sent > size for seen in origin.log)


async def add_tags(git, repo, count: int, padding: int = 0) -> None:
    await git("tag", "-m", "One", "v1", "main", cwd=repo.path)
    await add_refs(git, repo.path, [f"refs/tags/{'x' * padding}{n}" for n in range(count)])


async def test_a_huge_listing_comes_once_and_its_clones_are_hits(origin, repo, cache, url, git):
    await add_tags(git, repo, 75_000, 200)
    for fetches in (1, 0):
        origin.log.clear()
        work = await git.clone(url, "--bare", "--depth=1")
        await settle(cache)
        assert await tip(git, work, "v1") == await tip(git, repo.path, "v1")
        assert listings(origin) == listings(origin, 16 * MIB) == 1
        assert len(origin.fetches) == fetches
    await until(lambda: not list(cache.directory.rglob("*.refs")), "the listing's file to go")


@pytest.mark.parametrize("server", ["v2", "v0"])
@pytest.mark.parametrize("protocol", [2, 0])
async def test_each_command_lists_refs_once(origin, repo, cache, url, git, server, protocol):
    await add_tags(git, repo, 2000)
    if server == "v0":
        like_azure(origin)
    work = await git.clone(url, "-c", f"protocol.version={protocol}", "--depth=2")
    assert listings(origin) == 1
    new = await land(git, repo, {"new": b"new"})
    await git("fetch", cwd=work)
    assert await tip(git, work, "origin/main") == new
    assert listings(origin) == 2


async def test_a_listing_begun_for_one_conversation_is_not_given_to_the_next(
    origin, repo, url, git, client
):
    like_azure(origin)
    await client.info_refs(url)
    new = await land(git, repo, {"new": b"new"})
    assert new in (await git("ls-remote", url)).text


async def test_tags_are_not_listed_for_a_client_that_wants_none(origin, repo, url, git):
    await add_tags(git, repo, 2000)
    await git.clone(url, "--depth=1", "--no-tags")
    assert listings(origin) == 0
    assert "v1" in (await git("tag", cwd=await git.clone(url, "--depth=1"))).text.split()


async def test_a_client_whose_listing_went_elsewhere_gets_its_tags(origin, repo, url, git, client):
    await add_tags(git, repo, 1)
    head, tag = [await tip(git, repo.path, name) for name in ("main", "v1")]
    await git.clone(url, "--bare", "-c", "http.extraHeader=Authorization: other")
    fetched = await client.fetch(url, [head], extra=["include-tag"], strict=False)
    assert tag in fetched.objects


async def test_a_parent_lists_tags_only_when_they_are_new_to_it(origin, repo, start_cache, git):
    await add_tags(git, repo, 2000)
    hub = await start_cache(origin.url)
    offices = [await start_cache(origin.url, "--parent", hub.url) for _ in "ab"]
    for office, count in zip(offices, (2, 1), strict=True):
        origin.log.clear()
        work = await git.clone(f"{office.url}/repo.git", "--depth=1")
        await settle(office, hub)
        assert listings(origin) == count and "v1" in (await git("tag", cwd=work)).text.split()


async def test_listings_may_come_compressed(origin, repo, url, git):
    await add_tags(git, repo, 2000)
    compress_listings(origin)
    direct, cached = [(await git("ls-remote", u)).text for u in (f"{origin.url}/repo.git", url)]
    assert cached == direct and listings(origin) == 2 and listings(origin, 40 * KIB) == 0


@pytest.mark.parametrize("count", [10, 40_000], ids=["in memory", "in a file"])
async def test_a_held_listing_is_repeated_whole(origin, repo, start_cache, git, count):
    await add_tags(git, repo, count)
    cache = await start_cache(origin.url, "--refs-ttl", "1h")
    texts = {(await git("ls-remote", f"{cache.url}/repo.git")).text for _ in range(3)}
    assert listings(origin, 500) == 1
    assert texts == {(await git("ls-remote", f"{origin.url}/repo.git")).text}
    assert len(list(cache.directory.rglob("*.refs"))) == (count > 10)


async def test_a_slow_reader_of_a_listing_keeps_no_memory_and_no_upstream(
    origin, repo, cache, url, git, client
):
    await add_tags(git, repo, 50_000, 200)
    post = {"url": f"{url}/git-upload-pack", "data": LS_REFS, "headers": V2 | UPLOAD_PACK}
    slow = await client.http.post(**post)
    await cache.reaches("upstream_bytes_total", 12 * MIB)
    (file,) = cache.directory.rglob("*.refs")
    await until(lambda: file.stat().st_size > 11 * MIB, "the file")
    assert await slow.read() == await (await client.request("POST", **post)).read()


@pytest.mark.parametrize("count", [10, 40_000], ids=["small", "large"])
async def test_a_listing_without_its_end_is_not_taken_for_whole(origin, repo, url, git, count):
    await add_tags(git, repo, count)
    origin.always(rewrite(lambda body: body[:-4]), lambda seen: b"ls-refs" in seen.body)
    assert (await git("ls-remote", url, check=False)).code


async def test_listings_that_come_at_once_share_a_request(origin, repo, url, client):
    gate = origin.intercept(Gate(), lambda seen: b"ls-refs" in seen.body)
    post = {"url": f"{url}/git-upload-pack", "data": LS_REFS, "headers": V2 | UPLOAD_PACK}
    first = asyncio.create_task(client.request("POST", **post))
    await gate.reached()
    others = await asyncio.gather(*(client.request("POST", **post) for _ in range(20)))
    gate.open()
    assert len({await response.read() for response in (await first, *others)}) == 1
    assert sum(b"ls-refs" in seen.body for seen in origin.log) < 20


@pytest.mark.parametrize("ttl", ["0", "1h"])
async def test_a_v0_listing_that_was_out_during_a_push_is_not_given_out_after_it(
    origin, repo, start_cache, git, client, ttl
):
    origin.v0_only = True
    cache = await start_cache(origin.url, "--refs-ttl", ttl)
    url, work = f"{cache.url}/repo.git", await git.clone(f"{origin.url}/repo.git")
    gate = origin.intercept(Gate(), is_listing)
    list_refs = partial(client.request, "GET", f"{url}/info/refs?service=git-upload-pack")
    early = asyncio.create_task(list_refs())
    await gate.reached()
    new = await git.commit(work, {"new": b"new"})
    await git("push", url, "main", cwd=work)
    late = asyncio.create_task(list_refs())
    await cache.reaches("requests_in_flight", 2)
    gate.open()
    assert new not in await (await early).text()
    assert new in await (await late).text() and new in await (await list_refs()).text()


async def test_a_v0_origins_listing_is_repeated_only_to_follow_tags(origin, repo, url, git):
    await git("tag", "old", "main~2", cwd=repo.path)
    await add_tags(git, repo, 2000)
    like_azure(origin)
    work = await git.clone(url, "--depth=1")
    for depth, tags in ((2, False), (3, True)):
        origin.log.clear()
        await git("fetch", f"--depth={depth}", cwd=work)
        assert ("old" in (await git("tag", cwd=work)).text.split()) == tags
        assert listings(origin) == 1
        # It asks just as the second connection of a fetch does.
        new = await land(git, repo, {"new": b"%d" % depth}, "refs/heads/other")
        assert new in (await git("ls-remote", url)).text
