"""The object store: what is in it, and how much of it there may be.

Invariants: one thread does all the writing. A segment enters the catalogue before the index and
leaves the index before the catalogue, so a crash leaves at worst a segment to index again.
"""

import asyncio
import re
import shutil
import sqlite3
import threading
import time
from collections.abc import AsyncIterator, Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from pathlib import Path
from typing import TypeVar

from cacheproxy import log
from cacheproxy.config import Settings
from cacheproxy.errors import Damaged, NotKept, ProtocolError
from cacheproxy.metrics import Metrics
from cacheproxy.store.directory import Directory
from cacheproxy.store.entry import Entry, Repository
from cacheproxy.store.git import Git, init_bare
from cacheproxy.store.history import History
from cacheproxy.store.index import Index, SegmentRow
from cacheproxy.store.pins import Pins
from cacheproxy.store.reader import Reader
from cacheproxy.store.scan import scan
from cacheproxy.store.segments import BLOCK, Segments
from cacheproxy.store.tenants import Tenant, Tenants

T = TypeVar("T")
_DISK_RETRY = 5.0
# Git exits with 128 whoever is at fault; only its words tell the disk from the pack.
_DISK_FAULT = re.compile(
    r"No space|quota exceeded|Read-only|Permission denied|File too large|Input/output"
    r"|unable to create|not a git repository|write error"
)
_MEMORY_FAULT = re.compile(r"over limit|[Oo]ut of memory")
_DAMAGE = (sqlite3.DatabaseError, Damaged)


