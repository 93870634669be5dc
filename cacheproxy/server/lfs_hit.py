"""Sends a stored LFS object, or a range of it."""

import asyncio

from aiohttp import web

from cacheproxy.errors import Damaged
from cacheproxy.server.exchange import Exchange
from cacheproxy.server.file_sender import send_file
from cacheproxy.store.lfs import LfsObjects, Opened

OBJECT = (
    ("Content-Type", "application/octet-stream"),
    ("X-Content-Type-Options", "nosniff"),
    # A proxy's cache does not know that the ticket's header is a credential.
    ("Cache-Control", "no-store"),
)


async def send_stored(exchange: Exchange, stored: LfsObjects, opened: Opened) -> None:
    size, headers = opened.stored.size, [*OBJECT, ("Accept-Ranges", "bytes")]
    status, (start, end) = 200, (0, size)
    if (wanted := _wanted(exchange.request)) is not None:
        status, (start, end, _) = 206, wanted.indices(size)
        if start >= end:
            return exchange.answer(416, [("Content-Range", f"bytes */{size}")], b"")
        headers.append(("Content-Range", f"bytes {start}-{end - 1}/{size}"))
    if exchange.request.method == "HEAD":
        return await exchange.begin(status, headers, end - start)
    exchange.tally.objects["hit"] = 1
    try:
        if opened.content is not None:
            return exchange.answer(status, headers, opened.content[start:end])
        await exchange.begin(status, headers, end - start)
        await _send_checking(exchange, stored, opened, start, end)
    finally:
        exchange.tally.bytes["cache"] = exchange.sent


def _wanted(request: web.Request) -> slice | None:
    """None for the whole object, which also answers a Range that is malformed or has several."""
    try:
        return request.http_range if "Range" in request.headers else None
    except ValueError:
        return None


async def _send_checking(
    exchange: Exchange, stored: LfsObjects, opened: Opened, start: int, end: int
) -> None:
    """The last byte waits for the CRC. git-lfs retries a short download, but not a wrong one."""
    if 2 * (end - start) < opened.stored.size:  # not worth reading all of it for
        return await send_file(exchange, opened.fd, start, end)
    checking = asyncio.ensure_future(stored.is_intact(opened))
    try:
        await send_file(exchange, opened.fd, start, end - 1)
        if not await checking:
            raise Damaged("a stored LFS object was damaged, and is dropped; try again")
    finally:
        checking.cancel()
    await send_file(exchange, opened.fd, end - 1, end)
