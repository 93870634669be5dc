"""Segment files, held by diskcache. Its catalogue is what the index is rebuilt from."""

import os
from pathlib import Path
from typing import Any

import diskcache
from diskcache.core import MODE_BINARY

from cacheproxy.errors import Damaged
from cacheproxy.store.entry import Repository
from cacheproxy.store.files import BLOCK

# For diskcache. Its own limit is soft and knows nothing of running replies: the store evicts.
OPTIONS = {
    "timeout": 10,
    "cull_limit": 0,
    "sqlite_wal_autocheckpoint": 16,
    "sqlite_journal_size_limit": 0,
    "sqlite_mmap_size": 0,
    "sqlite_cache_size": 256,
}


def _file_name(segment: int) -> str:
    return f"{segment // 1000}/{segment}.pack"


class _PackDisk(diskcache.Disk):  # type: ignore[misc]
    """Keys are numbers and values are files moved into place. Nothing is ever unpickled."""

    def put(self, key: Any) -> tuple[int, bool]:
        return int(key), True

    def get(self, key: Any, raw: bool) -> int:
        if not raw or not isinstance(key, int):
            raise Damaged("the segment catalogue holds a foreign key")
        return key

    def store(self, value: Any, read: bool, key: Any = None) -> tuple[int, int, str, None]:
        target = Path(self._directory, _file_name(key))
        target.parent.mkdir(exist_ok=True)
        os.replace(value, target)
        return target.stat().st_size, MODE_BINARY, _file_name(key), None

    def fetch(self, mode: int, filename: str, value: Any, read: bool) -> str:
        if mode != MODE_BINARY:
            raise Damaged("the segment catalogue holds a foreign value")
        return filename


class Segments:
    """`path` is for any thread; the rest is for the disk's thread."""

    def __init__(self, directory: Path) -> None:
        self._directory = str(directory)
        self._cache = diskcache.Cache(
            self._directory, disk=_PackDisk, eviction_policy="none", **OPTIONS
        )

    def path(self, segment: int) -> str:
        return f"{self._directory}/{_file_name(segment)}"

    def in_place(self) -> bool:
        return Path(self._directory, diskcache.core.DBNAME).exists()

    def adopt(self, segment: int, pack: Path, repository: Repository) -> None:
        self._cache.set(segment, pack, tag=repository.name)

    def unlink(self, segment: int) -> None:
        Path(self.path(segment)).unlink(missing_ok=True)

    def remove(self, segment: int) -> None:
        self.unlink(segment)  # diskcache would hide a failure
        self._cache.delete(segment)

    def repository(self, segment: int) -> Repository:
        _, name = self._cache.get(segment, tag=True)
        return Repository.from_name(str(name))

    def ids(self) -> set[int]:
        return set(self._cache)

    def last_id(self) -> int:
        return int(next(self._cache.iterkeys(reverse=True), 0))

    def count(self) -> int:
        return len(self._cache)

    def disk_usage(self) -> int:
        return int(self._cache.volume()) + BLOCK * self.count() + 24 * BLOCK

    def repair(self) -> None:
        """Removes files without a row and rows without a file, as a crash leaves them."""
        self._cache.check(fix=True)

    def close(self) -> None:
        self._cache.close()
