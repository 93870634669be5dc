"""A caller's trouble stays with that caller, and with that kind of request."""

import asyncio
import time

import pytest

from tests.support import wire
from tests.support.client import UPLOAD_PACK, V2
from tests.support.clones import BLOBLESS, settle, tip
from tests.support.faults import Gate, answer, rewrite
from tests.support.git import checked_out
from tests.support.origin import ALICE, BOB, is_fetch, is_info_refs, signed_in
from tests.support.waiting import sleep_until, until

SECRET = "for-alice-alone"


def refusal(status: int):
    headers = {"Set-Cookie": f"session={SECRET}", "Retry-After": "60"}
    return answer(
        status, SECRET.encode(), headers | {"WWW-Authenticate": f'Basic realm="{status}"'}
    )


def by(caller):
    return lambda seen: is_fetch(seen) and seen.headers["Authorization"] == caller["Authorization"]


async def post(client, url, caller, *lines):
    body = b"".join(
        [wire.packet(lines[0]), wire.DELIMITER, *map(wire.packet, lines[1:]), wire.FLUSH]
    )
    headers = V2 | UPLOAD_PACK | caller
    return await client.request("POST", f"{url}/git-upload-pack", data=body, headers=headers)


async def all_of(response) -> bytes:
    return str(response.headers).encode() + await response.read()


FAULTS = {
    "401": refusal(401),
    "403": refusal(403),
    "429": refusal(429),
    "500": refusal(500),
    "ERR": rewrite(lambda _: wire.packet(f"ERR {SECRET}")),
}


@pytest.mark.parametrize("fault", FAULTS)
@pytest.mark.parametrize(
    ("history", "wait"), [(False, 0), (True, 0), (True, 1.2)], ids=["cold", "blobs", "keepalive"]
)
async def test_a_clone_outlives_the_refusal_of_the_one_that_it_joined(
    origin, repo, cache, url, git, client, fault, history, wait
):
    for caller in (ALICE, BOB):
        origin.grant(repo.name, caller)
    if history:
        await git.clone(signed_in(url), *BLOBLESS)
        await settle(cache)
    gate = origin.always(Gate(then=FAULTS[fault]), by(ALICE))
    clone = "command=fetch", "ofs-delta", f"want {await tip(git, repo.path)}", "done"
    first = asyncio.create_task(post(client, url, ALICE, *clone))
    await gate.reached()
    second = asyncio.create_task(post(client, url, BOB, *clone))
    await cache.reaches("requests_in_flight", 2)
    await asyncio.sleep(0.1 + wait)
    assert not [seen for seen in origin.fetches if by(BOB)(seen)]
    gate.open()
    failed, served = await asyncio.gather(first, second)
    assert b"PACK" not in await failed.read()
    assert served.status == 200 and SECRET.encode() not in await all_of(served)
    objects = await client.check_pack(wire.pack_in(await served.read()), "sha1", strict=True)
    assert objects > set(repo.blobs)


async def test_words_that_end_a_shared_download_reach_only_its_own_caller(origin, cache, client):
    repo = await origin.add("repo.git", {f"{n}": bytes([n]) * 9 + wire.FLUSH for n in range(200)})

    async def dies(reply, line):
        await line.response.write(wire.packet(f"\3{SECRET}"))

    def in_two(body: bytes) -> bytes:
        return wire.packet("packfile") + wire.packet(b"\1" + wire.pack_in(body)[:500]) + b"0000"

    gate = Gate(after=518, then=dies)

    async def fault(reply, line):
        reply.body = in_two(reply.body)
        await gate(reply, line)

    origin.intercept(fault)
    downloads = [await client.begin(f"{cache.url}/repo.git", repo.blobs, c) for c in (ALICE, BOB)]
    gate.open()
    own, joined = [await download.finish() for download in downloads]
    assert SECRET in own.error and "try again" in joined.error and SECRET not in joined.error


@pytest.mark.parametrize("status", [401, 403])
async def test_anonymous_callers_do_not_get_each_others_refusals(
    origin, cache, url, client, status
):
    gate = origin.intercept(Gate(then=refusal(status)), is_info_refs)
    origin.always(answer(status), is_info_refs)
    first = asyncio.create_task(client.info_refs(url))
    await gate.reached()
    second = asyncio.create_task(client.info_refs(url))
    await cache.reaches("requests_in_flight", 2)
    gate.open()
    assert SECRET.encode() in await all_of(await first)
    for response in (await second, await client.info_refs(url)):
        assert response.status == status and SECRET.encode() not in await all_of(response)


