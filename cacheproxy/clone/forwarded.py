"""Keeps what an upstream answered to a client's own request."""

from contextlib import suppress
from dataclasses import dataclass

from cacheproxy.clone.downloads import Turn
from cacheproxy.clone.intake import Intake
from cacheproxy.clone.pull import Puller, boundary_after, notes_after, read_held
from cacheproxy.clone.reply import Reply
from cacheproxy.clone.scope import EVERY_BLOB, Scope
from cacheproxy.clone.selection import Walker
from cacheproxy.errors import (
    BadReply,
    GitFailed,
    NotKept,
    ProtocolError,
    RemoteError,
    Uncached,
)
from cacheproxy.protocol.request import Request
from cacheproxy.store.bare import Notes
from cacheproxy.store.scan import delta_bases
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread
from cacheproxy.upstream.origins import Route


async def check_entries(reply: Reply) -> list[bytes]:
    """All that can be checked of a thin pack by itself. Returns the bases that it names."""
    try:
        return await in_bulk_thread(delta_bases, reply.path, reply.repository.object_format)
    except ProtocolError as error:
        raise BadReply(f"an upstream sent a bad pack: {error}") from error


@dataclass(frozen=True)
class Forwarded:
    store: Store
    walker: Walker
    route: Route
    request: Request
    scope: Scope
    reply: Reply
    turn: Turn

    async def take_in(self, preamble: bytes) -> None:
        """Raises if the reply is not fit to be repeated."""
        self.turn.taking_in, self.turn.brings_blobs = True, bool(self.scope.blob_limit)
        if self.request.is_clone:
            return await self._take_in(preamble, [])
        bases = await check_entries(self.reply)
        try:
            await self._take_in(preamble, bases)
        except (GitFailed, BadReply, RemoteError) as error:
            # A fetch's pack rests on what its client has, which may not all be here.
            lacking = NotKept(Uncached.NO_HISTORY, "not all that it adds to is here")
            why = self.store.disk.local_fault(str(error), self.walker.history) or lacking
            self.store.note_not_kept(self.reply.repository, why)

    async def _take_in(self, preamble: bytes, bases: list[bytes]) -> None:
        store, walker, request, scope = self.store, self.walker, self.request, self.scope
        boundary = boundary_after(request, preamble)
        whole = None if request.is_clone else (await read_held(walker.history, scope)).whole
        async with store.workspace(self.reply.repository) as work:
            intake = Intake(store, walker, work, "large intake" if self.turn.large else "intake")
            await intake.verify(self.reply.path, bases)
            await intake.check_whole(request.wants, scope, boundary, whole)
            blobs = await intake.keep(request.wants)
        await store.remeasure(walker.history)
        puller = Puller(store, walker, self.route, self.turn)
        await puller.note(request.wants, *notes_after(request, scope, preamble))
        # A fetch's pack also leaves out small blobs, which its client has.
        if request.is_clone and 0 < scope.blob_limit < EVERY_BLOB:
            with suppress(GitFailed):
                listed = (await walker.select(request, scope)).blobs
                large = {oid.hex(): scope.blob_limit for oid in listed if oid not in blobs}
                await puller.note([], Notes(large=large), set())
