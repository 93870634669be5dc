"""Sends from a file past the event loop: part of a pack, framed for the sideband, or bare bytes."""

import asyncio
import mmap
import os
import select
import socket
from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator

import aiofiles

from cacheproxy.errors import Damaged
from cacheproxy.protocol import pktline
from cacheproxy.protocol.pack import Buffer
from cacheproxy.server.exchange import Exchange
from cacheproxy.store.files import FileParts

_FRAME = pktline.MAX_PAYLOAD - 1
_MAP = mmap.MAP_SHARED | getattr(mmap, "MAP_POPULATE", 0)
_CALL = 16 * _FRAME
_READ = 8 * _FRAME
_MAX_FRAMES = 256  # in one call, which takes 1,024 buffers at most
# One burst in a thread ends after this many bytes, or when the client has kept it waiting.
_BURST, _BURST_WAIT_MS = 32 * 1024**2, 5
_TRUNCATED = "a stored file is truncated; try again"
_Framing = Callable[[memoryview, int, list[tuple[int, int]]], list[Buffer]]


async def send_range(exchange: Exchange, part: FileParts) -> None:
    """Within a response that has begun."""
    await _send(exchange, part, _FrameSender, _framed)


async def send_file(exchange: Exchange, fd: int, start: int, end: int) -> None:
    """Likewise, without frames."""
    part = FileParts(fd, [(start, end)] if start < end else [])
    await _send(exchange, part, _BareSender, lambda data, *_: [data])


async def _send(
    exchange: Exchange,
    part: FileParts,
    make_sender: "Callable[[socket.socket, FileParts], _Sender]",
    framing: _Framing,
) -> None:
    transport, response = exchange.request.transport, exchange.response
    assert response is not None
    if not part.spans:  # an empty chunk would end the response
        return
    if not transport or transport.get_extra_info("sslcontext"):
        return await _send_through_the_loop(exchange, part, framing)
    is_chunked = response.headers.get("Transfer-Encoding") == "chunked"
    peer = socket.socket(fileno=os.dup(transport.get_extra_info("socket").fileno()))
    try:
        sender = make_sender(peer, part)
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


async def _send_through_the_loop(exchange: Exchange, part: FileParts, framing: _Framing) -> None:
    async with aiofiles.open(os.dup(part.fd), "rb", buffering=0) as file:
        for frames in _groups(part, _READ):
            start = await file.seek(frames[0][0])
            if len(data := await file.read(size := frames[-1][1] - start)) < size:
                raise Damaged(_TRUNCATED)
            await exchange.write(b"".join(framing(memoryview(data), start, frames)))


def _groups(part: FileParts, extent: int) -> Iterator[list[tuple[int, int]]]:
    """The start and end of each frame, in groups that lie within so many bytes of the file."""
    group: list[tuple[int, int]] = []
    for start, end in part.spans:
        for at in range(start, end, _FRAME):
            frame = at, min(end, at + _FRAME)
            if group and (frame[1] - group[0][0] > extent or len(group) == _MAX_FRAMES):
                yield group
                group = []
            group.append(frame)
    if group:
        yield group


def _framed(data: memoryview, offset: int, frames: list[tuple[int, int]]) -> list[Buffer]:
    """`data` begins at that offset of the file."""
    parts: list[Buffer] = []
    for start, end in frames:
        parts += (b"%04x\x01" % (end - start + 5), data[start - offset : end - offset])
    return parts


class _Sender(ABC):
    def __init__(self, peer: socket.socket, part: FileParts) -> None:
        self.sent, self.total = 0, part.size
        # Its own descriptor, since a burst can outlast a cancelled request.
        self._peer, self._fd = peer, os.dup(part.fd)

    def burst(self) -> None:
        poll = select.poll()
        poll.register(self._peer, select.POLLOUT)
        stop = min(self.total, self.sent + _BURST)
        while self.sent < stop:
            try:
                self._send()
            except BlockingIOError:
                if not poll.poll(_BURST_WAIT_MS):
                    return

    @abstractmethod
    def _send(self) -> None: ...

    def close(self, burst: "asyncio.Future[None] | None") -> None:
        if burst and not burst.cancelled():
            burst.exception()  # the client is gone, so there is nobody to tell
        self._peer.close()
        os.close(self._fd)


class _BareSender(_Sender):
    def __init__(self, peer: socket.socket, part: FileParts) -> None:
        super().__init__(peer, part)
        ((self._start, _),) = part.spans

    def _send(self) -> None:
        at, size = self._start + self.sent, min(_BURST, self.total - self.sent)
        if not (sent := os.sendfile(self._peer.fileno(), self._fd, at, size)):
            raise Damaged(_TRUNCATED)
        self.sent += sent


class _FrameSender(_Sender):
    """Hands the kernel many frames a call, from a mapping. `sendfile` needs two calls for each."""

    def __init__(self, peer: socket.socket, part: FileParts) -> None:
        super().__init__(peer, part)
        self.total += 5 * sum(-(-(end - start) // _FRAME) for start, end in part.spans)
        self._groups, self._unsent = _groups(part, _CALL), list[Buffer]()

    def _send(self) -> None:
        parts = self._unsent = self._unsent or self._map(next(self._groups))
        self.sent += (left := self._peer.sendmsg(parts))
        whole = 0
        while whole < len(parts) and left >= len(parts[whole]):
            left, whole = left - len(parts[whole]), whole + 1
        parts[: whole + 1] = [part[left:] for part in parts[whole : whole + 1]]

    def _map(self, frames: list[tuple[int, int]]) -> list[Buffer]:
        """Only the kernel reads the mapping, so a truncated file is an error and not a signal."""
        start = frames[0][0] - frames[0][0] % mmap.ALLOCATIONGRANULARITY
        try:
            mapped = mmap.mmap(self._fd, frames[-1][1] - start, _MAP, mmap.PROT_READ, offset=start)
        except ValueError as error:
            raise Damaged(_TRUNCATED) from error
        return _framed(memoryview(mapped), start, frames)

    def close(self, burst: "asyncio.Future[None] | None") -> None:
        self._unsent = []  # its mapping holds the file open too
        super().close(burst)


async def _writable(peer: socket.socket) -> None:
    loop, ready = asyncio.get_running_loop(), asyncio.Event()
    loop.add_writer(peer.fileno(), ready.set)
    try:
        await ready.wait()
    finally:
        loop.remove_writer(peer.fileno())