class Store:
    def __init__(self, settings: Settings, metrics: Metrics) -> None:
        self.settings = settings
        self.max_size = settings.max_size
        self.max_segment = self.max_size // 2
        self.directory = Directory(settings.cache_dir)
        self.git = Git(self.directory.tmp, settings.max_inflated_size + 1)
        self.pins = Pins()
        self.tenants = Tenants()
        self.histories: dict[Repository, History] = {}
        self.grown: set[Repository] = set()  # since upkeep last looked
        self._metrics = metrics
        self._writer = ThreadPoolExecutor(1, "store")
        self._lock = threading.Lock()
        self._stored = self._reserved = self._last_id = 0
        self._faulty_until = 0.0
        self._recorded = time.time()
        self._unindexed: list[int] = []
        self._reconciled = False
        self._writer.submit(self._open).result()
        self._submit(self._load_histories)
        self._submit(self._reconcile, self.index.is_new or not self.directory.was_closed)
        metrics.store_max_bytes.set(self.max_size)
        metrics.store_bytes.set_function(lambda: self.size)
        metrics.store_objects.set_function(lambda: self.index.objects)
        metrics.histories_bytes.set_function(
            lambda: sum(h.size for h in list(self.histories.values()))
        )
        metrics.store_writable.set(1)

    @property
    def size(self) -> int:
        return self._stored + self._reserved + self.tenants.size

    def reader(self, repository: Repository) -> Reader:
        return Reader(repository, self.index, self.segments, self.pins, self._damaged)

    def holds(self, repository: Repository) -> bool:
        try:
            return self.index.holds(repository)
        except sqlite3.Error as error:
            self._damaged(self.index, str(error))
            return False

    def usage(self) -> dict[str, tuple[int, int]]:
        """Bytes and objects by repository URL. For any thread but the event loop's."""
        usage: dict[str, tuple[int, int]] = {}
        others = [(tenant.repository, tenant.size, 0) for tenant in self.tenants.all()]
        for repository, size, objects in self.index.usage() + others:
            known = usage.get(repository.url, (0, 0))
            usage[repository.url] = known[0] + size, known[1] + objects
        return usage

    async def reserve(self, size: int) -> None:
        """Makes room for bytes that are about to be written."""
        if time.monotonic() < self._faulty_until:
            raise NotKept("the disk is refusing writes")
        self.release(-size)
        try:
            if self.size > self.max_size and not await self.write(self.evict):
                raise NotKept("all the room is taken by packs in use")
        except BaseException:
            self.release(size)
            raise

    def release(self, size: int) -> None:
        with self._lock:
            self._reserved -= size

    async def grow(self, tenant: Tenant, size: int) -> None:
        await self.reserve(size)
        self.tenants.resize(tenant, tenant.size + size)
        self.release(size)

    async def discard(self, tenant: Tenant, damage: str | None = None) -> None:
        if self.tenants.condemn(tenant, even_if_used=True):
            if damage:
                self._note_damage(tenant.path.name, damage)
            await asyncio.shield(self.write(self._delete, tenant))

    @asynccontextmanager
    async def workspace(self, repository: Repository) -> AsyncIterator[Tenant]:
        """An empty bare repository, for the time being."""
        work = Tenant(repository, self.directory.scratch(".git"))
        try:
            with self.tenants.using(work):
                await self.write(init_bare, work.path, repository.object_format)
                yield work
        finally:
            await self.discard(work)

    async def add(
        self, repository: Repository, pack: Path, entries: list[Entry], reserved: int
    ) -> None:
        """Takes over the verified `pack`, and the room reserved for it."""

        def add() -> None:
            try:
                self.adopt(repository, pack, entries, time.time())
            finally:
                self.release(reserved)
            self.evict()

        await asyncio.shield(self.write(add))

    async def write(self, job: Callable[..., T], *args: object) -> T:
        """Runs `job` in the writer's thread. The methods below `close` belong there."""
        return await asyncio.wrap_future(self._writer.submit(self._guarded, job, *args))

    def disk_fault(self, cause: object) -> NotKept:
        self._faulty_until = time.monotonic() + _DISK_RETRY
        self._metrics.store_writable.set(0)
        self._metrics.errors.labels("disk").inc()
        log.event("disk_fault", error=str(cause))
        return NotKept("the disk is refusing writes")

    def local_fault(self, words: str) -> NotKept | None:
        """Why git failed, if it was not because of the pack that it was given."""
        if _DISK_FAULT.search(words):
            return self.disk_fault(words)
        if _MEMORY_FAULT.search(words):
            return NotKept("it needs too much memory to verify", lasting=True)
        return None

    def close(self) -> None:
        consistent = self._reconciled and not self._unindexed
        self._unindexed = []
        self._submit(self.record_uses)
        self._writer.submit(self.segments.close)
        self._writer.shutdown()
        self.index.close()
        self.directory.close(consistent=consistent)

    def adopt(self, repository: Repository, pack: Path, entries: list[Entry], used: float) -> None:
        self._last_id += 1
        row = SegmentRow(self._last_id, pack.stat().st_size, used)
        self.segments.adopt(row.id, pack, repository)
        try:
            self.index.add(repository, row, entries)
        except BaseException:
            self.segments.remove(row.id)
            raise
        self.grown.add(repository)
        self._metrics.store_writable.set(1)
        self._measure()

    def history(self, repository: Repository) -> History:
        history = self.histories.get(repository)
        if not history or history.gone:
            history = self.histories[repository] = History.create(
                self.directory.history, repository
            )
            self.tenants.resize(history, history.disk_usage())
        return history

    def remeasure(self, history: History) -> None:
        self.tenants.resize(history, history.disk_usage())
        self.evict()

    def _load_histories(self) -> None:
        for path in self.directory.history.iterdir():
            if history := History.load(path):
                self.histories[history.repository] = history
                self.tenants.resize(history, history.disk_usage())

    def _delete(self, tenant: Tenant) -> None:
        if self.histories.get(tenant.repository) is tenant:
            del self.histories[tenant.repository]
        tenant.delete()

    def remove(self, condemned: Sequence[int]) -> None:
        try:
            self.index.remove(condemned)
            for segment in condemned:
                self.segments.remove(segment)
        finally:
            self.pins.forget(condemned)
        self._measure()

    def purge(self, matches: Callable[[Repository], bool]) -> int:
        """Unlike eviction, this breaks the replies that are reading."""
        purged = 0
        doomed = [s for s in self._unindexed if matches(self.segments.repository(s))]
        self._unindexed = [segment for segment in self._unindexed if segment not in doomed]
        for repository, size, _ in self.index.usage():
            if matches(repository):
                purged += size
                doomed += (row.id for row in self.index.segments_of(repository, size + 1, -1))
        for tenant in self.tenants.all():
            if matches(tenant.repository) and self.tenants.condemn(tenant, even_if_used=True):
                purged += tenant.size
                self._delete(tenant)
        for segment in doomed:
            self.pins.condemn(segment, even_if_read=True)
        self.remove(doomed)
        return purged

    def record_uses(self) -> None:
        since, self._recorded = self._recorded, time.time()
        for history in self.histories.values():
            if history.used >= since:
                history.record_use()
        if used := self.pins.take_uses():
            self.index.touch(used)
            self._measure()

    def evict(self) -> bool:
        """Least recently used first, passing over what is being read. True if all now fits."""
        while self.size > self.max_size:
            self.record_uses()
            # A little more than needed, so that eviction runs in batches.
            excess = self.size - self.max_size + self.max_size // 50
            segments = self.index.least_recently_used(len(self.pins) + 200)
            # Tenants newer than the last of these wait for the next round.
            newest = segments[-1].used if len(segments) >= 200 else float("inf")
            tenants = [each for each in self.tenants.all() if each.used <= newest]
            candidates: list[SegmentRow | Tenant] = [*segments, *tenants]
            doomed, count, size = [], 0, 0
            for each in sorted(candidates, key=lambda each: each.used):
                if size + BLOCK * count >= excess:
                    break
                if isinstance(each, Tenant):
                    if not self.tenants.condemn(each):
                        continue
                    self._delete(each)
                elif self.pins.condemn(each.id):
                    doomed.append(each.id)
                else:
                    continue
                count, size = count + 1, size + each.size
            if not count:
                return False
            self.remove(doomed)
            self._metrics.evictions.inc(count)
            self._metrics.evicted_bytes.inc(size)
        return True

    def _measure(self) -> None:
        self._stored = self.segments.disk_usage() + self.index.disk_usage()
        self._metrics.store_segments.set(self.segments.count())

    def _submit(self, job: Callable[..., object], *args: object) -> None:
        try:
            self._writer.submit(self._guarded, job, *args)
        except RuntimeError:  # closing
            self._reconciled = False

    def _guarded(self, job: Callable[..., T], *args: object) -> T:
        try:
            return job(*args)
        except (OSError, sqlite3.OperationalError) as error:
            raise self.disk_fault(error) from error
        except sqlite3.DatabaseError as error:
            self._damaged(self.index, str(error))
            raise NotKept("the index is being rebuilt") from error

    def _damaged(self, what: int | Index, why: str) -> None:
        """Called from any thread."""
        if isinstance(what, Index):
            self._submit(self._replace_index, what, why)
        elif self.pins.condemn(what, even_if_read=True):
            self._submit(self._drop, what, why)

    def _drop(self, segment: int, why: str) -> None:
        before = self.index.objects
        self.remove([segment])
        if self.index.objects < before:  # else it was merely evicted
            self._note_damage(f"segment {segment}", why)

    def _note_damage(self, what: str, why: str) -> None:
        self._metrics.errors.labels("damaged").inc()
        log.event("damaged", what=what, error=why)

    def _open(self) -> None:
        self._open_segments()
        try:
            self.index = Index(self.directory.index)
        except sqlite3.DatabaseError as error:
            self._new_index(str(error))
        self._last_id = max(self.segments.last_id(), self.index.last_id())
        self._measure()

    def _open_segments(self) -> None:
        path = self.directory.segments
        try:
            self.segments = Segments(path)
            if not self.segments.last_id():
                self.directory.was_closed = False  # a lost catalogue leaves files and rows behind
        except _DAMAGE as error:
            self._new_catalogue(str(error))

    def _new_catalogue(self, why: str) -> None:
        """Without it nothing says which repository a segment belongs to."""
        self._note_damage("catalogue", why)
        shutil.rmtree(self.directory.segments)
        self.directory.segments.mkdir(mode=0o700)
        self.segments = Segments(self.directory.segments)
        self.directory.was_closed = False

    def _new_index(self, why: str) -> None:
        self._note_damage("index", why)
        for file in self.directory.index.iterdir():
            file.unlink()
        self.index = Index(self.directory.index)

    def _replace_index(self, damaged: Index, why: str) -> None:
        # Readers may still hold the old one; its connections close when they let go.
        if damaged is self.index:
            self._new_index(why)
            self._reconcile(True)

    def _reconcile(self, needed: bool) -> None:
        self._reconciled = False
        if needed:
            try:
                self.segments.repair()
                held = self.segments.ids()
            except _DAMAGE as error:
                self.segments.close()
                self._new_catalogue(str(error))
                held = set()
            indexed = self.index.segment_ids()
            self.remove(sorted(indexed - held))
            self._unindexed = sorted(held - indexed)
        self._reconciled = True
        self._index_next()

    def _index_next(self) -> None:
        """One segment a turn, so that fills are not kept waiting behind a rebuild."""
        if not self._unindexed:
            self.evict()
            return
        segment = self._unindexed.pop()
        pack, index = Path(self.segments.path(segment)), self.directory.scratch(".idx")
        try:
            repository = self.segments.repository(segment)
            if not self.git.succeeds(self.git.index_pack(pack, index, repository.object_format)):
                raise ProtocolError("git index-pack refuses it")
            entries = scan(pack, index, repository.object_format)
            stat = pack.stat()
            self.index.add(repository, SegmentRow(segment, stat.st_size, stat.st_mtime), entries)
        except (ProtocolError, Damaged) as error:
            self._note_damage(f"segment {segment}", str(error))
            self.segments.remove(segment)
        finally:
            index.unlink(missing_ok=True)
            self._submit(self._index_next)
        self._measure()
