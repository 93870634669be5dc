"""LFS objects' files and their rows, held by diskcache."""

import os
import secrets
import sqlite3
from collections.abc import Iterator, Mapping
from contextlib import closing, contextmanager
from pathlib import Path
from typing import Any, NamedTuple

import diskcache
from diskcache.core import DBNAME, MODE_BINARY

from cacheproxy.errors import Damaged
from cacheproxy.store.files import BLOCK
from cacheproxy.store.segments import OPTIONS


class Stored(NamedTuple):
    path: Path
    size: int
    crc: int


class LfsRow(NamedTuple):
    key: str
    size: int
    used: float


def key_of(url: str, oid: str) -> str:
    return f"{oid} {url}"


class _ObjectDisk(diskcache.Disk):  # type: ignore[misc]
    """Keys are text and values are files moved into place. Nothing is ever unpickled."""

    def put(self, key: Any) -> tuple[str, bool]:
        return str(key), True

    def get(self, key: Any, raw: bool) -> str:
        return str(key)

    def store(self, value: Stored, read: bool, key: Any = None) -> tuple[int, int, str, str]:
        name = str(value.path.relative_to(self._directory))
        # The size again, since a repair sets diskcache's own to whatever is left of the file.
        return value.size, MODE_BINARY, name, f"{value.size} {value.crc}"

    def fetch(self, mode: int, filename: str, value: Any, read: bool) -> Stored:
        try:
            size, crc = map(int, str(value).split())
            return Stored(Path(self._directory, filename), size, crc)
        except (ValueError, TypeError):
            raise Damaged("the LFS catalogue holds a foreign value") from None


class LfsCatalogue:
    """`find` and `usage` are for any thread but the event loop's; the rest is for the disk's."""

    def __init__(self, directory: Path) -> None:
        self.database = directory / DBNAME
        # This policy indexes the time of storing, which here stands for the last use. Unlike
        # diskcache's LRU policy, it lets a look-up do without the write lock.
        self._cache = diskcache.Cache(
            str(directory),
            disk=_ObjectDisk,
            eviction_policy="least-recently-stored",
            tag_index=True,
            **OPTIONS,
        )

    def find(self, key: str) -> Stored | None:
        found: Stored | None = self._cache.get(key)
        return found

    def adopt(self, url: str, oid: str, file: Stored) -> None:
        # A new name each time, since diskcache deletes the file of the row that it replaces.
        path = self.database.with_name("objects") / secrets.token_hex(16)
        path.parent.mkdir(exist_ok=True)
        os.replace(file.path, path)
        try:
            self._cache.set(key_of(url, oid), file._replace(path=path), tag=url)
        except BaseException:
            path.unlink()
            raise

    def remove(self, keys: list[str]) -> None:
        for stored in filter(None, map(self.find, keys)):
            stored.path.unlink(missing_ok=True)  # first, since a full disk refuses the rest
        with self._cache.transact():
            for key in keys:
                self._cache.delete(key)

    def purge(self, url: str) -> None:
        self._cache.evict(url)

    def touch(self, used: Mapping[str, float]) -> None:
        with self._table() as table:
            update = "UPDATE Cache SET store_time = ? WHERE key = ? AND raw = 1"
            table.executemany(update, ((when, key) for key, when in used.items()))

    def least_recently_used(self, limit: int) -> list[LfsRow]:
        with self._table() as table:
            select = "SELECT key, size, store_time FROM Cache ORDER BY store_time LIMIT ?"
            return [LfsRow(*row) for row in table.execute(select, [limit])]

    def usage(self) -> list[tuple[str, int, int]]:
        """Each repository's URL, bytes and objects."""
        with self._table() as table:
            return list(table.execute("SELECT tag, SUM(size), COUNT(*) FROM Cache GROUP BY tag"))

    def count(self) -> int:
        return len(self._cache)

    def disk_usage(self) -> int:
        return int(self._cache.volume()) + BLOCK * self.count() + 32 * BLOCK

    def repair(self) -> None:
        """Removes files without a row and rows without a file, as a crash leaves them."""
        self._cache.check(fix=True)

    def close(self) -> None:
        self._cache.close()

    @contextmanager
    def _table(self) -> Iterator[sqlite3.Connection]:
        """diskcache has no call that lists by time or sums by tag, so these read its table."""
        uri = f"{self.database.as_uri()}?mode=rw"
        with closing(sqlite3.connect(uri, uri=True)) as connection, connection:
            connection.execute("PRAGMA synchronous = NORMAL")
            yield connection