async def test_a_passing_401_does_not_keep_anonymous_callers_out(origin, repo, url, client):
    origin.intercept(refusal(401), is_info_refs)
    assert (await client.info_refs(url)).status == 401
    refused = time.monotonic()
    await sleep_until(refused + 5)
    assert (await client.info_refs(url)).status == 200


@pytest.mark.parametrize("protocol", [2, 0])
async def test_a_date_that_selects_nothing_is_no_outage(
    origin, repo, start_origin, start_cache, git, protocol
):
    mirror = await start_origin()
    await mirror.add(repo.name)
    cache = await start_cache(origin.url, "--parent", mirror.url)
    url = f"{cache.url}/repo.git"
    options = ("-c", f"protocol.version={protocol}", "clone", "--shallow-since=2037-01-01")
    direct, cached = [
        await git(*options, u, "x", check=False) for u in (f"{origin.url}/repo.git", url)
    ]
    assert cached.code == direct.code != 0 and "is down" not in cached.stderr
    origin.log.clear()
    assert checked_out(await git.clone(url)) == repo.files
    assert not origin.fetches and not cache.events("upstream_down")


async def test_one_request_that_fails_at_a_parent_does_not_take_it_from_others(
    origin, repo, start_origin, start_cache, client
):
    mirror = await start_origin()
    await mirror.add(repo.name)
    page = answer(200, b"Sign in", {"Content-Type": "text/html"})
    cache = await start_cache(origin.url, "--parent", mirror.url)
    url = f"{cache.url}/repo.git"
    await client.fetch(url, repo.blobs[:1], {"Authorization": "Bearer other"})
    origin.log.clear()
    mirror.intercept(answer(500))
    await client.fetch(url, repo.blobs[1:2], ALICE)
    await until(lambda: len(mirror.fetches) >= 3, "the probe")
    mirror.intercept(page)
    await client.fetch(url, repo.blobs[2:3], BOB)
    await client.fetch(url, repo.blobs[3:], {"Authorization": "Bearer other"})
    assert origin.wanted == sorted(repo.blobs[1:3])
    assert not cache.events("upstream_down")


async def test_a_limit_on_lfs_pauses_no_read(origin, repo, url, client):
    origin.always(refusal(429), lambda seen: "/lfs/" in seen.path)
    for _ in range(2):
        response = await client.request("GET", f"{url}/info/lfs/objects/1", headers=ALICE)
        assert response.status == 429
    assert len(origin.log) == 1
    await client.fetch(url, repo.blobs, ALICE)


async def test_an_anonymous_callers_429_keeps_nobody_else_out(origin, repo, cache, url, client):
    await origin.add("other.git")
    origin.intercept(refusal(429), is_info_refs)
    assert (await client.info_refs(url)).status == 429
    assert (await client.info_refs(f"{cache.url}/other.git")).status == 200


async def test_a_429_that_the_origin_lifts_early_ends_here_too(origin, url, client):
    origin.intercept(refusal(429), is_info_refs)
    assert (await client.info_refs(url, ALICE)).status == 429
    await sleep_until(time.monotonic() + 5)
    assert (await client.info_refs(url, ALICE)).status == 200


async def test_callers_with_one_bad_password_share_one_refusal(origin, repo, cache, client):
    origin.grant("repo.git", ALICE)
    gate = origin.intercept(Gate(), is_info_refs)
    asking = asyncio.gather(*(client.info_refs(f"{cache.url}/repo.git", BOB) for _ in range(20)))
    await cache.reaches("requests_in_flight", 20)
    gate.open()
    assert {response.status for response in await asking} == {401}
    assert len(origin.log) == 1


async def test_a_v0_listing_renews_a_verdict_that_is_half_over(origin, repo, start_cache, git):
    """Or it could end before the fetch, whose new one would be a second listing."""
    origin.v0_only = True
    cache = await start_cache(origin.url, "--auth-ttl", "6")
    began = time.monotonic()
    await git("ls-remote", url := f"{cache.url}/repo.git")
    await sleep_until(began + 5)
    origin.log.clear()
    gate = origin.intercept(Gate(), is_info_refs)
    cloning = asyncio.create_task(git.clone(url, "--bare"))
    await sleep_until(began + 7)
    gate.open()
    await cloning
    assert len([seen for seen in origin.log if is_info_refs(seen)]) == 1
