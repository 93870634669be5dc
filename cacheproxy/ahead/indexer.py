"""Keeps each history's path index up to date, in the background and one at a time."""

import asyncio
import sqlite3
from collections.abc import Callable
from contextlib import aclosing, suppress
from functools import partial
from typing import TypeVar

from cacheproxy import log
from cacheproxy.ahead.changes import LOG, LogReader
from cacheproxy.ahead.index import FILE, PathIndex
from cacheproxy.errors import CacheproxyError, NotKept, Oversized, Uncached
from cacheproxy.git.lines import revision_lines
from cacheproxy.git.runner import Priority
from cacheproxy.store.entry import Repository
from cacheproxy.store.history import History
from cacheproxy.store.store import Store
from cacheproxy.tasks import Tasks, in_bulk_thread, to_the_end

T = TypeVar("T")
_MAX_WAITING = 256
_GIVE_WAY = 0.5  # seconds for each piece of the log, since a busy cache may never have a lull
_ROW_BYTES = 250  # in the table, its indexes and the log


class Indexer:
    def __init__(self, store: Store, background: Tasks) -> None:
        self._store, self._background = store, background
        self._waiting: dict[Repository, None] = {}
        self._current: Repository | None = None
        self.busy = False

    def is_behind(self, repository: Repository) -> bool:
        return repository == self._current or repository in self._waiting

    def update(self, repository: Repository) -> None:
        if len(self._waiting) < _MAX_WAITING:
            self._waiting[repository] = None
            if not self.busy:
                self.busy = True
                self._background.spawn(self._work())

    def discard(self, history: History, why: sqlite3.Error) -> None:
        """It is only a guide, and is made again from the history."""
        log.error("damaged", what=FILE, error=str(why))
        for suffix in ("", "-wal", "-shm"):
            with suppress(OSError):
                (history.path / f"{FILE}{suffix}").unlink()

    async def _work(self) -> None:
        try:
            while self._waiting:
                repository = self._current = next(iter(self._waiting))
                del self._waiting[repository]
                if self._store.histories.get(repository):
                    try:
                        async with self._store.histories.open(repository) as history:
                            await self._index(history)
                    except CacheproxyError as error:
                        log.warning("not_indexed", repository=repository.url, why=str(error))
        finally:
            self.busy, self._current = False, None

    async def _index(self, history: History) -> None:
        tips = set((await asyncio.to_thread(history.notes)).whole)
        if not tips or history.unindexable:
            return
        try:
            index = await asyncio.to_thread(PathIndex, history.path, writing=True)
            try:
                await self._extend(history, index, tips)
            finally:
                await _in_thread(index.close)
        except sqlite3.OperationalError as error:
            raise NotKept(Uncached.DISK, str(error)) from error
        except sqlite3.Error as error:
            self.discard(history, error)
        finally:
            await self._store.histories.change(history, lambda: None)  # counts its size anew

    async def _extend(self, history: History, index: PathIndex, tips: set[bytes]) -> None:
        reader = LogReader()
        done = set(map(bytes.fromhex, await _in_thread(index.tips)))
        if tips <= done:
            return
        revisions = revision_lines(tips - done, done)
        git = self._store.git(history, Priority.BACKGROUND).over(history.objects, queued=False)
        log_ = git.stream(*LOG, stdin=revisions)
        async with aclosing(log_) as pieces:
            async for piece in pieces:
                await self._store.runner.foreground.give_way(_GIVE_WAY)
                rows = await _in_thread(partial(index.add, reader.feed(piece)))
                if history.size + rows * _ROW_BYTES > self._store.room.max_segment:
                    history.unindexable = True
                    raise Oversized
                await self._store.room.grow(history, rows * _ROW_BYTES)
        await _in_thread(partial(index.add, reader.feed(b"")))
        await _in_thread(partial(index.finish, [tip.hex() for tip in tips]))


async def _in_thread(work: Callable[[], T]) -> T:
    """In a thread that is waited for even if cancelled: the next step uses the same connection."""
    return await to_the_end(in_bulk_thread(work))
