"""One ref listing: streamed to its readers as it arrives, through a file if it is large."""

import asyncio
import time
from collections.abc import Callable
from contextlib import ExitStack, aclosing

from cacheproxy.protocol import refs
from cacheproxy.protocol.refs import Ref, RefReader
from cacheproxy.protocol.request import Request
from cacheproxy.refs.tags import Tags
from cacheproxy.refs.tips import PER_LISTING
from cacheproxy.store.entry import Repository
from cacheproxy.store.spooled_file import PIECE, SpooledFile
from cacheproxy.store.store import Store
from cacheproxy.upstream.paused import Paused
from cacheproxy.upstream.remote import Remote

_INLINE = 64 * 1024


async def read_refs(reader: RefReader, data: bytes) -> list[Ref]:
    return await asyncio.to_thread(reader.feed, data) if len(data) > _INLINE else reader.feed(data)


class Listing(SpooledFile):
    def __init__(self, store: Store, remote: Remote, request: Request, patience: float) -> None:
        repository = Repository(remote.url, request.object_format)
        super().__init__(store, repository, ".refs", patience)
        self.asked = 0.0
        self.first: list[Ref] = []
        self.tags: Tags | None = None  # once it has ended, if it lists them
        self._remote, self._request = remote, request
        self._in_use = ExitStack()
        # A small one is held back until it has ended, so that its failure can still be told.
        self.spool.held = True

    @property
    def memory(self) -> int:
        parsed = len(self.first) + len(self.tags.targets if self.tags else ())
        return min(self.spool.size, 2 * PIECE) + 200 * parsed

    async def download(self, begun: Paused | None, learn: Callable[[], None]) -> None:
        """Calls `learn` before any reader gets the end, since that client's fetch follows it."""
        remote, request, last = self._remote, self._request, b""
        reader, targets = RefReader(request.object_format), dict[bytes, bytes]()
        self.asked = begun.asked if begun else time.monotonic()
        async with aclosing(remote.command(request, begun)) as chunks:
            async for chunk in chunks:
                with remote.blaming_host():
                    found = await read_refs(reader, chunk)
                self.first += found[: PER_LISTING - len(self.first)]
                targets.update((ref.oid, ref.peeled) for ref in found if ref.peeled)
                if reader.finished:
                    last = last or chunk
                elif chunk:
                    await self.write(chunk)
        with remote.blaming_host():
            reader.finish()
        if refs.lists_tags(request):
            self.tags = Tags.of(targets)
        learn()
        await self.write(last)
        self._unwritten.clear()  # the spool still has those bytes
        self.spool.held = False
        self.spool.finish()

    async def close(self) -> None:
        try:
            await super().close()
        finally:
            self._in_use.close()
            if self._file or self.size:
                await self._room.discard(self)

    async def _flush(self) -> None:
        if self.spool.held:
            self.spool.held = False
            self._in_use.enter_context(self._room.items.using(self))
        await super()._flush()
