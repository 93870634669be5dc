"""Ways for the test origin to hold, delay, cut or replace a reply."""

import asyncio
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace

from aiohttp import web

from tests.support import wire
from tests.support.waiting import PATIENCE


@dataclass
class Reply:
    status: int
    body: bytes = b""
    headers: dict[str, str] = field(default_factory=dict)


class Line:
    """The origin's end of one connection."""

    def __init__(self, request: web.Request, seen):
        self._request, self.seen = request, seen
        self.response = web.StreamResponse()

    async def send(self, reply: Reply, part: slice = slice(None)) -> None:
        if not self.response.prepared:
            self.seen.status = reply.status
            self.response.set_status(reply.status)
            self.response.headers.update(reply.headers)
            await self.response.prepare(self._request)
        if data := reply.body[part]:
            self.seen.sent += len(data)
            await self.response.write(data)

    def drop(self) -> None:
        if self._request.transport:
            self._request.transport.close()


# Given the honest reply, a fault sends whatever it likes.
Fault = Callable[[Reply, Line], Awaitable[None]]


class Gate:
    """Holds replies until opened: before their headers, or after so many bytes of body."""

    def __init__(self, after: int = 0, then: Fault | None = None):
        self._after, self._then = after, then
        self._reached, self._open = asyncio.Event(), asyncio.Event()

    async def reached(self) -> None:
        await asyncio.wait_for(self._reached.wait(), PATIENCE)

    def open(self) -> None:
        self._open.set()

    async def __call__(self, reply: Reply, line: Line) -> None:
        if self._after:
            assert self._after < len(reply.body), "nothing is left to hold back"
            await line.send(reply, slice(self._after))
        self._reached.set()
        await self._open.wait()
        if self._then:
            await self._then(reply, line)
        else:
            await line.send(reply, slice(self._after, None))


def delay(seconds: float) -> Fault:
    async def fault(reply: Reply, line: Line) -> None:
        await asyncio.sleep(seconds)
        await line.send(reply)

    return fault


def cut(after: int) -> Fault:
    async def fault(reply: Reply, line: Line) -> None:
        await line.send(reply, slice(after))
        line.drop()

    return fault


def answer(status: int, body: bytes = b"", headers: dict[str, str] | None = None) -> Fault:
    async def fault(_: Reply, line: Line) -> None:
        await line.send(Reply(status, body, {"Content-Type": "text/plain"} | (headers or {})))

    return fault


def rewrite(edit: Callable[[bytes], bytes]) -> Fault:
    """Keep the status and headers, and change the body."""

    async def fault(reply: Reply, line: Line) -> None:
        await line.send(replace(reply, body=edit(reply.body)))

    return fault


def rewrite_pack(edit: Callable[[bytes], bytes]) -> Fault:
    return rewrite(lambda body: wire.pack_reply(edit(wire.pack_in(body))))
