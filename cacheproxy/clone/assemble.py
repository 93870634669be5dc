"""Makes one pack of a selection: git packs the history, and the blobs come from the store."""

import re
from collections import Counter
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from cacheproxy.clone.lending import alternates, lend, stored_pack
from cacheproxy.clone.selection import Selection, Walker
from cacheproxy.errors import GitFailed
from cacheproxy.fetch.fills import Fills
from cacheproxy.fetch.lazy import LazyFetch
from cacheproxy.protocol import pack
from cacheproxy.protocol.request import Request, lazy_fetch
from cacheproxy.store.entry import Entry
from cacheproxy.store.store import Store
from cacheproxy.tally import Tally
from cacheproxy.tasks import in_bulk_thread
from cacheproxy.upstream.origins import Route

_PACK = ("pack-objects", "--stdout", "--quiet", "--delta-base-offset")
# A search for new deltas is worth its time only up to these.
_SEARCH_BLOBS, _SEARCH_BYTES = 20_000, 256 * 1024**2
# Up to this, a search takes a few milliseconds, and one file sent whole can double the pack.
_SMALL = 1024**2
# Threads share out a search as their timing falls, and each share begins with a whole object.
_ONE_THREAD = "--threads=1"
_SHORT_LISTING = 64 * 1024
_MAX_EDGES = 10  # git looks no further for bases that the client has
_MAX_BASE = 8 * 1024**2


class Assembler:
    def __init__(self, store: Store, fills: Fills, walker: Walker, route: Route) -> None:
        self.tally = Tally()
        self._store, self._fills, self._walker, self._route = store, fills, walker, route
        self._repository = walker.history.repository

    async def stored(self, blobs: list[bytes]) -> dict[bytes, Entry]:
        return await self._store.find(self._repository, blobs)

    async def pack(
        self, request: Request, selection: Selection, tags: bytes
    ) -> AsyncGenerator[bytes]:
        threads = [_ONE_THREAD] if len(selection.listing) <= _SHORT_LISTING else []
        history = self._walker.children.stream(
            self._walker.history.path, *_PACK, *threads, stdin=selection.listing + tags
        )
        wanted = lazy_fetch(selection.blobs, self._repository.object_format)
        blobs = LazyFetch(
            self._store, self._fills, self._route, self._repository, wanted, self.tally
        )
        if not selection.blobs:
            pieces = history
        elif await self._worth_searching(request, selection, blobs):
            pieces = self._search_deltas(request, selection, blobs, tags)
        else:
            # Blobs first: they may have to be waited for, and git's turn should not be spent so.
            pieces = self._join(blobs.pack(), history)
        async with aclosing(pieces):
            async for piece in pieces:
                yield piece

    async def _join(
        self, blobs: AsyncGenerator[bytes], history: AsyncGenerator[bytes]
    ) -> AsyncGenerator[bytes]:
        object_format = self._repository.object_format
        async with aclosing(blobs), aclosing(history):
            parts = []
            for pieces in (blobs, history):
                unwrapper, start = pack.Unwrapper(object_format), b""
                while unwrapper.count is None:
                    start += unwrapper.feed(await anext(pieces))
                parts.append((pieces, unwrapper, start))
            writer = pack.Writer(sum(part[1].count or 0 for part in parts), object_format)
            yield writer.header
            for pieces, unwrapper, start in reversed(parts):
                yield writer.add(start)
                async for piece in pieces:
                    yield writer.add(unwrapper.feed(piece))
                unwrapper.finish()
            yield writer.trailer()

    async def _worth_searching(
        self, request: Request, selection: Selection, blobs: LazyFetch
    ) -> bool:
        if len(selection.blobs) > _SEARCH_BLOBS:
            return False
        found = await self.stored(selection.blobs)
        if not _would_bloat(request, selection, found):
            return False
        # The search needs them all on disk, twice, so their sizes must be known first.
        room = self._store.max_size // 8
        if len(found) < len(selection.blobs):
            await blobs.prefetch([], room)
            found = await self.stored(selection.blobs)
        return len(found) == len(selection.blobs) and sum(
            entry.size for entry in found.values()
        ) <= min(_SEARCH_BYTES, 2 * room)

    async def _search_deltas(
        self, request: Request, selection: Selection, blobs: LazyFetch, tags: bytes
    ) -> AsyncGenerator[bytes]:
        """Lends git the blobs, and the versions of the same files that the client has."""
        store, walker = self._store, self._walker
        async with store.workspace(self._repository) as work:
            await lend(store, walker.children, work, blobs.pack(), "reply")
            # Walked again, for the blobs' paths. Those left out by size are absent, and skipped.
            thin, env = b"thin-pack" in request.arguments, alternates(work.path)
            listing = await walker.walk(selection, thin, "--missing=allow-any", env=env)
            if bases := await self._clients_versions(listing):
                lent = stored_pack(store, self._repository, bases)
                await lend(store, walker.children, work, lent, "reply")
            # The origin's deltas come from a wider search, which is cheap among few files.
            search = ["--no-reuse-delta"]
            search += ["--window=50", _ONE_THREAD] if work.size <= _SMALL else ["--window=10"]
            pieces = walker.children.stream(
                walker.history.path, *_PACK, *search, stdin=listing + tags, env=env
            )
            async with aclosing(pieces):
                async for piece in pieces:
                    yield piece

    async def _clients_versions(self, listing: bytes) -> list[bytes]:
        """The blobs that the listing's edges have at the paths that it names."""
        edges = re.findall(rb"(?m)^-(\w+)$", listing)[:_MAX_EDGES]
        trees = []
        for edge in edges:
            with suppress(GitFailed):  # a treeless clone brought that commit
                trees.append(await self._walker.git("ls-tree", "-r", "-z", edge.decode()))

        def choose() -> list[bytes]:
            paths = {line.partition(b" ")[2] for line in listing.split(b"\n")}
            entries = (entry.partition(b"\t") for tree in trees for entry in tree.split(b"\0"))
            lines = {head for head, _, path in entries if path in paths and b" blob " in head}
            return [bytes.fromhex(head.split()[2].decode()) for head in lines]

        found = await self.stored(await in_bulk_thread(choose)) if edges else {}
        return [oid for oid, entry in found.items() if entry.size <= _MAX_BASE]


def _would_bloat(request: Request, selection: Selection, found: dict[bytes, Entry]) -> bool:
    """The origin would make deltas that the stored copies are not."""
    if selection.listing.startswith(b"-"):  # an edge: the client has older versions
        return True
    orphans = sum(1 for entry in found.values() if entry.base and entry.base not in found)
    missing = len(selection.blobs) - len(found)
    # Versions of one file that came in different packs are each stored whole.
    by_segment = Counter[int]()
    for entry in found.values():
        by_segment[entry.segment] += entry.length
    if found and sum(entry.size for entry in found.values()) <= _SMALL:
        return bool(orphans or missing) or len(by_segment) > 1
    if orphans > len(selection.blobs) // 10:
        return True
    strays = by_segment.total() - max(by_segment.values(), default=0)
    mixed = (
        strays > by_segment.total() // 8 or min(missing, len(found)) > len(selection.blobs) // 16
    )
    return mixed and b"deepen 1" not in request.arguments
