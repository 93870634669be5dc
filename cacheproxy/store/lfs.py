"""The stored LFS objects: finding, reading and keeping them, through crashes and damage.

Invariant: an object enters only after its SHA-256 was right, and is found only under the URL of the
repository that it was downloaded for.
"""

import asyncio
import errno
import gc
import os
import shutil
import sqlite3
import threading
import time
from collections import Counter
from collections.abc import AsyncIterator, Callable, Collection, Iterator
from contextlib import ExitStack, asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass

from cachetools import TTLCache
from isal import isal_zlib

from cacheproxy.errors import Damaged, Dropped, NotKept, Uncached
from cacheproxy.metrics import Metrics
from cacheproxy.store.directory import Directory
from cacheproxy.store.disk import Disk
from cacheproxy.store.entry import Repository
from cacheproxy.store.files import crc_of, open_file
from cacheproxy.store.items import Item, Items
from cacheproxy.store.lfs_catalogue import LfsCatalogue, LfsRow, Stored, key_of
from cacheproxy.tasks import in_bulk_thread, in_thread_for, to_the_end

# An object up to this size is read and checked along with its look-up.
SMALL = 256 * 1024
# A larger one's CRC is not checked again for so many seconds, unless its file changes.
_CHECK_EVERY, _MAX_CHECKED = 60.0, 4096


def lfs_repository(url: str) -> Repository:
    return Repository(url, "lfs")


@dataclass(frozen=True)
class Opened:
    key: str
    stored: Stored
    fd: int
    modified: int
    content: bytes | None  # of a small one


