"""A loopback TCP relay that behaves like a long, narrow link.

It models delay and a shared bandwidth. It does not model loss, slow start or TLS handshakes, so it
flatters a distant origin.
"""

import asyncio
import contextlib
from dataclasses import dataclass
from typing import Self

_CHUNK = 32 * 1024
# A sender may book the link this far ahead, or timer jitter would leave the link idle.
_LEAD = 0.02
_MIN_WINDOW = 256 * 1024


@dataclass
class _Direction:
    """One direction of the link, shared by all connections."""

    bytes_per_second: float
    free_at: float = 0.0
    carried: int = 0

    def book(self, size: int, now: float) -> float:
        """Take the next free slot, and return when its last byte has left."""
        self.carried += size
        self.free_at = max(now, self.free_at) + size / self.bytes_per_second
        return self.free_at


class Relay:
    """Forwards `port` to `target_port` on 127.0.0.1 for the length of an `async with`."""

    def __init__(self, target_port: int, *, rtt: float, bits_per_second: float, port: int = 0):
        self.port = port
        self._target_port = target_port
        self._rtt = rtt
        self._up = _Direction(bits_per_second / 8)
        self._down = _Direction(bits_per_second / 8)
        # Enough in flight to fill the link; past that, a slow reader holds the sender back.
        self._window = max(_MIN_WINDOW, int(bits_per_second / 8 * (rtt + 2 * _LEAD)))
        self._connections: set[asyncio.Task[None]] = set()

    @property
    def bytes_up(self) -> int:
        """Bytes carried toward the target."""
        return self._up.carried

    @property
    def bytes_down(self) -> int:
        """Bytes carried back from the target."""
        return self._down.carried

    async def __aenter__(self) -> Self:
        self._server = await asyncio.start_server(
            self._accept, "127.0.0.1", self.port, backlog=1024
        )
        self.port = self._server.sockets[0].getsockname()[1]
        return self

    async def __aexit__(self, *_: object) -> None:
        self._server.close()
        for connection in self._connections:
            connection.cancel()
        await asyncio.gather(*self._connections, return_exceptions=True)

    def _accept(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        task = asyncio.create_task(self._connect(reader, writer))
        self._connections.add(task)
        task.add_done_callback(self._connections.discard)

    async def _connect(self, reader: asyncio.StreamReader, writer: asyncio.StreamWriter) -> None:
        with contextlib.ExitStack() as stack:
            stack.callback(writer.close)
            try:
                await asyncio.sleep(self._rtt)  # SYN and SYN-ACK
                far_reader, far_writer = await asyncio.open_connection(
                    "127.0.0.1", self._target_port
                )
                stack.callback(far_writer.close)
                async with asyncio.TaskGroup() as group:
                    for pipe in (
                        _Pipe(reader, far_writer, self._up, self._rtt / 2, self._window),
                        _Pipe(far_reader, writer, self._down, self._rtt / 2, self._window),
                    ):
                        group.create_task(pipe.send())
                        group.create_task(pipe.deliver())
            except* OSError:
                pass  # one end broke off; closing both tells the other


class _Pipe:
    """One direction of one connection."""

    def __init__(
        self,
        reader: asyncio.StreamReader,
        writer: asyncio.StreamWriter,
        direction: _Direction,
        delay: float,
        window: int,
    ):
        self._reader = reader
        self._writer = writer
        self._direction = direction
        self._delay = delay
        self._room = window
        self._delivered = asyncio.Event()
        self._in_flight: asyncio.Queue[tuple[float, bytes]] = asyncio.Queue()

    async def send(self) -> None:
        clock = asyncio.get_running_loop().time
        while True:
            chunk = await self._reader.read(_CHUNK)
            left_at = self._direction.book(len(chunk), clock())
            self._in_flight.put_nowait((left_at + self._delay, chunk))
            if not chunk:
                return
            self._room -= len(chunk)
            await asyncio.sleep(left_at - _LEAD - clock())
            while self._room <= 0:
                self._delivered.clear()
                await self._delivered.wait()

    async def deliver(self) -> None:
        clock = asyncio.get_running_loop().time
        while True:
            due, chunk = await self._in_flight.get()
            await asyncio.sleep(due - clock())
            if not chunk:
                self._writer.write_eof()
                return
            self._writer.write(chunk)
            await self._writer.drain()
            self._room += len(chunk)
            self._delivered.set()
