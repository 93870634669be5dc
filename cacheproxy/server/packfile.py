"""Sends a pack as a fetch response, with signs of life while there is nothing to send."""

import asyncio
import time
from collections.abc import AsyncGenerator, Callable
from contextlib import aclosing, suppress

from cacheproxy.errors import BadReply
from cacheproxy.protocol import pktline
from cacheproxy.protocol.response import preamble_lines
from cacheproxy.server.exchange import Exchange
from cacheproxy.server.file_sender import send_range
from cacheproxy.store.files import FileParts

RESULT = (
    ("Content-Type", "application/x-git-upload-pack-result"),
    ("Cache-Control", "no-cache"),
)
ADVERTISEMENT = (
    ("Content-Type", "application/x-git-upload-pack-advertisement"),
    ("Cache-Control", "no-cache"),
)
# Until the first one, a failure can still be told as an HTTP status.
_KEEPALIVE = 1.0


async def send(
    exchange: Exchange,
    pack: AsyncGenerator[bytes | FileParts],
    preamble: Callable[[], bytes],
    sign_of_life: Callable[[], bytes] = lambda: pktline.KEEPALIVE,
    progress: Callable[[], bytes] = bytes,
) -> bool:
    """If this fails before the pack's first byte, or `pack` is empty, another can take over.

    False if it was empty.
    """
    lock = asyncio.Lock()
    last = time.monotonic()

    async def write(data: bytes, part: FileParts | None = None) -> None:
        nonlocal last
        async with lock:
            if text := progress():
                data = pktline.sideband(text, pktline.PROGRESS) + data
            if exchange.response is None:
                exchange.preamble = preamble()
                await exchange.begin(200, RESULT)
                data = exchange.preamble + data
            if data:
                await exchange.write(data)
            if part:
                await send_range(exchange, part)
            last = time.monotonic()

    async def keep_alive() -> None:
        with suppress(ConnectionError):
            while True:
                await asyncio.sleep(max(0.05, last + _KEEPALIVE - time.monotonic()))
                if time.monotonic() >= last + _KEEPALIVE and not lock.locked():
                    await write(pktline.sideband(progress(), pktline.PROGRESS) + sign_of_life())

    ticker, checked = asyncio.create_task(keep_alive()), False
    try:
        async with aclosing(pack):
            async for piece in pack:
                if not piece:
                    continue
                if not checked:
                    _check(exchange.preamble, preamble())
                    checked = True
                await (
                    write(pktline.sideband(piece))
                    if isinstance(piece, bytes)
                    else write(b"", piece)
                )
        if checked:
            await write(pktline.FLUSH)
        return checked
    finally:
        ticker.cancel()


def _check(told: bytes | None, due: bytes) -> None:
    """Signs of life follow the preamble, which the pack's source may see differently."""
    if told is not None and told != due and {*preamble_lines(told)} != {*preamble_lines(due)}:
        raise BadReply("the upstreams disagree about this fetch; try again")