class LfsObjects:
    """The catalogue is made with the first object, so a cache without LFS spends no room on it."""

    def __init__(self, directory: Directory, disk: Disk, metrics: Metrics) -> None:
        self.size = self.count = 0
        self.needs_repair = not directory.was_closed
        self._path, self._disk = directory.lfs, disk
        self._catalogue: LfsCatalogue | None = None
        self._has_dropped_one = False
        self._lock = threading.Lock()
        self._readers = Counter[str]()
        self._uses: dict[str, float] = {}
        self._checked: TTLCache[tuple[Stored, int], None] = TTLCache(_MAX_CHECKED, _CHECK_EVERY)
        with suppress(NotKept):
            disk.run_now(self._open_if_there)
        metrics.lfs_store_bytes.set_function(lambda: self.size)
        metrics.lfs_store_objects.set_function(lambda: self.count)

    async def holding(self, url: str, oids: Collection[str]) -> set[str]:
        """Those that are stored now. They count as used."""

        def find() -> set[str]:
            return {oid for oid in oids if self._find(key_of(url, oid))}

        return await in_thread_for(len(oids), find) if self._catalogue and oids else set()

    @asynccontextmanager
    async def open(self, url: str, oid: str) -> AsyncIterator[Opened | None]:
        """It is safe from eviction meanwhile. None if it is not here, or is damaged."""
        key = key_of(url, oid)
        with ExitStack() as stack:
            stack.enter_context(self._reading(key))
            if self._catalogue:
                yield await to_the_end(asyncio.to_thread(self._open_file, key, stack))
            else:
                yield None

    async def is_intact(self, opened: Opened) -> bool:
        """For one that is not small. Drops it if not."""
        if (opened.stored, opened.modified) in self._checked:
            return True
        if await in_bulk_thread(_has_its_crc, opened.stored):
            self._checked[opened.stored, opened.modified] = None
            return True
        with suppress(NotKept):
            await self._disk.run(self._drop, opened.key, opened.stored, "its CRC is wrong")
        return False

    async def adopt(self, file: Item, oid: str, crc: int, items: Items) -> None:
        """Moves in a verified file, with the room that it took."""

        def adopt() -> None:
            if file.gone:
                raise Dropped
            with self._changing():
                self._catalogue = self._catalogue or LfsCatalogue(self._path)
                self._catalogue.adopt(file.repository.url, oid, Stored(file.path, file.size, crc))
                items.resize(file, 0)
            self._disk.succeeded()

        await to_the_end(self._disk.run(adopt, of=[file]))

    def usage(self) -> list[tuple[str, int, int]]:
        """Each repository's URL, bytes and objects. For any thread but the event loop's."""
        with suppress(sqlite3.Error):  # the next change reports it
            return catalogue.usage() if (catalogue := self._catalogue) else []
        return []

    def _find(self, key: str) -> Stored | None:
        catalogue = self._catalogue
        try:
            stored = catalogue.find(key) if catalogue else None
        except sqlite3.OperationalError:
            return None
        except (sqlite3.DatabaseError, Damaged) as error:
            self._disk.submit(self._start_afresh, catalogue, str(error))
            return None
        if stored:
            with self._lock:
                self._uses[key] = time.time()
        return stored

    def _open_file(self, key: str, stack: ExitStack) -> Opened | None:
        if not (stored := self._find(key)):
            return None
        try:
            stat = os.fstat(fd := open_file(stack, stored.path))
            content = os.pread(fd, SMALL, 0) if stored.size <= SMALL else None
        except OSError as error:
            if error.errno not in (errno.ENOENT, errno.EACCES, errno.EIO):
                return None  # such as too many open files, which says nothing about this one
            why = str(error.strerror)
        else:
            if stat.st_size != stored.size:
                why = "its size has changed"
            elif content is not None and isal_zlib.crc32(content) != stored.crc:
                why = "its CRC is wrong"
            else:
                return Opened(key, stored, fd, stat.st_mtime_ns, content)
        self._disk.submit(self._drop, key, stored, why)
        return None

    @contextmanager
    def _reading(self, key: str) -> Iterator[None]:
        with self._lock:
            self._readers[key] += 1
        try:
            yield
        finally:
            with self._lock:
                self._readers[key] -= 1
                if not self._readers[key]:
                    del self._readers[key]

    # The rest is for the disk's thread.

    def least_recently_used(self, limit: int) -> list[LfsRow]:
        """Without those that are being read."""
        with self._lock:
            read = set(self._readers)
        with self._changing():
            rows = self._catalogue.least_recently_used(limit + len(read)) if self._catalogue else []
        return [row for row in rows if row.key not in read]

    def evict(self, keys: list[str]) -> None:
        if self._catalogue and keys:
            with self._changing():
                self._catalogue.remove(keys)

    def record_uses(self) -> None:
        with self._lock:
            uses, self._uses = self._uses, {}
        if self._catalogue and uses:
            with self._changing():
                self._catalogue.touch(uses)

    def purge(self, matches: Callable[[Repository], bool]) -> int:
        purged = 0
        with self._changing():
            for url, size, _ in self._catalogue.usage() if self._catalogue else ():
                if self._catalogue and matches(lfs_repository(url)):
                    self._catalogue.purge(url)
                    purged += size
        return purged

    def mend(self) -> None:
        """After a crash, and if the catalogue was deleted while open."""
        if self._catalogue and not self._catalogue.database.exists():
            self._start_afresh(self._catalogue, "it is gone")
        if self._has_dropped_one:
            self._has_dropped_one = False
            gc.collect()  # only that closes other threads' connections to a deleted catalogue
        if self._catalogue and self.needs_repair:
            with self._changing():
                self._catalogue.repair()
        self.needs_repair = False

    def close(self) -> None:
        if self._catalogue:
            self._catalogue.close()

    def _open_if_there(self) -> None:
        if self._path.exists():
            with self._changing():
                self._catalogue = LfsCatalogue(self._path)
            self.needs_repair |= not self.count  # a lost catalogue leaves its files behind

    def _drop(self, key: str, stored: Stored, why: str) -> None:
        with self._changing():
            # Unless it was merely evicted, or has been downloaded again since.
            if self._catalogue and self._catalogue.find(key) == stored:
                self._disk.note_damage(f"LFS object {key.partition(' ')[0]}", why)
                self._catalogue.remove([key])

    @contextmanager
    def _changing(self) -> Iterator[None]:
        """Keeps damage here from passing for damage to the index of Git objects."""
        try:
            yield
            if self._catalogue:
                self.size, self.count = self._catalogue.disk_usage(), self._catalogue.count()
        except sqlite3.OperationalError:
            raise  # the disk is at fault, not the catalogue
        except (sqlite3.DatabaseError, Damaged) as error:
            self._start_afresh(self._catalogue, str(error))
            raise NotKept(Uncached.DISK, "the LFS catalogue was damaged") from error

    def _start_afresh(self, damaged: LfsCatalogue | None, why: str) -> None:
        """Without the catalogue nothing says which repository a file belongs to."""
        if damaged is self._catalogue:
            self._disk.note_damage("LFS catalogue", why)
            self.close()
            self._has_dropped_one = True
            self._catalogue, self.size, self.count = None, 0, 0
            shutil.rmtree(self._path, ignore_errors=True)


def _has_its_crc(stored: Stored) -> bool:
    """By a descriptor of its own, since this can outlast a cancelled request."""
    try:
        with open(stored.path, "rb", buffering=0) as file:
            return crc_of(file.fileno(), 0, stored.size) == stored.crc
    except OSError as error:
        return error.errno != errno.EIO  # any other says nothing about the bytes that are sent
