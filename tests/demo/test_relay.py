"""Times are bounded from below only: a busy machine can make the relay slower, never faster."""

import asyncio
import contextlib
import random
import socket
import time

import pytest

from cacheproxy.demo.relay import Relay


@contextlib.asynccontextmanager
async def relay_to(handler, *, rtt=0.0, bits_per_second=1e10):
    server = await asyncio.start_server(handler, "127.0.0.1", 0)
    port = server.sockets[0].getsockname()[1]
    with contextlib.closing(server):
        async with Relay(port, rtt=rtt, bits_per_second=bits_per_second) as relay:
            yield relay


async def echo_twice(reader, writer):
    writer.write(await reader.read() * 2)
    writer.close()


async def exchange(relay, data):
    reader, writer = await asyncio.open_connection("127.0.0.1", relay.port)
    with contextlib.closing(writer):
        writer.write(data)
        writer.write_eof()
        return await reader.read()


async def test_bytes_arrive_intact_after_a_half_close_and_are_counted():
    data = random.Random(0).randbytes(1_000_000)
    async with relay_to(echo_twice) as relay:
        assert await exchange(relay, data) == data * 2
        assert (relay.bytes_up, relay.bytes_down) == (1_000_000, 2_000_000)


async def test_a_new_connection_costs_a_round_trip_of_its_own():
    async with relay_to(echo_twice, rtt=0.1) as relay:
        start = time.monotonic()
        await exchange(relay, b"x")
        assert time.monotonic() - start >= 0.195


async def test_connections_share_the_bandwidth():
    async def send(_reader, writer):
        writer.write(bytes(100_000))
        writer.close()

    async with relay_to(send, bits_per_second=8e6) as relay:
        start = time.monotonic()
        await asyncio.gather(*(exchange(relay, b"") for _ in range(4)))
        assert time.monotonic() - start >= 0.395


async def test_a_stalled_reader_holds_the_sender_back_and_its_leaving_is_passed_on():
    total, cut_off = 256 << 20, asyncio.Event()

    async def flood(_reader, writer):
        with contextlib.closing(writer):
            try:
                for _ in range(total >> 20):
                    writer.write(bytes(1 << 20))
                    await writer.drain()
            except ConnectionError:
                cut_off.set()

    async with relay_to(flood, bits_per_second=2e9) as relay:
        with socket.create_connection(("127.0.0.1", relay.port)):
            await asyncio.sleep(0.7)
            assert relay.bytes_down < total // 8
        await asyncio.wait_for(cut_off.wait(), 10)


@pytest.mark.timeout(20)
async def test_a_refusing_target_closes_the_connection():
    with socket.socket() as unlistening:
        unlistening.bind(("127.0.0.1", 0))
        async with Relay(unlistening.getsockname()[1], rtt=0, bits_per_second=1e9) as relay:
            assert await exchange(relay, b"") == b""
