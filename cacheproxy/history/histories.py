"""The histories of all repositories: opening them, taking turns to extend them, and upkeep."""

import asyncio
import time
from collections import OrderedDict
from collections.abc import AsyncIterator, Callable, Hashable, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from weakref import WeakValueDictionary

from cacheproxy import log
from cacheproxy.errors import Busy, CacheproxyError, IsHistory, NotKept
from cacheproxy.fetch.parents import Gathering
from cacheproxy.history.pull import Puller
from cacheproxy.history.selection import Walker, hex_lines
from cacheproxy.history.shape import EVERY_BLOB, Shape
from cacheproxy.recent import remember
from cacheproxy.store.children import Children
from cacheproxy.store.entry import Repository
from cacheproxy.store.store import Store
from cacheproxy.tasks import Tasks
from cacheproxy.upstream.origins import Route

_TURN_WAIT = 600.0
_INTAKE_WAIT = 10.0
_DECLINE_FOR = 3600.0
_MAX_DECLINED = 4096
_MAX_BACKGROUND = 8
_MAX_RECALL = 256
REPACK_AT = 12


class Histories:
    def __init__(self, store: Store, children: Children, chores: Tasks) -> None:
        self.store, self._children, self._chores = store, children, chores
        self._locks: WeakValueDictionary[Hashable, asyncio.Lock] = WeakValueDictionary()
        self._intakes: dict[asyncio.Event, Repository] = {}
        self._declined: OrderedDict[Hashable, float] = OrderedDict()
        self.on_growth: Callable[[Repository], None] = lambda _: None
        self._background: set[Hashable] = set()

    @asynccontextmanager
    async def open(self, repository: Repository) -> AsyncIterator[Walker]:
        """An empty one if need be. It is safe from eviction meanwhile."""
        history = self.store.histories.get(repository)
        if history and not history.gone and not history.packs.is_dir():
            await self.store.discard(history, damage="its directory is gone")
        if not history or history.gone:
            history = await self.store.history(repository)
        with self.store.tenants.using(history):
            yield Walker(self._children, history)

    @property
    def pending(self) -> int:
        return len(self._background)

    def holds(self, repository: Repository) -> bool:
        history = self.store.histories.get(repository)
        return bool(history and not history.gone)

    def turn_taken(self, repository: Repository, *, shallow: bool) -> bool:
        return (repository, shallow) in self._locks and self._locks[repository, shallow].locked()

    async def take_turn(self, repository: Repository, *, shallow: bool) -> ExitStack:
        """One download at a time, so that none repeats another. Shallow ones queue apart."""
        lock = self._locks.setdefault((repository, shallow), asyncio.Lock())
        try:
            async with asyncio.timeout(_TURN_WAIT):
                await lock.acquire()
        except TimeoutError:
            raise Busy("waited too long for this repository's history") from None
        turn = ExitStack()
        turn.callback(lock.release)
        return turn

    @asynccontextmanager
    async def turn(self, repository: Repository, *, shallow: bool) -> AsyncIterator[None]:
        with await self.take_turn(repository, shallow=shallow):
            yield

    def decline(self, repository: Repository, shape: Shape, why: NotKept) -> None:
        """For a while such requests pass through, without first evicting half the cache."""
        log.event("not_kept", repository=repository.url, why=str(why))
        remember(
            self._declined, (repository, shape), time.monotonic() + _DECLINE_FOR, _MAX_DECLINED
        )

    def declined(self, repository: Repository, shape: Shape) -> bool:
        return self._declined.get((repository, shape), 0.0) > time.monotonic()

    @contextmanager
    def taking_in(self, repository: Repository) -> Iterator[None]:
        done = asyncio.Event()
        self._intakes[done] = repository
        try:
            yield
        finally:
            del self._intakes[done]
            done.set()

    async def intake_done(self, repository: Repository) -> bool:
        """Waits a little for blobs that a clone has brought and git is still verifying."""
        waits = [done for done, each in self._intakes.items() if each == repository]
        with suppress(TimeoutError):
            async with asyncio.timeout(_INTAKE_WAIT):
                for done in waits:
                    await done.wait()
        return bool(waits)

    async def recall(self, repository: Repository, missing: list[bytes]) -> bool:
        """For a lazy fetch: true if clones have brought any of its misses since it looked."""
        waited = await self.intake_done(repository)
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
                    await Gathering(self.store, repository, []).receive(pieces)
                    return True
        if b"commit" in types.values():
            raise IsHistory
        return waited

    def pull_later(
        self, repository: Repository, route: Route, wants: list[bytes], shape: Shape
    ) -> None:
        async def pull() -> None:
            try:
                async with self.turn(repository, shallow=False), self.open(repository) as walker:
                    await Puller(self.store, walker, route).whole(wants, shape)
                    self.grown(walker, shape)
            except NotKept as why:
                if why.lasting:
                    self.decline(repository, shape, why)
            finally:
                self._background.discard(repository)

        if repository not in self._background and len(self._background) < _MAX_BACKGROUND:
            self._background.add(repository)
            self._chores.spawn(pull())

    def grown(self, walker: Walker, shape: Shape) -> None:
        self._repack_later(walker)
        # Only a partial clone with its history goes on to walk it blob by blob.
        if shape.trees and shape.blob_limit < EVERY_BLOB and not shape.cut:
            self.on_growth(walker.history.repository)

    def _repack_later(self, walker: Walker) -> None:
        """Each pull adds a pack. Git's readers cope with packs being merged under them."""
        history = walker.history

        async def repack() -> None:
            try:
                with self.store.tenants.using(history):
                    sizes = sorted(await asyncio.to_thread(history.pack_sizes))
                    if len(sizes) >= REPACK_AT:
                        await self.store.grow(history, sum(sizes[:-1]))
                        try:
                            merge = ("repack", "-d", "-n", "--quiet", "--geometric=2")
                            await walker.git(*merge, lane="background")
                        finally:
                            self.store.writer.submit(history.clear_after_repack)
                            await self.store.remeasure(history)
            finally:
                self._background.discard(history)

        if history not in self._background and len(self._background) < 2 * _MAX_BACKGROUND:
            self._background.add(history)
            self._chores.spawn(repack())
