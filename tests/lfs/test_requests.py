"""The batch call and downloads, one request at a time."""

import asyncio
import gzip
import json
import ssl

import aiohttp
import pytest
import trustme

from benchmarks.constants import with_constants
from cacheproxy.server.lfs import MAX_BATCH
from cacheproxy.store.lfs import SMALL
from tests.support.faults import Gate, answer
from tests.support.lfs import (
    MEDIA_TYPE,
    action_for,
    batch,
    counted,
    downloads,
    follow,
    get,
    is_batch,
    is_download,
    oid_of,
    stored_files,
)
from tests.support.origin import ALICE, BOB
from tests.support.repos import MIB, noise
from tests.support.waiting import until

A = b"an object"
OBJECT = {"oid": oid_of(A), "size": len(A)}
LARGE = noise(6 * MIB)


def post(client, url, body, **headers):
    data = body if isinstance(body, bytes) else json.dumps(body)
    return client.request("POST", f"{url}/info/lfs/objects/batch", data=data, headers=headers)


async def test_a_malformed_batch_gets_a_clear_error(origin, url, client):
    def download(*objects):
        return {"operation": "download", "objects": [OBJECT, *objects]}

    for body, words in (
        (b"", "not valid JSON"),
        (b"\xff{", "not valid JSON"),
        (b"[" * 100_000, "not valid JSON"),
        ([], "no list of objects"),
        ({"operation": "download", "objects": {}}, "no list of objects"),
        ({"objects": []}, "no operation"),
        (download(None), "object 2 of the LFS batch has no oid"),
        (download(OBJECT | {"oid": "../../etc/passwd"}), "no oid"),
        (download(OBJECT | {"oid": oid_of(A) + "\n"}), "no oid"),
        *((download(OBJECT | {"size": size}), "no size") for size in (-1, "1", True, 2**63)),
    ):
        response = await post(client, url, body)
        assert (response.status, response.content_type) == (400, MEDIA_TYPE)
        assert words in json.loads(await response.read())["message"]
    assert not origin.log


async def test_what_only_the_origin_knows_passes_through_unchanged(origin, put, url, cache, client):
    put(A)
    plain = {"operation": "download", "objects": [OBJECT]}
    padded = json.dumps(plain).encode().ljust(MAX_BATCH)
    assert b"Ticket" in await (await post(client, url, padded)).read()
    others = (
        {"operation": "upload"},
        {"hash_algo": "sha512"},
        {"transfers": ["tus"]},
        {"ref": {"name": "a" * 1000}},
    )
    for body in (*(json.dumps(plain | other).encode() for other in others), padded + b" "):
        assert origin.url.encode() in await (await post(client, url, body)).read()
        assert origin.log[-1].body == body
    squeezed = await post(client, url, gzip.compress(padded), **{"Content-Encoding": "gzip"})
    assert origin.url.encode() in await squeezed.read()
    await cache.reaches("not_cached_total", 6, reason="lfs")


@pytest.mark.parametrize(
    "download",
    [
        {"href": "ftp://127.0.0.1/a"},
        {"href": "/relative"},
        {"href": "https://127.0.0.1:1/a"},
        {"href": "https://localhost:1/a"},
        {"href": "{origin}/a", "header": {"X-Note": "two\nlines"}},
        {"href": "{storage}/a", "header": ALICE},
    ],
    ids=str,
)
async def test_an_action_that_we_cannot_follow_is_left_as_it_came(
    origin, storage, repo, put, start_cache, client, download
):
    put(A)
    download = download | {"href": download["href"].format(origin=origin.url, storage=storage.url)}
    origin.lfs.edit = lambda entry: entry.update(actions={"download": download})
    cache = await start_cache(origin.url, "--lfs-host", storage.url.removeprefix("http://"))
    assert await action_for(client, f"{cache.url}/{repo.name}", A, ALICE) == download
    assert await cache.metric("not_cached_total", reason="lfs_href") == 1
    assert not storage.log and len(origin.log) == 1


