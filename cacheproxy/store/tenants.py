"""What takes room in the cache directory besides segments: histories, replies and scratch work."""

import shutil
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from cacheproxy.errors import Dropped
from cacheproxy.store.entry import Repository


class Tenant:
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


class Tenants:
    """For any thread."""

    def __init__(self, sweep: Callable[[Tenant], object]) -> None:
        self.size = 0
        self._sweep = sweep
        self._lock = threading.Lock()
        self._all: set[Tenant] = set()
        self._leaving: set[Tenant] = set()

    def all(self) -> list[Tenant]:
        with self._lock:
            return list(self._all)

    def resize(self, tenant: Tenant, size: int) -> None:
        with self._lock:
            if not tenant.gone:
                self._all.add(tenant)
                self.size += size - tenant.size
                tenant.size = size

    @contextmanager
    def using(self, tenant: Tenant) -> Iterator[None]:
        with self._lock:
            if tenant.gone:
                raise Dropped
            self._all.add(tenant)
            tenant.users += 1
        try:
            yield
        finally:
            with self._lock:
                tenant.users -= 1
                tenant.used = time.time()
                abandoned = tenant.gone and not tenant.users
            if abandoned:  # deleted while in use, so its users may have written to it since
                self._sweep(tenant)

    def condemn(self, tenant: Tenant, *, even_if_used: bool = False) -> bool:
        """The caller then deletes it."""
        with self._lock:
            if tenant.gone or (tenant.users and not even_if_used):
                return False
            tenant.gone = True
            self._all.discard(tenant)
            self._leaving.add(tenant)
            return True

    def leaving(self) -> list[Tenant]:
        with self._lock:
            return list(self._leaving)

    def deleted(self, tenant: Tenant) -> None:
        """Only now is its room free."""
        with self._lock:
            if tenant in self._leaving:
                self._leaving.remove(tenant)
                self.size -= tenant.size
