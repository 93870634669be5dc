"""An address that leads to a cache, and can fail in the ways that a network or a proxy does."""

import asyncio
import contextlib
import socket

import aiohttp
from aiohttp import web

_RELAYED = ("Authorization", "Content-Type", "Git-Protocol", "Cacheproxy-Fallback")


class Front:
    def __init__(self, cache_url: str, tls=None):
        self.requests: list[tuple[str, dict[str, str]]] = []
        self.delay = 0.0
        self.refuses = lambda path, body: None  # or gives a status
        self.cuts_packs = False
        self._cache, self._tls, self._port = cache_url, tls, 0
        self._running = contextlib.AsyncExitStack()

    async def serve(self) -> "Front":
        await self.stop()
        self._http = await self._running.enter_async_context(aiohttp.ClientSession())
        app = web.Application()
        app.router.add_route("*", "/{path:.*}", self._handle)
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.05)
        await runner.setup()
        self._running.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, "127.0.0.1", self._port, ssl_context=self._tls).start()
        self._port = runner.addresses[0][1]
        self.url = f"{'https' if self._tls else 'http'}://127.0.0.1:{self._port}"
        return self

    async def stop(self) -> None:
        """Connections are refused from now on."""
        await self._running.aclose()

    async def stall(self) -> None:
        """Connections are made, and nothing is ever said on them."""
        await self._listen(64)

    async def drop(self) -> None:
        """Connection attempts get no answer, since the queue for them is full."""
        await self._listen(0)
        self._running.enter_context(socket.create_connection(("127.0.0.1", self._port)))

    async def _listen(self, backlog: int) -> None:
        await self.stop()
        self._running.enter_context(
            socket.create_server(("127.0.0.1", self._port), backlog=backlog)
        )

    async def _handle(self, request: web.Request) -> web.StreamResponse:
        body = await request.content.read()
        self.requests.append((request.raw_path, dict(request.headers)))
        await asyncio.sleep(self.delay)
        if status := self.refuses(request.path, body):
            return web.Response(status=status, text="no\n")
        headers = {name: request.headers[name] for name in _RELAYED if name in request.headers}
        url = self._cache + request.raw_path
        async with self._http.request(request.method, url, headers=headers, data=body) as reply:
            kept = ("Content-Type", "WWW-Authenticate", "Cacheproxy-Chain")
            headers = {name: reply.headers[name] for name in kept if name in reply.headers}
            answer = await reply.read()
        if not (self.cuts_packs and b"PACK" in answer):
            return web.Response(status=reply.status, headers=headers, body=answer)
        response = web.StreamResponse(headers=headers)
        await response.prepare(request)
        await response.write(answer[: len(answer) // 2])
        request.transport.close()
        return response