async def test_storage_that_cannot_be_reached_is_left_to_clients_and_is_no_outage(
    origin, storage, repo, put, start_cache, client
):
    put(A, b"another")
    origin.lfs.host = "github"
    cache = await start_cache(origin.url, "--lfs-host", storage.url.removeprefix("http://"))
    url = f"{cache.url}/{repo.name}"
    await storage.stop()
    assert (await follow(client, await action_for(client, url, A))).status == 502
    assert (await action_for(client, url, b"another"))["href"].startswith(storage.url)
    assert await cache.metric("upstream_up") == 1


async def test_a_login_is_added_to_an_href_with_a_query_only_on_demand(
    origin, repo, put, url, client
):
    put(A)
    origin.grant(repo.name, ALICE)

    def with_query(entry):
        entry["actions"]["download"]["href"] += "?api-version=1"

    origin.lfs.edit = with_query
    await get(client, url, A, ALICE)
    assert [seen.status for seen in downloads(origin)] == [401, 200]


@pytest.mark.parametrize("size", [SMALL, SMALL + 1, len(LARGE)])
@pytest.mark.parametrize("tls", [False, True], ids=["http", "https"])
async def test_a_hit_supports_ranges(origin, repo, put, start_cache, client, tmp_path, size, tls):
    put(content := LARGE[:size])
    ca, trust = trustme.CA(), ssl.create_default_context()
    ca.configure_trust(trust)
    ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(tmp_path / "tls.pem")
    cache = await start_cache(origin.url, *("--tls-cert", tmp_path / "tls.pem") * tls, trust=trust)
    async with aiohttp.ClientSession(connector=aiohttp.TCPConnector(ssl=trust)) as client.http:
        action = await action_for(client, f"{cache.url}/{repo.name}", content)
        missed = await follow(client, action, Range="bytes=5-")
        assert (missed.status, await missed.read()) == (200, content)
        await counted(cache)
        for wanted, status, part in (
            ("bytes=0-0", 206, content[:1]),
            (f"bytes=7-{size - 1}", 206, content[7:]),
            (f"bytes=7-{size + 9}", 206, content[7:]),
            (f"bytes={size - 1}-", 206, content[-1:]),
            ("bytes=-10", 206, content[-10:]),
            (f"bytes={size}-", 416, b""),
            ("bytes=0-1,5-6", 200, content),
            ("lines=1-2", 200, content),
        ):
            response = await follow(client, action, Range=wanted)
            assert (response.status, await response.read()) == (status, part), wanted
            if status == 206:
                start = 0 if wanted == "bytes=0-0" else size - len(part)
                expected = f"bytes {start}-{start + len(part) - 1}/{size}"
                assert response.headers["Content-Range"] == expected
        head = await follow(client, action, "HEAD")
        assert (head.status, head.content_length) == (200, size)
    assert len(downloads(origin)) == 1


async def test_an_empty_object_is_served(put, url, cache, client):
    put(b"")
    for _ in range(2):
        await get(client, url, b"")
        await counted(cache)
    assert len(stored_files(cache)) == 1


@pytest.mark.parametrize("unattended", [0, 1])
async def test_a_download_finishes_when_its_client_leaves(
    origin, repo, put, start_cache, client, unattended
):
    put(LARGE)
    command = with_constants({"lfs.downloads.MAX_UNATTENDED": unattended})
    cache = await start_cache(origin.url, command=command)
    gate = origin.intercept(Gate(after=MIB), is_download)
    action = await action_for(client, f"{cache.url}/{repo.name}", LARGE)
    async with client.http.get(action["href"], headers=action["header"]) as response:
        assert await response.content.readexactly(MIB) == LARGE[:MIB]
        response.close()
    await cache.idle()
    gate.open()
    await counted(cache)
    assert [file.read_bytes() for file in stored_files(cache)] == [LARGE] * unattended
    assert not list((cache.directory / "tmp").glob("*.lfs"))


async def test_a_reader_who_stalls_holds_nobody_up(origin, put, url, cache, client):
    put(LARGE)
    gate = origin.intercept(Gate(after=1), is_download)
    action = await action_for(client, url, LARGE)
    async with client.http.get(action["href"], headers=action["header"]) as stalled:
        gate.open()
        await get(client, url, LARGE)
        await until(lambda: stored_files(cache), "the object to be stored")
        assert await stalled.read() == LARGE
    assert len(downloads(origin)) == 1


