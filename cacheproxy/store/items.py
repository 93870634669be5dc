"""What takes room in the cache directory besides segments: histories, replies and scratch work."""

import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cacheproxy.errors import Dropped
from cacheproxy.store.entry import Repository


class Item:
    """A file or a directory that is evicted as a whole, and never while it is in use."""

    def __init__(self, repository: Repository, path: Path) -> None:
        self.repository = repository
        self.path = path
        self.size = 0
        self.used = time.time()
        self.users = 0
        self.gone = False

    def delete(self) -> None:
        shutil.rmtree(self.path, ignore_errors=True)
        with suppress(OSError):
            self.path.unlink()


class Items:
    """For any thread."""

    def __init__(self, sweep: Callable[[Item], object]) -> None:
        self.size = 0
        self._sweep = sweep
        self._lock = threading.Lock()
        self._all: set[Item] = set()
        self._leaving: set[Item] = set()

    def all(self) -> list[Item]:
        with self._lock:
            return list(self._all)

    def resize(self, item: Item, size: int) -> None:
        with self._lock:
            if not item.gone:
                self._all.add(item)
                self.size += size - item.size
                item.size = size

    def grow(self, item: Item, more: int) -> None:
        with self._lock:
            if not item.gone:
                self._all.add(item)
                self.size += more
                item.size += more

    @contextmanager
    def using(self, item: Item, *, counts_as_use: bool = True) -> Iterator[None]:
        with self._lock:
            if item.gone:
                raise Dropped
            self._all.add(item)
            item.users += 1
        try:
            yield
        finally:
            with self._lock:
                item.users -= 1
                item.used = time.time() if counts_as_use else item.used
                abandoned = item.gone and not item.users
            if abandoned:  # deleted while in use, so its users may have written to it since
                self._sweep(item)

    def retire(self, item: Item, *, even_if_used: bool = False) -> bool:
        """The caller then deletes it."""
        with self._lock:
            if item.gone or (item.users and not even_if_used):
                return False
            item.gone = True
            self._all.discard(item)
            self._leaving.add(item)
            return True

    def leaving(self) -> list[Item]:
        with self._lock:
            return list(self._leaving)

    def deleted(self, item: Item) -> None:
        """Only now is its room free."""
        with self._lock:
            if item in self._leaving:
                self._leaving.remove(item)
                self.size -= item.size
