"""Sends a pack that lies in a file, framed for the sideband, past the event loop."""

import asyncio
import mmap
import os
import select
import socket
from collections.abc import AsyncGenerator
from pathlib import Path

import aiofiles

from cacheproxy.errors import Damaged
from cacheproxy.protocol import pktline
from cacheproxy.server import packfile
from cacheproxy.server.exchange import Exchange

_FRAME = pktline.MAX_PAYLOAD - 1
_MAP = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
_CALL = 16 * _FRAME
_READ = 8 * _FRAME
# One turn in a thread ends after this many bytes, or when the client has kept it waiting.
_TURN, _TURN_WAIT_MS = 32 * 1024**2, 5


async def send_file(exchange: Exchange, preamble: bytes, path: Path, size: int) -> None:
    transport = exchange.request.transport
    if not transport or transport.get_extra_info("sslcontext") or exchange.response is not None:
        return await packfile.send(exchange, _read(path), lambda: preamble)
    fd = _open(path)
    try:
        peer = socket.socket(fileno=os.dup(transport.get_extra_info("socket").fileno()))
    except BaseException:
        os.close(fd)
        raise
    sender = _Sender(peer, fd, size)
    turn: asyncio.Future[None] | None = None
    try:
        await exchange.begin(200, packfile.RESULT, len(preamble) + sender.total + 4)
        await exchange.write(preamble)
        async with asyncio.timeout(exchange.patience):
            while transport.get_write_buffer_size():
                await _writable(peer)
                await asyncio.sleep(0.001)
        while sender.sent < sender.total:
            turn = asyncio.ensure_future(asyncio.to_thread(sender.turn))
            await asyncio.shield(turn)
            async with asyncio.timeout(exchange.patience):
                await _writable(peer)
        await exchange.write(pktline.FLUSH)
    except OSError as error:
        raise ConnectionError from error
    finally:
        exchange.sent += sender.sent
        if turn and not turn.done():
            turn.add_done_callback(sender.close)
        else:
            sender.close(None)


class _Sender:
    """Hands the kernel many frames a call, from a mapping. `sendfile` needs two calls for each."""

    def __init__(self, peer: socket.socket, fd: int, size: int) -> None:
        self.sent, self.total = 0, size + 5 * -(-size // _FRAME)
        self._peer, self._fd, self._size = peer, fd, size

    def turn(self) -> None:
        poll = select.poll()
        poll.register(self._peer, select.POLLOUT)
        stop = min(self.total, self.sent + _TURN)
        while self.sent < stop:
            try:
                self.sent += self._peer.sendmsg(self._next_frames())
            except BlockingIOError:
                if not poll.poll(_TURN_WAIT_MS):
                    return

    def _next_frames(self) -> list[bytes | memoryview]:
        """Only the kernel reads the mapping, so a truncated file is an error and not a signal."""
        frame, done = divmod(self.sent, _FRAME + 5)
        start = frame * _FRAME
        end, lead = min(self._size, start + _CALL), start % mmap.ALLOCATIONGRANULARITY
        try:
            mapped = mmap.mmap(
                self._fd, end - start + lead, _MAP, mmap.PROT_READ, offset=start - lead
            )
        except ValueError as error:
            raise Damaged("a stored reply is truncated") from error
        data, parts = memoryview(mapped)[lead:], list[bytes | memoryview]()
        for at in range(0, len(data), _FRAME):
            piece = data[at : at + _FRAME]
            parts += (b"%04x\x01" % (len(piece) + 5), piece)
        parts[:2] = parts[0][done:], parts[1][max(0, done - 5) :]
        return parts

    def close(self, turn: "asyncio.Future[None] | None") -> None:
        if turn and not turn.cancelled():
            turn.exception()  # the client is gone, so there is nobody to tell
        self._peer.close()
        os.close(self._fd)


def _open(path: Path) -> int:
    try:
        return os.open(path, os.O_RDONLY)
    except OSError as error:
        raise Damaged("a stored reply has vanished; try again") from error


async def _writable(peer: socket.socket) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_writer(peer.fileno(), ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_writer(peer.fileno())


async def _read(path: Path) -> AsyncGenerator[bytes]:
    async with aiofiles.open(_open(path), "rb", buffering=0) as file:
        while piece := await file.read(_READ):
            yield piece
