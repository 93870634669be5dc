"""Bounds on what all clients together can tie up: connections, and memory for request bodies."""

import asyncio
import resource
import socket
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager, suppress
from typing import Any

from aiohttp import web

from cacheproxy.config import Settings
from cacheproxy.errors import Busy
from cacheproxy.tasks import Signal

# Time for a connection beyond the limit to send its request, and so to get a readable refusal.
_EXCESS_PATIENCE = 2.0
# Large bodies that are arriving share this much memory. One at a time may go beyond it, so that it
# can end and make room. The others wait so many seconds for that.
BODY_ROOM, BODY_PATIENCE = 96 * 1024**2, 30.0
# Bodies up to this size have a third more room, so that a few huge ones do not hold them up.
_USUAL_BODY = 1024**2
# Bodies this small are bounded well enough by the number of connections.
_FREE_BODY = 16 * 1024


class Limits:
    def __init__(self, settings: Settings) -> None:
        self.connections = 0
        self._settings = settings
        self._excess: set[int] = set()
        self._body_bytes = 0
        self._beyond: object = None
        self._body_ended = Signal()

    def watch(self, server: web.Server) -> None:
        """aiohttp has no public hook for connections. tests/server/test_limits.py pins these."""
        made, lost = server.connection_made, server.connection_lost

        def connection_made(handler: Any, transport: asyncio.Transport) -> None:
            made(handler, transport)
            self.connections += 1
            self._admit(handler, transport)

        def connection_lost(handler: Any, error: BaseException | None = None) -> None:
            lost(handler, error)
            self.connections -= 1
            self._excess.discard(id(handler))

        server.connection_made = connection_made  # type: ignore[method-assign]
        server.connection_lost = connection_lost  # type: ignore[method-assign, assignment]

    def check(self, request: web.Request) -> None:
        if id(request.protocol) in self._excess:
            raise Busy("the cache has max_connections open; try again")

    @contextmanager
    def body(self) -> Iterator[Callable[[int], Awaitable[None]]]:
        """Gives a function that takes room for this many more bytes, until the block ends."""
        size = taken = 0

        async def take(more: int) -> None:
            nonlocal size, taken
            size += more
            if size > _FREE_BODY:
                await self._wait_for_room(size, taken, take)
                shared = 0 if self._beyond is take else size
                self._body_bytes += shared - taken
                if shared < taken:
                    self._body_ended.notify()
                taken = shared

        try:
            yield take
        finally:
            if size > _FREE_BODY:
                self._body_bytes -= taken
                self._beyond = None if self._beyond is take else self._beyond
                self._body_ended.notify()

    async def _wait_for_room(self, size: int, taken: int, body: object) -> None:
        room = BODY_ROOM + BODY_ROOM // 3 * (size <= _USUAL_BODY)
        try:
            async with asyncio.timeout(BODY_PATIENCE):
                while self._body_bytes + size - taken > room and self._beyond is not body:
                    if self._beyond:
                        await self._body_ended.wait()
                    else:
                        self._beyond = body
        except TimeoutError:
            raise Busy("too many large requests are arriving at once; try again") from None

    def _admit(self, handler: Any, transport: asyncio.Transport) -> None:
        limit = self._settings.max_connections
        if self.connections > limit + max(64, limit // 4):
            transport.abort()
        elif self.connections - len(self._excess) > limit:
            self._excess.add(id(handler))
            asyncio.get_running_loop().call_later(_EXCESS_PATIENCE, transport.close)
        elif hasattr(socket, "TCP_USER_TIMEOUT"):
            # Or the last buffered bytes of a reply could wait for a stalled client for ever.
            patience = min(int(self._settings.client_timeout * 1000), 2**31 - 1)
            with suppress(OSError):
                sock = transport.get_extra_info("socket")
                sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_USER_TIMEOUT, patience)


def raise_file_limit() -> None:
    """The usual soft limit of 1,024 is below max_connections."""
    _, hard = resource.getrlimit(resource.RLIMIT_NOFILE)
    with suppress(ValueError, OSError):
        most = 65536 if hard == resource.RLIM_INFINITY else min(hard, 65536)
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, hard))
