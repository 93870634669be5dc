"""Sends a part of a pack that lies in a file, framed for the sideband, past the event loop."""

import asyncio
import mmap
import os
import select
import socket

import aiofiles

from cacheproxy.errors import Damaged
from cacheproxy.protocol import pktline
from cacheproxy.server.exchange import Exchange
from cacheproxy.store.files import FileRange

_FRAME = pktline.MAX_PAYLOAD - 1
_MAP = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
_CALL = 16 * _FRAME
_READ = 8 * _FRAME
# One burst in a thread ends after this many bytes, or when the client has kept it waiting.
_BURST, _BURST_WAIT_MS = 32 * 1024**2, 5
_TRUNCATED = "a stored pack is truncated; try again"


async def send_range(exchange: Exchange, part: FileRange) -> None:
    """Within a response that has begun."""
    transport, response = exchange.request.transport, exchange.response
    assert response is not None
    if not transport or transport.get_extra_info("sslcontext"):
        return await _send_through_the_loop(exchange, part)
    is_chunked = response.headers.get("Transfer-Encoding") == "chunked"
    peer = socket.socket(fileno=os.dup(transport.get_extra_info("socket").fileno()))
    try:
        sender = _Sender(peer, part)
    except BaseException:
        peer.close()
        raise
    burst: asyncio.Future[None] | None = None
    try:
        transport.write(b"%x\r\n" % sender.total * is_chunked)
        async with asyncio.timeout(exchange.patience):
            while transport.get_write_buffer_size():
                await _writable(peer)
                await asyncio.sleep(0.001)
        while sender.sent < sender.total:
            burst = asyncio.ensure_future(asyncio.to_thread(sender.burst))
            await asyncio.shield(burst)
            if sender.sent < sender.total:
                async with asyncio.timeout(exchange.patience):
                    await _writable(peer)
        transport.write(b"\r\n" * is_chunked)
    except (OSError, RuntimeError) as error:  # uvloop raises the second for a closed transport
        raise ConnectionError from error
    except Damaged:
        exchange.abort()  # no message can follow half a frame
        raise
    finally:
        exchange.sent += sender.sent
        if burst and not burst.done():
            burst.add_done_callback(sender.close)
        else:
            sender.close(None)


async def _send_through_the_loop(exchange: Exchange, part: FileRange) -> None:
    async with aiofiles.open(os.dup(part.fd), "rb", buffering=0) as file:
        at = await file.seek(part.start)
        while at < part.end:
            if not (piece := await file.read(min(_READ, part.end - at))):
                raise Damaged(_TRUNCATED)
            await exchange.write(pktline.sideband(piece))
            at += len(piece)


class _Sender:
    """Hands the kernel many frames a call, from a mapping. `sendfile` needs two calls for each."""

    def __init__(self, peer: socket.socket, part: FileRange) -> None:
        size = part.end - part.start
        self.sent, self.total = 0, size + 5 * -(-size // _FRAME)
        # Its own descriptor, since a burst can outlast a cancelled request.
        self._peer, self._fd, self._start, self._end = peer, os.dup(part.fd), part.start, part.end

    def burst(self) -> None:
        poll = select.poll()
        poll.register(self._peer, select.POLLOUT)
        stop = min(self.total, self.sent + _BURST)
        while self.sent < stop:
            try:
                self.sent += self._peer.sendmsg(self._next_frames())
            except BlockingIOError:
                if not poll.poll(_BURST_WAIT_MS):
                    return

    def _next_frames(self) -> list[bytes | memoryview]:
        """Only the kernel reads the mapping, so a truncated file is an error and not a signal."""
        frame, done = divmod(self.sent, _FRAME + 5)
        start = self._start + frame * _FRAME
        end, lead = min(self._end, start + _CALL), start % mmap.ALLOCATIONGRANULARITY
        try:
            mapped = mmap.mmap(
                self._fd, end - start + lead, _MAP, mmap.PROT_READ, offset=start - lead
            )
        except ValueError as error:
            raise Damaged(_TRUNCATED) from error
        data, parts = memoryview(mapped)[lead:], list[bytes | memoryview]()
        for at in range(0, len(data), _FRAME):
            piece = data[at : at + _FRAME]
            parts += (b"%04x\x01" % (len(piece) + 5), piece)
        parts[:2] = parts[0][done:], parts[1][max(0, done - 5) :]
        return parts

    def close(self, burst: "asyncio.Future[None] | None") -> None:
        if burst and not burst.cancelled():
            burst.exception()  # the client is gone, so there is nobody to tell
        self._peer.close()
        os.close(self._fd)


async def _writable(peer: socket.socket) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_writer(peer.fileno(), ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_writer(peer.fileno())
