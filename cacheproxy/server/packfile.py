"""Sends a pack as a fetch response, with signs of life while there is nothing to send."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress

from cacheproxy.errors import CacheproxyError, IsHistory, Refusal
from cacheproxy.protocol import pktline
from cacheproxy.server.exchange import NO_ACCESS, Exchange

RESULT = (
    ("Content-Type", "application/x-git-upload-pack-result"),
    ("Cache-Control", "no-cache"),
)
# Until the first one, a failure can still be told as an HTTP status.
_KEEPALIVE = 1.0


async def send(
    exchange: Exchange,
    pack: AsyncGenerator[bytes],
    preamble: bytes,
    sign_of_life: Callable[[], bytes] = lambda: pktline.KEEPALIVE,
) -> None:
    lock = asyncio.Lock()
    last = time.monotonic()

    async def write(data: bytes) -> None:
        nonlocal last
        async with lock:
            if exchange.response is None:
                await exchange.begin(200, RESULT)
                data = preamble + data
            await exchange.write(data)
            last = time.monotonic()

    async def keep_alive() -> None:
        with suppress(ConnectionError):
            while True:
                await asyncio.sleep(max(0.05, last + _KEEPALIVE - time.monotonic()))
                if time.monotonic() >= last + _KEEPALIVE and not lock.locked():
                    await write(sign_of_life())

    ticker = asyncio.create_task(keep_alive())
    try:
        async with aclosing(pack):
            async for piece in pack:
                if piece:
                    await write(pktline.sideband(piece))
        await write(pktline.FLUSH)
    except CacheproxyError as error:
        if exchange.response is None or isinstance(error, IsHistory):
            raise
        exchange.refused = isinstance(error, Refusal) and error.status in NO_ACCESS
        exchange.error = error.reason, str(error)
        await write(pktline.sideband(f"cacheproxy: {error}\n".encode(), pktline.FATAL))
    finally:
        ticker.cancel()
