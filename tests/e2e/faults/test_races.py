"""Clients that vanish or crawl, and removals that race with replies."""

import asyncio
import contextlib
import socket

import pytest
from yarl import URL

from tests.support import wire
from tests.support.audit import audit
from tests.support.cache import EAGERLY, with_constants
from tests.support.clones import begin_clone, purge, tip
from tests.support.repos import KIB, MIB, noise_files
from tests.support.traffic import SOAK

RESTLESS = with_constants(
    EAGERLY | {"store.upkeep._INTERVAL": 0.05, "repack.job.MERGE_AT": 2, "repack.schedule.REST": 1}
)


async def crawl(url: URL, body: bytes) -> None:
    """Reads a byte a second until cancelled."""
    loop = asyncio.get_running_loop()
    head = (
        f"POST {url.path}/git-upload-pack HTTP/1.1\r\nHost: cache\r\nGit-Protocol: version=2\r\n"
        "Content-Type: application/x-git-upload-pack-request\r\n"
        f"Content-Length: {len(body)}\r\n\r\n"
    )
    with socket.socket() as sock:
        sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 4 * KIB)
        sock.setblocking(False)
        await loop.sock_connect(sock, (url.host, url.port))
        await loop.sock_sendall(sock, head.encode() + body)
        assert await loop.sock_recv(sock, 12) == b"HTTP/1.1 200"
        with contextlib.suppress(ConnectionError):
            while await loop.sock_recv(sock, 1):
                await asyncio.sleep(1)


@pytest.mark.soak
async def test_clients_that_vanish_or_crawl_cost_the_others_nothing(
    git, origin, client, traffic, start
):
    await traffic.add_repos(1)
    big = await origin.add("big.git", noise_files(4, 2 * MIB))
    cache, head = await start("--client-timeout", "3"), await tip(git, big.path)
    url, rounds = f"{cache.url}/{big.name}", 100 if SOAK else 3
    lazy = wire.fetch_request(big.blobs, "sha1")
    clone = wire.fetch_request([head], "sha1").replace(wire.packet("filter blob:none"), b"")

    async with traffic.running(cache, clients=2, pause=0.4):
        crawlers = [asyncio.create_task(crawl(URL(url), body)) for body in (lazy, clone)]
        for _ in range(rounds):
            for download in (
                await begin_clone(client, url, head),
                await client.begin(url, big.blobs),
            ):
                await download.read_pack(traffic.random.randrange(MIB))
                download.hang_up()

    assert traffic.failures == []
    # The crawlers still hold their ends, so it is for the server to let go.
    await audit(git, traffic, cache)
    for crawler in crawlers:
        crawler.cancel()
        with contextlib.suppress(asyncio.CancelledError):
            await crawler
    print(f"\nbad clients: {2 * rounds} vanished, {traffic.done.total()} other operations right")


@pytest.mark.soak
@pytest.mark.timeout(900 if SOAK else 180)
async def test_eviction_repacks_and_purges_race_with_replies(git, client, traffic, start):
    await traffic.add_repos(3, 600 * KIB)
    cache = await start("--max-size", "3MiB", command=RESTLESS)
    purged, purges = traffic.repos[0].name, 300 if SOAK else 6

    async with traffic.running(cache, clients=4):
        await traffic.advance(10)
        for _ in range(purges):
            await traffic.advance(2)
            await purge(client, cache, purged)
        await cache.reaches("repacks_total", 1, result="ok")

    # A purge breaks the replies that it overtakes, and no others.
    assert [each for each in traffic.failures if f" of {purged}:" not in each] == []
    evictions = await cache.metric("evictions_total")
    assert evictions > 0
    await audit(git, traffic, cache)
    print(
        f"\nraces: {purges} purges, {evictions:.0f} evictions, {traffic.done.total()} operations "
        f"right, {len(traffic.failures)} broken by a purge"
    )
