"""The threads that change the store, and what they make of a disk that refuses."""

import asyncio
import re
import sqlite3
import time
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager
from typing import TypeVar

from cacheproxy import log
from cacheproxy.errors import CacheproxyError, Dropped, NotKept, OverLimit, Uncached
from cacheproxy.metrics import Metrics
from cacheproxy.store.items import Item
from cacheproxy.tasks import in_bulk_thread

T = TypeVar("T")
_RETRY = 5.0
# Git exits with 128 whoever is at fault; only its words tell the disk from the pack.
_DISK_FAULT = re.compile(
    r"No space|quota exceeded|Read-only|Permission denied|not permitted|File too large"
    r"|Input/output|nable to create|not a git repository|write error"
)


class Disk:
    def __init__(self, metrics: Metrics) -> None:
        self.refusing_until = 0.0
        self.on_corruption: Callable[[str], None] = lambda _: None
        self._metrics = metrics
        self._thread = ThreadPoolExecutor(1, "store")
        self._files_thread = ThreadPoolExecutor(1, "store-files")
        self.succeeded()

    @property
    def refusing(self) -> bool:
        return time.monotonic() < self.refusing_until

    async def run(self, job: Callable[..., T], *args: object, of: Sequence[Item] = ()) -> T:
        """`of` are the items whose files the job needs, which a purge may take away first."""
        return await asyncio.wrap_future(self._thread.submit(self._guarded, job, *args, of=of))

    async def run_on_files(
        self, job: Callable[..., T], *args: object, of: Sequence[Item] = ()
    ) -> T:
        """For a short job that touches no database, and so need not wait for a long one."""
        future = self._files_thread.submit(self._guarded, job, *args, of=of)
        return await asyncio.wrap_future(future)

    async def run_aside(self, job: Callable[..., T], *args: object) -> T:
        """For a long job that only reads the index."""
        return await in_bulk_thread(self._guarded, job, *args)

    def run_now(self, job: Callable[[], T]) -> T:
        return self._thread.submit(job).result()

    def submit(self, job: Callable[..., object], *args: object) -> bool:
        """From any thread. False once the store is closing."""
        try:
            self._thread.submit(self._guarded, job, *args)
        except RuntimeError:
            return False
        return True

    def close(self) -> None:
        self._files_thread.shutdown()
        self._thread.shutdown()

    def succeeded(self) -> None:
        self._metrics.store_writable.set(1)

    def disk_fault(self, cause: object) -> NotKept:
        self.refusing_until = max(self.refusing_until, time.monotonic() + _RETRY)
        self._metrics.store_writable.set(0)
        self._metrics.errors.labels("disk").inc()
        log.error("disk_fault", error=str(cause))
        return NotKept(Uncached.DISK, "the disk is refusing writes")

    @contextmanager
    def blaming_disk(self, *items: Item) -> Iterator[None]:
        """For work on their files, which a purge or an eviction may take away meanwhile."""
        try:
            yield
        except OSError as error:
            _raise_if_gone(items)
            raise self.disk_fault(error) from error

    def local_fault(self, words: str, *items: Item) -> CacheproxyError | None:
        """Why git failed, unless it found the pack malformed. Raises if an item is gone."""
        _raise_if_gone(items)
        if _DISK_FAULT.search(words):
            return self.disk_fault(words)
        if "over limit" in words:
            return OverLimit("the upstream's pack inflates to more than max_inflated_size")
        if "ut of memory" in words:
            return NotKept(Uncached.TOO_LARGE, "it needs too much memory to verify", lasting=True)
        return None

    def note_damage(self, what: str, why: str) -> None:
        self._metrics.errors.labels("damaged").inc()
        log.error("damaged", what=what, error=why)

    def _guarded(self, job: Callable[..., T], *args: object, of: Sequence[Item] = ()) -> T:
        try:
            with self.blaming_disk(*of):
                return job(*args)
        except sqlite3.OperationalError as error:
            raise self.disk_fault(error) from error
        except sqlite3.DatabaseError as error:
            self.on_corruption(str(error))
            raise NotKept(Uncached.DISK, "the index is being rebuilt") from error


def _raise_if_gone(items: Sequence[Item]) -> None:
    if any(item.gone for item in items):
        raise Dropped
