"""What one request may be: its size, its wants and its form."""

import asyncio
import gzip
import io
import os
import re
from pathlib import Path

import pytest

from tests.support import wire
from tests.support.client import UPLOAD_PACK, V2
from tests.support.clones import troubles
from tests.support.repos import KIB, MIB, similar_files

GZIP = {"Content-Encoding": "gzip"}
NOT_GIT = {"User-Agent": "curl/8"}


async def post(client, cache, body, headers=NOT_GIT):
    url, headers = f"{cache.url}/repo.git/git-upload-pack", V2 | UPLOAD_PACK | headers
    data = io.BytesIO(body) if isinstance(body, bytes) else body
    async with client.http.post(url, data=data, headers=headers) as response:
        return response.status, await response.read()


def request_of(size, oid):
    plain = wire.fetch_request([oid], "sha1")
    return wire.packet(b"agent=".ljust(size - len(plain) - 4, b"x")) + plain


async def test_a_body_may_reach_max_request_size_however_it_is_sent(capped, repo, client):
    async def chunked(body):
        yield body

    cache = await capped("--max-request-size", "32KiB")
    for send, headers in [(bytes, {}), (chunked, {}), (gzip.compress, GZIP)]:
        fits, over = (send(request_of(32 * KIB + n, repo.blobs[0])) for n in (0, 1))
        status, text = await post(client, cache, fits, NOT_GIT | headers)
        assert status == 200 and b"PACK" in text
        status, text = await post(client, cache, over, NOT_GIT | headers)
        assert status == 413 and b"max_request_size" in text


async def test_bodies_that_inflate_hugely_are_refused_within_the_memory_cap(capped, repo, client):
    cache, honest = await capped(), gzip.compress(bytes(129 * MIB), 1)
    lying = [honest[:-4] + size.to_bytes(4, "little") for size in (1, 128 * MIB)]
    posts = (post(client, cache, body, NOT_GIT | GZIP) for body in [honest, *lying] * 4)
    for status, text in await asyncio.gather(*posts):
        assert status == 413 and b"max_request_size" in text
    # The room that they took is free again.
    assert (await post(client, cache, lying[1], NOT_GIT | GZIP))[0] == 413
    await client.fetch(f"{cache.url}/repo.git", repo.blobs)


async def test_a_request_may_have_max_wants(capped, repo, client):
    cache = await capped("--max-wants", "5")
    await client.fetch(f"{cache.url}/repo.git", repo.blobs[:5])
    status, text = await post(client, cache, wire.fetch_request(repo.blobs[:6], "sha1"))
    assert status == 413 and b"max_wants" in text


@pytest.mark.parametrize(("limit", "value"), [("max_wants", "5"), ("max_request_size", "1KiB")])
async def test_git_shows_which_limit_refused_it(capped, origin, git, limit, value):
    await origin.add("repo.git", similar_files(40))
    cache = await capped("--" + limit.replace("_", "-"), value)
    for version in "02":
        clone = ("clone", "--filter=blob:none", f"{cache.url}/repo.git", version)
        result = await git("-c", f"protocol.version={version}", *clone, check=False)
        assert result.code and limit in result.stderr


async def test_a_child_splits_what_its_parent_finds_too_long(
    capped, start_cache, origin, repo, client
):
    parent = await capped("--max-wants", "6")
    child = await start_cache(origin.url, "--parent", parent.url)
    await client.fetch(f"{child.url}/repo.git", repo.blobs)
    assert (await parent.objects())["miss"] == len(repo.blobs)


@pytest.mark.soak
@pytest.mark.timeout(900)
async def test_a_checkout_of_very_many_files_fits_the_default_limits(capped, origin, client):
    count = 250_000 if os.environ.get("SOAK") else 12_000
    repo = await origin.add("repo.git", {f"{n % 500}/{n}": b"%d" % n for n in range(count)})
    cache, blobs = await capped(mebibytes=512), repo.blobs
    for _ in ("cold", "warm"):
        assert len((await client.fetch(f"{cache.url}/repo.git", blobs)).objects) == count
    assert await cache.objects() == {"hit": count, "miss": count, "coalesced": 0}
    status = Path(f"/proc/{cache.process.pid}/status").read_text()
    print(f"{count} wants: peak memory", re.search(r"VmHWM:\s*(.*)", status)[1])


async def test_malformed_requests_get_400(capped, origin, repo, client):
    cache, good = await capped(), wire.fetch_request(repo.blobs[:1], "sha1")
    zipped = gzip.compress(good)
    for body, headers in [
        (b"", {}),
        (b"hello", {}),
        (b"0003", {}),
        (good[:-4], {}),
        (good[:-9], {}),
        (good + b"0000", {}),
        (good.replace(b"0001", b"00010001", 1), {}),
        (good.replace(b"=sha1", b"=sha9"), {}),
        (good.replace(b"command=", b"commend="), {}),
        (wire.fetch_request(["z" * 40], "sha1"), {}),
        (wire.fetch_request(["a" * 64], "sha256"), {}),
        (good, {"Git-Protocol": "version=0"}),
        (good, {"Content-Encoding": "br"}),
        (good, {"Authorization": "Basic é"}),
        (good, GZIP),
        (b"", GZIP),
        (zipped[:-3], GZIP),
        (zipped + b"x", GZIP),
    ]:
        assert (await post(client, cache, body, headers))[0] == 400, (body, headers)
    start = b"POST /repo.git/git-upload-pack HTTP/1.1\r\nHost: x\r\n"
    for message in [
        b"\x16\x03\x01 not HTTP\r\n\r\n",
        b"GET /a/../repo.git/git-upload-pack HTTP/1.1\r\nHost: x\r\n\r\n",
        start + b"Content-Length: -1\r\n\r\n",
        start + b"Transfer-Encoding: chunked\r\n\r\nzz\r\n",
        start + b"Authorization: a\x01b\r\n\r\n",
        start + b"Authorization: " + b"x" * 50_000 + b"\r\n\r\n",
    ]:
        reader, writer = await asyncio.open_connection("127.0.0.1", cache.url.rpartition(":")[2])
        writer.write(message)
        assert b" 400 " in await asyncio.wait_for(reader.readline(), 30), message[:99]
        writer.close()
    assert not origin.fetches and not await troubles(cache)
    assert not [line for line in cache.lines if "xxxx" in line], "a credential is in the log"