async def test_a_follower_does_not_share_the_leaders_refusal(origin, repo, put, url, cache, client):
    put(A)
    gate = origin.intercept(Gate(then=answer(500)), is_download)
    actions = [await action_for(client, url, A, caller) for caller in (ALICE, BOB)]
    leader = asyncio.create_task(follow(client, actions[0]))
    await gate.reached()
    follower = asyncio.create_task(follow(client, actions[1]))
    await cache.reaches("requests_in_flight", 2)
    gate.open()
    assert ((await leader).status, await (await follower).read()) == (502, A)
    assert downloads(origin)[-1].headers["Authorization"] == BOB["Authorization"]


async def test_hrefs_lead_to_the_url_by_which_the_client_came(
    origin, repo, put, start_cache, client
):
    put(A)
    public = "https://cache.example.com/git"
    caches = [await start_cache(origin.url, *flags) for flags in ((), ("--public-url", public))]
    name = {"Host": "cache.example.com"}
    for headers, *expected in (
        (name, "http://cache.example.com", public),
        (name | {"X-Forwarded-Proto": "https"}, "https://cache.example.com", public),
        (name | {"X-Forwarded-For": "10.0.0.1"}, origin.url, public),
        ({"Forwarded": "proto=https;host=cache.example.com"}, "https://cache.example.com", public),
        ({"Host": "inside:81", "X-Forwarded-Proto": "http"}, "http://inside:81", public),
        (
            {"X-Forwarded-Proto": "https", "X-Forwarded-Host": "a", "X-Forwarded-Prefix": "/b/"},
            *["https://a/b"] * 2,
        ),
        ({"Host": "a/b?"}, origin.url, public),
    ):
        for cache, base in zip(caches, expected, strict=True):
            action = await action_for(client, f"{cache.url}/{repo.name}", A, headers)
            assert action["href"].startswith(f"{base}/{repo.name}/info/lfs/"), headers
    await caches[0].reaches("not_cached_total", 2, reason="lfs_url")


async def test_a_prefix_and_a_base_path_are_kept(start_origin, start_cache, client):
    origin = await start_origin("/base")
    await origin.add("new.git")
    origin.lfs.add("new.git", {"a.bin": A})
    origin.redirects["old.git"] = f"{origin.url}/new.git"
    cache = await start_cache(origin.url, "--prefix", "work")
    await get(client, f"{cache.url}/work/new.git", A)
    moved = await post(
        client, f"{cache.url}/work/old.git", {"operation": "download", "objects": [OBJECT]}
    )
    assert moved.headers["Location"] == "/work/new.git/info/lfs/objects/batch"


async def test_a_large_batch_is_answered_in_its_order(origin, put, url, client):
    put(*(contents := [b"%d" % n for n in range(3000)]))
    _, entries = await batch(client, url, contents)
    assert all("header" in entry["actions"]["download"] for entry in entries.values())
    (sent,) = filter(is_batch, origin.log)
    assert [each["oid"] for each in json.loads(sent.body)["objects"]] == [*map(oid_of, contents)]


async def test_batches_without_downloads_do_not_discredit_a_url_that_works(
    origin, repo, put, start_cache, client
):
    put(A)
    cache = await start_cache(origin.url, command=with_constants({"server.lfs_urls.PATIENCE": 0.1}))
    url = f"{cache.url}/{repo.name}"

    async def is_still_used(caller) -> bool:
        for _ in range(6):
            action = await action_for(client, url, A, caller)
            await asyncio.sleep(0.05)
        return action["href"].startswith(url)

    assert not await is_still_used(BOB)
    await get(client, url, A, ALICE)
    assert await is_still_used(BOB)


async def test_a_batch_for_another_server_on_the_origins_host_is_sent_there(origin, cache, client):
    path = "/artifactory/api/lfs/x/objects/batch"
    response = await client.request("POST", cache.url + path, json={})
    assert (response.status, response.headers["Location"]) == (307, origin.url + path)
    assert (await client.request("POST", f"{cache.url}/%2e%2e{path}")).status == 400
    assert not origin.log
