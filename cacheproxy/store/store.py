"""The store: segments, histories and replies, and how much of them there may be."""

import asyncio
import os
import threading
import time
from collections.abc import AsyncIterator, Callable, Sequence
from contextlib import asynccontextmanager
from pathlib import Path

from cacheproxy import log
from cacheproxy.config import Settings
from cacheproxy.errors import CacheproxyError, NotKept, Uncached
from cacheproxy.metrics import Metrics
from cacheproxy.store.bare import History
from cacheproxy.store.catalogue import Catalogue
from cacheproxy.store.directory import Directory
from cacheproxy.store.disk import Disk
from cacheproxy.store.entry import Entry, Repository
from cacheproxy.store.git import Git, init_bare
from cacheproxy.store.index import SegmentRow
from cacheproxy.store.items import Item, Items
from cacheproxy.store.pins import Pins
from cacheproxy.store.reader import ObjectReader
from cacheproxy.store.segments import BLOCK
from cacheproxy.tasks import in_bulk_thread, to_the_end

# An eviction can be queued behind a long write. After this many seconds nobody waits for it,
# unless the directory is over its limit by more than this share.
_EVICTION_WAIT, _OVERDRAFT = 0.25, 0.05
# Looking up more ids than this can take long.
MANY = 5000


class Store:
    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self.settings = settings
        self.max_size = settings.max_size
        self.max_segment = self.max_size // 2
        self.directory = Directory(settings.cache_dir)
        self.git = Git(self.directory.tmp, settings.max_inflated_size + 1)
        self.pins, self.disk = Pins(), Disk(metrics)
        self.items = Items(lambda item: self.disk.submit(self._delete, item))
        self.catalogue = Catalogue(self.directory, self.git, self.pins, self.disk, metrics)
        self.histories: dict[Repository, History] = {}
        self._metrics = metrics
        self._lock = threading.Lock()
        self._reserved = 0
        self._evicting: tuple[float, asyncio.Task[bool]] | None = None
        self._undeleted: list[Item] = []
        self._recorded = time.time()
        self._histories_loaded = threading.Event()
        self.disk.submit(self._load_histories)
        self.catalogue.when_whole = self.evict
        self.catalogue.start()
        metrics.store_max_bytes.set(self.max_size)
        metrics.store_bytes.set_function(lambda: self.size)
        metrics.histories_bytes.set_function(
            lambda: sum(h.size for h in list(self.histories.values()))
        )

    @property
    def size(self) -> int:
        return self.catalogue.size + self._reserved + self.items.size

    def reader(self, repository: Repository) -> ObjectReader:
        return self.catalogue.reader(repository)

    async def find(self, repository: Repository, oids: list[bytes]) -> dict[bytes, Entry]:
        """Those that are stored now. Only a `reader` keeps them from being evicted."""
        with self.reader(repository) as reader:
            if len(oids) > MANY:
                return await in_bulk_thread(reader.find, oids)
            return await asyncio.to_thread(reader.find, oids)

    def note_not_kept(self, repository: Repository, why: CacheproxyError) -> None:
        self._metrics.not_cached[why.uncached].inc()
        log.event("not_kept", repository=repository.url, reason=why.uncached, why=str(why))

    def usage(self) -> dict[str, tuple[int, int]]:
        """Bytes and objects by repository URL. For any thread but the event loop's."""
        usage: dict[str, tuple[int, int]] = {}
        others = [(item.repository, item.size, 0) for item in self.items.all()]
        for repository, size, objects in self.catalogue.index.usage() + others:
            known = usage.get(repository.url, (0, 0))
            usage[repository.url] = known[0] + size, known[1] + objects
        return usage

    async def reserve(self, size: int) -> None:
        """Makes room for bytes that are about to be written."""
        if self.disk.refusing:
            raise NotKept(Uncached.DISK, "the disk is refusing writes")
        self.release(-size)
        try:
            if not await self._make_room():
                raise NotKept(Uncached.NO_ROOM, "all the room is taken by packs in use")
        except BaseException:
            self.release(size)
            raise

    async def _make_room(self) -> bool:
        while self.size > self.max_size:
            if not self._evicting or self._evicting[1].done():
                task = asyncio.create_task(self.disk.run(self.evict))
                task.add_done_callback(lambda done: done.cancelled() or done.exception())
                self._evicting = time.monotonic() + _EVICTION_WAIT, task
            deadline, task = self._evicting
            await asyncio.wait([task], timeout=max(0, deadline - time.monotonic()))
            if not task.done() and self.size <= self.max_size * (1 + _OVERDRAFT):
                break
            if not await asyncio.shield(task):
                return False
        return True

    def release(self, size: int) -> None:
        with self._lock:
            self._reserved -= size

    async def grow(self, item: Item, size: int) -> None:
        await self.reserve(size)
        self.items.resize(item, item.size + size)
        self.release(size)

    async def discard(self, item: Item, damage: str | None = None) -> None:
        if self.items.retire(item, even_if_used=True):
            if damage:
                self.disk.note_damage(item.path.name, damage)
            await asyncio.shield(self.disk.run_on_files(self._delete, item))

    @asynccontextmanager
    async def workspace(self, repository: Repository) -> AsyncIterator[Item]:
        """An empty bare repository, for the time being."""
        work = Item(repository, self.directory.scratch(".git"))
        try:
            with self.items.using(work):
                await self.disk.run_on_files(
                    init_bare, work.path, repository.object_format, of=[work]
                )
                yield work
        finally:
            await self.discard(work)

    async def add(
        self,
        repository: Repository,
        pack: Path,
        entries: list[Entry],
        reserved: int,
        of: Sequence[Item] = (),
    ) -> None:
        """Takes over the verified `pack`, and the room reserved for it."""

        def add() -> None:
            try:
                self.catalogue.adopt(repository, pack, entries, time.time())
            finally:
                self.release(reserved)
            self.evict()

        # Or the caller's clean-up would delete the pack under the job.
        await to_the_end(self.disk.run(add, of=of))

    async def history(self, repository: Repository) -> History:
        """An empty one if need be."""
        return await self.disk.run_on_files(self._history, repository)

    async def remeasure(self, history: History) -> None:
        """Counts its size anew after a change, and makes room for it."""
        self.items.resize(history, await self.disk.run_on_files(history.disk_usage))
        await self._make_room()

    async def purge(self, matches: Callable[[Repository], bool]) -> int:
        """Returns the bytes removed. Unlike eviction, this breaks the replies that are reading."""
        return await self.disk.run(self._purge, matches)

    def close(self) -> None:
        self.disk.submit(self.record_uses)
        whole = self.disk.run_now(self.catalogue.close)
        self.disk.close()
        self.catalogue.index.close()
        self.directory.close(consistent=whole)

    # The rest is for the writer's threads.

    def _purge(self, matches: Callable[[Repository], bool]) -> int:
        # All are marked before any is deleted: work that loses its files asks the history why.
        items = (item for item in self.items.all() if matches(item.repository))
        doomed = [item for item in items if self.items.retire(item, even_if_used=True)]
        for item in doomed:
            self._delete(item)
        return sum(item.size for item in doomed) + self.catalogue.purge(matches)

    def delete_file(self, repository: Repository, path: Path) -> None:
        self._delete(Item(repository, path))

    def _history(self, repository: Repository) -> History:
        self._histories_loaded.wait()
        history = self.histories.get(repository)
        if not history or history.gone:
            history = History.create(self.directory.history, repository)
            with self._lock:
                self.histories[repository] = history
            self.items.resize(history, history.disk_usage())
        return history

    def mend(self) -> None:
        """Puts back what was deleted under the running server, and retries failed removals."""
        again, self._undeleted = self._undeleted, []
        for item in again:
            self._delete(item)
        self.git.prepare()
        for item in self.items.all():
            if not item.users and not item.path.exists() and self.items.retire(item):
                self._delete(item)
        self.catalogue.mend()

    def _load_histories(self) -> None:
        try:
            for path in self.directory.history.iterdir():
                if history := History.load(path):
                    self.histories[history.repository] = history
                    self.items.resize(history, history.disk_usage())
        finally:
            self._histories_loaded.set()

    def _delete(self, item: Item) -> None:
        with self._lock:
            if self.histories.get(item.repository) is item:
                del self.histories[item.repository]
        item.delete()
        self.items.deleted(item)
        if os.path.lexists(item.path):  # a read-only disk refuses this too
            self._undeleted.append(item)

    def record_uses(self) -> None:
        since, self._recorded = self._recorded, time.time()
        for history in list(self.histories.values()):
            if history.used >= since:
                history.record_use()
        if used := self.pins.take_uses():
            self.catalogue.index.touch(used)
            self.catalogue.measure()

    def evict(self) -> bool:
        """Least recently used first, passing over what is being read. True if all now fits."""
        for item in self.items.leaving():
            self._delete(item)
        while self.size > self.max_size:
            self.record_uses()
            # A little more than needed, so that eviction runs in batches.
            excess = self.size - self.max_size + self.max_size // 50
            segments = self.catalogue.index.least_recently_used(len(self.pins) + 200)
            # Items newer than the last of these wait for the next round.
            newest = segments[-1].used if len(segments) >= 200 else float("inf")
            items = [each for each in self.items.all() if each.used <= newest]
            candidates: list[SegmentRow | Item] = [*segments, *items]
            doomed, count, size = [], 0, 0
            for each in sorted(candidates, key=lambda each: each.used):
                if size + BLOCK * count >= excess:
                    break
                if isinstance(each, Item):
                    if not self.items.retire(each):
                        continue
                    self._delete(each)
                elif self.pins.retire(each.id):
                    doomed.append(each.id)
                else:
                    continue
                count, size = count + 1, size + each.size
            if not count:
                return False
            self.catalogue.remove(doomed)
            self._metrics.evictions.inc(count)
            self._metrics.evicted_bytes.inc(size)
        return True
