"""Has an upstream answer the client's own request: each parent in order, the origin last."""

from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace

from cacheproxy.clone.downloads import Download
from cacheproxy.clone.order import Order
from cacheproxy.clone.reply import Reply
from cacheproxy.errors import CacheproxyError
from cacheproxy.protocol import pack, v0
from cacheproxy.protocol.response import PackfileReader
from cacheproxy.upstream.remote import Remote


class Forward:
    def __init__(self, order: Order, reply: Reply, download: Download | None) -> None:
        self._order, self._request = order, order.request
        self._reply, self._download = reply, download
        # A v0 negotiation has no equal in v2, so it goes as it came. Others suit any server.
        plain = b"done" in order.request.arguments and not order.request.haves
        self._asked = replace(order.request, version=2, raw=b"") if plain else order.request

    async def run(self) -> bytes:
        """Returns the upstream's preamble."""
        order, route, reply, request = self._order, self._order.route, self._reply, self._request
        for wants, reader, paused in route.paused:
            # A fill's wants are among its request's.
            if (
                request.is_clone
                and len(wants) == len(request.wants)
                and (pieces := paused.resume())
            ):
                return await self._copy(route.remote, reader, pieces)
        async for parent in route.suppliers(request, is_clone=not order.passed_on):
            # Held back until it is whole, so that the next upstream can start again.
            reply.spool.held = not reply.lost
            try:
                return await self._ask(replace(parent, tags=order.tags.digest, listed=order.listed))
            except CacheproxyError as error:
                route.pass_over(parent.host, error)
                if not reply.can_restart:
                    raise
                await reply.restart()
        reply.spool.held = False
        return await self._ask(route.remote)

    async def _ask(self, remote: Remote) -> bytes:
        asked = self._asked
        reader = PackfileReader(optional=asked.version == 0 or b"done" not in asked.arguments)
        return await self._copy(remote, reader, remote.pack(asked, reader))

    async def _copy(
        self, remote: Remote, reader: PackfileReader, pieces: AsyncGenerator[bytes]
    ) -> bytes:
        request, reply = self._request, self._reply
        unwrapper, begun = pack.Unwrapper(request.object_format), False
        reply.upstream.progress = reader.progress

        def begin() -> None:
            preamble = bytes(reader.preamble)
            if request.version < self._asked.version:
                preamble = v0.clone_preamble(preamble, request)
            reply.begin(preamble, has_pack=reader.in_pack)

        async with aclosing(pieces):
            async for piece in pieces:
                # Before `done`, the next upstream might negotiate differently.
                settled = b"done" in request.arguments or not reply.spool.held
                if reader.in_pack and not begun and settled:
                    begin()
                    begun = True
                with remote.blaming_host():
                    unwrapper.feed(piece)
                if piece:
                    await reply.write(piece)
                    reply.upstream.objects, reply.upstream.size = reply.count, reply.spool.size
                    if self._download:
                        self._download.measure(reply.count, reply.spool.size)
        if reader.in_pack:
            with remote.blaming_host():
                unwrapper.finish()
            begin()
        await reply.finish()
        # A reply without a pack is shown only now. Its client leaves at once, which ends a build.
        begin()
        return bytes(reader.preamble)
