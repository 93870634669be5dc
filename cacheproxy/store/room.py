"""The room in the cache directory: how much is taken, and getting more before writing."""

import asyncio
import os
import time
from collections.abc import AsyncIterator, Callable, Coroutine
from contextlib import asynccontextmanager
from typing import Any

from cacheproxy.errors import NotKept, Uncached
from cacheproxy.git.environment import init_bare
from cacheproxy.store.directory import Directory
from cacheproxy.store.disk import Disk
from cacheproxy.store.entry import Repository
from cacheproxy.store.items import Item, Items

# An eviction can be queued behind a long write. After this many seconds nobody waits for it,
# unless the directory is over its limit by more than this share.
_EVICTION_WAIT, _OVERDRAFT = 0.25, 0.05


class Room:
    def __init__(
        self,
        max_size: int,
        directory: Directory,
        stored: Callable[[], int],
        disk: Disk,
        evict: Callable[[], Coroutine[Any, Any, bool]],
    ) -> None:
        """`stored` is the room that all but items take. `evict` says whether all then fits."""
        self.max_size, self.max_segment = max_size, max_size // 2
        self.items = Items(lambda item: disk.submit(self.delete, item))
        self.scratch = directory.scratch
        self._stored, self._disk, self._evict = stored, disk, evict
        self._evicting: tuple[float, asyncio.Task[bool]] | None = None
        self._undeleted: list[Item] = []

    @property
    def taken(self) -> int:
        return self._stored() + self.items.size

    async def grow(self, item: Item, size: int) -> None:
        """Makes room for bytes that are about to be written."""
        if self._disk.refusing:
            raise NotKept(Uncached.DISK, "the disk is refusing writes")
        self.items.grow(item, size)
        try:
            if not await self.make_room():
                raise NotKept(Uncached.NO_ROOM, "all the room is taken by packs in use")
        except BaseException:
            self.items.grow(item, -size)
            raise

    async def make_room(self) -> bool:
        while self.taken > self.max_size:
            if not self._evicting or self._evicting[1].done():
                task = asyncio.create_task(self._evict())
                task.add_done_callback(lambda done: done.cancelled() or done.exception())
                self._evicting = time.monotonic() + _EVICTION_WAIT, task
            deadline, task = self._evicting
            await asyncio.wait([task], timeout=max(0, deadline - time.monotonic()))
            if not task.done() and self.taken <= self.max_size * (1 + _OVERDRAFT):
                break
            if not await asyncio.shield(task):
                return False
        return True

    async def discard(self, item: Item, damage: str | None = None) -> None:
        if self.items.retire(item, even_if_used=True):
            if damage:
                self._disk.note_damage(item.path.name, damage)
            await asyncio.shield(self._disk.run_on_files(self.delete, item))

    @asynccontextmanager
    async def workspace(self, repository: Repository) -> AsyncIterator[Item]:
        """An empty bare repository, for the time being."""
        work = Item(repository, self.scratch(".git"))
        try:
            with self.items.using(work):
                await self._disk.run_on_files(
                    init_bare, work.path, repository.object_format, of=[work]
                )
                yield work
        finally:
            await self.discard(work)

    # The rest is for the disk's threads.

    def delete(self, item: Item) -> None:
        item.delete()
        self.items.deleted(item)
        if os.path.lexists(item.path):  # a read-only disk refuses this too
            self._undeleted.append(item)

    def purge(self, matches: Callable[[Repository], bool]) -> int:
        # All are marked before any is deleted: work that loses its files asks the history why.
        items = (item for item in self.items.all() if matches(item.repository))
        doomed = [item for item in items if self.items.retire(item, even_if_used=True)]
        for item in doomed:
            self.delete(item)
        return sum(item.size for item in doomed)

    def mend(self) -> None:
        """Forgets what was deleted under the running server, and retries failed removals."""
        again, self._undeleted = self._undeleted, []
        for item in again:
            self.delete(item)
        for item in self.items.all():
            if not item.users and not item.path.exists() and self.items.retire(item):
                self.delete(item)
