"""The histories of all repositories: opening them, what not to try again, and upkeep."""

import asyncio
from collections.abc import AsyncIterator, Callable, Hashable
from contextlib import asynccontextmanager, suppress

from cachetools import TTLCache

from cacheproxy.clone.downloads import Turn, Turns
from cacheproxy.clone.pull import Puller, read_held
from cacheproxy.clone.scope import BLOBLESS, EVERY_BLOB, Scope
from cacheproxy.clone.selection import Walker, hex_lines
from cacheproxy.errors import Busy, CacheproxyError, IsHistory, NotKept
from cacheproxy.fetch.misses import Misses
from cacheproxy.store.children import Children
from cacheproxy.store.entry import Repository
from cacheproxy.store.store import Store
from cacheproxy.tasks import Tasks
from cacheproxy.upstream.origins import Route

_DECLINE_FOR = 3600.0
_MAX_DECLINED = 4096
_MAX_BACKGROUND = 8
_MAX_RECALL = 256
REPACK_AT = 12
# Kinds of work that can be declined, besides those of clients' requests.
WHOLE_HISTORY, BLOBS_BY_ID = "whole history", "blobs by id"


class Histories:
    def __init__(self, store: Store, children: Children, background: Tasks) -> None:
        self.store, self._children, self._background = store, children, background
        self.turns = Turns()
        self._declined: TTLCache[Hashable, NotKept] = TTLCache(_MAX_DECLINED, _DECLINE_FOR)
        self.on_growth: Callable[[Repository], None] = lambda _: None
        self._pending: set[Hashable] = set()

    @asynccontextmanager
    async def open(self, repository: Repository) -> AsyncIterator[Walker]:
        """An empty one if need be. It is safe from eviction meanwhile."""
        history = self.store.histories.get(repository)
        if history and not history.gone and not history.packs.is_dir():
            await self.store.discard(history, damage="its directory is gone")
        if not history or history.gone:
            history = await self.store.history(repository)
        with self.store.items.using(history):
            yield Walker(self._children, history)

    @property
    def pending(self) -> int:
        return len(self._pending)

    def holds(self, repository: Repository) -> bool:
        history = self.store.histories.get(repository)
        return bool(history and not history.gone)

    @asynccontextmanager
    async def turn(self, repository: Repository, *, shallow: bool) -> AsyncIterator[Turn]:
        """For background work, which waits as long as it takes."""
        await self.turns.wait(repository, shallow=shallow, for_client=False)
        if not (turn := self.turns.take_now(repository, shallow=shallow)):
            raise Busy("waited too long for this repository's history")
        try:
            yield turn
        finally:
            turn.end()

    def decline(self, repository: Repository, kind: Hashable, why: NotKept) -> None:
        """For a while this kind of work is not tried: it could evict half the cache in vain."""
        self._declined[repository, kind] = NotKept(why.uncached, str(why))

    def declined(self, repository: Repository, kind: Hashable) -> NotKept | None:
        return self._declined.get((repository, kind))

    async def recall(self, repository: Repository, missing: list[bytes]) -> bool:
        """For a lazy fetch: true if clones have brought any of its misses since it looked."""
        waited = await self.turns.intake_done(repository, for_blobs=True)
        if len(missing) > _MAX_RECALL or not self.holds(repository):
            return waited
        types: dict[bytes, bytes] = {}
        with suppress(CacheproxyError):  # upstream has them too
            async with self.open(repository) as walker:
                types = await walker.types(missing)
                if types and set(types.values()) == {b"tree"}:
                    pieces = self._children.stream(
                        walker.history.path,
                        *("pack-objects", "--revs", "--stdout", "--quiet", "--delta-base-offset"),
                        "--filter=blob:none",
                        stdin=hex_lines(types),
                        lane="lookup",
                    )
                    await Misses(self.store, repository, []).receive(pieces)
                    return True
        if b"commit" in types.values():
            raise IsHistory
        return waited

    def pull_later(self, repository: Repository, route: Route, wants: list[bytes]) -> None:
        async def pull() -> None:
            try:
                async with (
                    self.turn(repository, shallow=False) as turn,
                    self.open(repository) as walker,
                ):
                    held = await read_held(walker.history, BLOBLESS)
                    await Puller(self.store, walker, route, turn).whole(wants, BLOBLESS, held)
                    self.grown(walker, BLOBLESS)
            except NotKept as why:
                self.store.note_not_kept(repository, why)
                if why.lasting:
                    self.decline(repository, WHOLE_HISTORY, why)
            finally:
                self._pending.discard(repository)

        if repository not in self._pending and len(self._pending) < _MAX_BACKGROUND:
            self._pending.add(repository)
            self._background.spawn(pull())

    def grown(self, walker: Walker, scope: Scope) -> None:
        self._repack_later(walker)
        # Only a partial clone with its history goes on to walk it blob by blob.
        if scope.trees and scope.blob_limit < EVERY_BLOB and not scope.cut:
            self.on_growth(walker.history.repository)

    def _repack_later(self, walker: Walker) -> None:
        """Each pull adds a pack. Git's readers cope with packs being merged under them."""
        history = walker.history

        async def repack() -> None:
            try:
                with self.store.items.using(history):
                    sizes = sorted(await asyncio.to_thread(history.pack_sizes))
                    if len(sizes) >= REPACK_AT:
                        await self.store.grow(history, sum(sizes[:-1]))
                        try:
                            merge = ("repack", "-d", "-n", "--quiet", "--geometric=2")
                            await walker.git(*merge, lane="background")
                        finally:
                            await self.store.disk.run_on_files(
                                history.clear_after_repack, of=[history]
                            )
                            await self.store.remeasure(history)
            finally:
                self._pending.discard(history)

        if history not in self._pending and len(self._pending) < 2 * _MAX_BACKGROUND:
            self._pending.add(history)
            self._background.spawn(repack())
