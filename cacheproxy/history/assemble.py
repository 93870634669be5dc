"""Makes one pack of a selection: git packs the history, and the blobs come from the store."""

import itertools
import re
from collections import Counter
from collections.abc import AsyncGenerator
from contextlib import aclosing

import aiofiles

from cacheproxy.fetch.fills import Fills
from cacheproxy.fetch.lazy import LazyFetch, Tally
from cacheproxy.history.selection import Selection, Walker
from cacheproxy.protocol import pack
from cacheproxy.protocol.request import Request, lazy_fetch
from cacheproxy.store.entry import Entry
from cacheproxy.store.store import Store
from cacheproxy.store.tenants import Tenant
from cacheproxy.upstream.origins import Route

_PACK = ("pack-objects", "--stdout", "--quiet", "--delta-base-offset")
# A search for new deltas is worth its time only up to these.
_SEARCH_BLOBS, _SEARCH_BYTES = 20_000, 256 * 1024**2
_MAX_PAIRS = 64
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
        history = self._walker.children.stream(
            self._walker.history.path, *_PACK, stdin=selection.listing + tags
        )
        blobs = self._blobs(selection.blobs, self.tally)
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

    def _blobs(self, oids: list[bytes], tally: Tally) -> LazyFetch:
        request = lazy_fetch(oids, self._repository.object_format)
        return LazyFetch(self._store, self._fills, self._route, self._repository, request, tally)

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
        """Lends git the blobs, and the older versions that the client has."""
        walker = self._walker
        async with self._store.workspace(self._repository) as work:
            await self._lend(work, blobs.pack())
            if older := await self._older_versions(selection):
                await self._lend(work, self._blobs(older, Tally()).hits())
            env = {"GIT_ALTERNATE_OBJECT_DIRECTORIES": _quoted(f"{work.path}/objects")}
            # Walked again, for the blobs' paths. Those left out by size are absent, and skipped.
            thin = b"thin-pack" in request.arguments
            listing = await walker.walk(selection, thin, "--missing=allow-any", env=env)
            pieces = walker.children.stream(
                walker.history.path, *_PACK, "--no-reuse-delta", stdin=listing + tags, env=env
            )
            async with aclosing(pieces):
                async for piece in pieces:
                    yield piece

    async def _lend(self, work: Tenant, pieces: AsyncGenerator[bytes]) -> None:
        file = work.path / "objects" / "pack" / f"pack-{work.size}.pack"
        try:
            async with aclosing(pieces), aiofiles.open(file, "xb") as out:
                async for piece in pieces:
                    await self._store.grow(work, len(piece))
                    await out.write(piece)
        except OSError as error:
            raise self._store.writer.disk_fault(error) from error
        await self._walker.children.run(work.path, "index-pack", str(file))

    async def _older_versions(self, selection: Selection) -> list[bytes]:
        edges = re.findall(rb"^-(\w+)$", selection.listing, re.MULTILINE)[:_MAX_PAIRS]
        wanted = set(selection.revisions)
        tips = [
            oid for oid in re.findall(rb"^\w+$", selection.listing, re.MULTILINE) if oid in wanted
        ]
        pairs = itertools.islice(itertools.product(tips, edges), _MAX_PAIRS)
        lines = b"".join(b"%b %b\n" % pair for pair in pairs)
        if not lines:
            return []
        changes = await self._walker.git("diff-tree", "--stdin", "-r", "--no-renames", stdin=lines)
        new = set(selection.blobs)
        older = {
            bytes.fromhex(old.decode())
            for old, now in re.findall(rb"^:\d+ \d+ (\w+) (\w+) M", changes, re.MULTILINE)
            if bytes.fromhex(now.decode()) in new
        }
        found = await self.stored(list(older - new))
        return [oid for oid, entry in found.items() if entry.size <= _MAX_BASE]


def _quoted(path: str) -> str:
    """Git splits the list of alternates at colons."""
    return '"' + path.replace("\\", "\\\\").replace('"', '\\"') + '"'


def _would_bloat(request: Request, selection: Selection, found: dict[bytes, Entry]) -> bool:
    """The origin would make deltas that the stored copies are not."""
    if selection.listing.startswith(b"-"):  # an edge: the client has older versions
        return True
    orphans = sum(1 for entry in found.values() if entry.base and entry.base not in found)
    if orphans > len(selection.blobs) // 10:
        return True
    # Versions of one file that came in different packs are each stored whole.
    by_segment = Counter[int]()
    for entry in found.values():
        by_segment[entry.segment] += entry.length
    strays = by_segment.total() - max(by_segment.values(), default=0)
    return b"deepen 1" not in request.arguments and strays > by_segment.total() // 8
