"""Sends a pack that lies in a file, framed for the sideband, without copying it where it can."""

import asyncio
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
_MORE = getattr(socket, "MSG_MORE", 0)
_READ = 8 * _FRAME
# One turn in a thread ends after this many frames, or when the client has kept it waiting.
_TURN_FRAMES, _TURN_WAIT_MS = 256, 5


async def send_file(exchange: Exchange, preamble: bytes, path: Path, size: int) -> None:
    transport = exchange.request.transport
    if not transport or transport.get_extra_info("sslcontext") or exchange.response is not None:
        return await packfile.send(exchange, _read(path), preamble)
    frames = -(-size // _FRAME)
    fd = _open(path)
    try:
        peer = socket.socket(fileno=os.dup(transport.get_extra_info("socket").fileno()))
    except BaseException:
        os.close(fd)
        raise
    sender = _Sender(peer, fd, size)
    turn: asyncio.Future[None] | None = None
    try:
        await exchange.begin(200, packfile.RESULT, len(preamble) + 5 * frames + size + 4)
        await exchange.write(preamble)
        async with asyncio.timeout(exchange.patience):
            while transport.get_write_buffer_size():
                await _writable(peer)
                await asyncio.sleep(0.001)
        while sender.offset < size:
            turn = asyncio.ensure_future(asyncio.to_thread(sender.turn))
            await asyncio.shield(turn)
            async with asyncio.timeout(exchange.patience):
                await _writable(peer)
        await exchange.write(pktline.FLUSH)
    except OSError as error:
        raise ConnectionError from error
    finally:
        exchange.sent += sender.offset
        if turn and not turn.done():
            turn.add_done_callback(sender.close)
        else:
            sender.close(None)


class _Sender:
    def __init__(self, peer: socket.socket, fd: int, size: int) -> None:
        self.offset = 0
        self._peer, self._fd, self._size = peer, fd, size
        self._header, self._frame_end = b"", 0

    def turn(self) -> None:
        poll = select.poll()
        poll.register(self._peer, select.POLLOUT)
        stop = min(self._size, self.offset + _TURN_FRAMES * _FRAME)
        while self.offset < stop:
            if self.offset == self._frame_end:
                self._frame_end = min(self._size, self.offset + _FRAME)
                self._header = b"%04x\x01" % (self._frame_end - self.offset + 5)
            try:
                while self._header:
                    self._header = self._header[self._peer.send(self._header, _MORE) :]
                left = self._frame_end - self.offset
                if not (sent := os.sendfile(self._peer.fileno(), self._fd, self.offset, left)):
                    raise Damaged("a stored reply is truncated")
                self.offset += sent
            except BlockingIOError:
                if not poll.poll(_TURN_WAIT_MS):
                    return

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
