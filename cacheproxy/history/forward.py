"""Has an upstream answer the client's own request: each parent in order, the origin last."""

from contextlib import aclosing

from cacheproxy.errors import CacheproxyError, PassThrough
from cacheproxy.history.reply import Reply
from cacheproxy.protocol import pack, v0
from cacheproxy.protocol.request import Request
from cacheproxy.protocol.response import PackfileReader
from cacheproxy.upstream.origins import Route
from cacheproxy.upstream.remote import Remote


async def forward(route: Route, request: Request, reply: Reply, *, keeping: bool = False) -> bytes:
    """Returns the upstream's preamble."""
    reply.forwarded, reply.passed_through = True, not keeping
    if request.version == 0 and (request.haves or b"done" not in request.arguments):
        raise PassThrough("a v0 negotiation cannot be put in v2")
    async for parent in route.suppliers():
        # Held back until it is whole, so that the next upstream can start again.
        reply.spool.held = not reply.lost
        try:
            return await _copy(parent, request, reply)
        except CacheproxyError as error:
            route.pass_over(parent.host, error)
            if not reply.can_restart:
                raise
            await reply.restart()
    reply.spool.held = False
    return await _copy(route.remote, request, reply)


async def _copy(remote: Remote, request: Request, reply: Reply) -> bytes:
    done = b"done" in request.arguments
    reader = PackfileReader(optional=not done)
    unwrapper = pack.Unwrapper(request.object_format)
    begun = False

    def begin() -> None:
        preamble = bytes(reader.preamble)
        if request.version == 0:
            preamble = v0.clone_preamble(preamble, request)
        reply.begin(preamble, has_pack=reader.in_pack)

    async with remote.host.relays, aclosing(remote.pack(request, reader)) as pieces:
        async for piece in pieces:
            # Before `done`, the next upstream might negotiate differently.
            if reader.in_pack and not begun and (done or not reply.spool.held):
                begin()
                begun = True
            with remote.blaming_host():
                unwrapper.feed(piece)
            if piece:
                await reply.write(piece)
                reply.fetched_objects, reply.fetched_bytes = reply.count, reply.spool.size
    if reader.in_pack:
        with remote.blaming_host():
            unwrapper.finish()
    begin()
    await reply.finish()
    return bytes(reader.preamble)
