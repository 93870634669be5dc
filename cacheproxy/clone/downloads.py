"""Into a history, one shallow download at a time and one other, so that none repeats another.

A client waits only for a small download. Behind a large one, asking upstream is quicker.
"""

import asyncio
import time
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager, suppress

from cacheproxy.errors import Busy
from cacheproxy.store.entry import Repository
from cacheproxy.tasks import Signal

# Up to these, a pack is taken in within about a second.
LARGE_OBJECTS, LARGE_BYTES = 10_000, 8 * 1024**2
# Above this, the intake takes longer than most fetches take to go upstream.
_QUICK_BYTES = 1024**2
_CLIENT_WAIT, _BACKGROUND_WAIT = 5.0, 600.0
# A download that has been under way for this long is not small, though its size is not known yet.
_SMALL_FOR = 3.0


class Download:
    def __init__(self, changed: Signal) -> None:
        self.large, self.size = False, 0
        self.began = time.monotonic()
        self.taking_in = self.brings_blobs = self.is_fetch = False
        self.over = False
        self.when_over: Callable[[], object] = lambda: None
        self._changed = changed

    @property
    def helps_a_checkout(self) -> bool:
        """A fetch's commits let the checkout that follows have its trees and files as deltas."""
        return self.brings_blobs or (self.is_fetch and self.size <= _QUICK_BYTES)

    def measure(self, objects: int, size: int) -> None:
        self.size = size
        if not self.large and (objects > LARGE_OBJECTS or size > LARGE_BYTES):
            self.large = True
            self._changed.notify()

    def end(self) -> None:
        if not self.over:
            self.over = True
            self.when_over()
            self._changed.notify()


class Downloads:
    """Shallow downloads do not wait for the others."""

    def __init__(self) -> None:
        self._under_way: dict[tuple[Repository, bool], Download] = {}
        self._changed = Signal()

    def under_way(self, repository: Repository) -> list[Download]:
        return [
            download
            for each in (False, True)
            if (download := self._under_way.get((repository, each)))
        ]

    def is_busy(self, repository: Repository, *, shallow: bool) -> bool:
        return (repository, shallow) in self._under_way

    def is_worth_waiting(self, repository: Repository, *, shallow: bool) -> bool:
        """For a client."""
        if not (download := self._under_way.get((repository, shallow))):
            return True
        is_slow = not download.taking_in and time.monotonic() - download.began > _SMALL_FOR
        return not (download.large or is_slow)

    def begin(self, repository: Repository, *, shallow: bool) -> Download | None:
        if (key := (repository, shallow)) in self._under_way:
            return None
        download = self._under_way[key] = Download(self._changed)
        download.when_over = lambda: self._under_way.pop(key)
        return download

    @asynccontextmanager
    async def in_background(
        self, repository: Repository, *, shallow: bool
    ) -> AsyncIterator[Download]:
        """For work that no client waits for, which waits as long as it takes."""
        await self.wait(repository, shallow=shallow, for_client=False)
        if not (download := self.begin(repository, shallow=shallow)):
            raise Busy("waited too long for this repository's history")
        try:
            yield download
        finally:
            download.end()

    async def wait(self, repository: Repository, *, shallow: bool, for_client: bool) -> None:
        """Until none is under way, or it is not worth waiting for."""
        key = repository, shallow
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLIENT_WAIT if for_client else _BACKGROUND_WAIT):
                while (download := self._under_way.get(key)) and (
                    not for_client or self.is_worth_waiting(repository, shallow=shallow)
                ):
                    left = download.began + _SMALL_FOR - time.monotonic()
                    async with asyncio.timeout(
                        left if for_client and not download.taking_in else None
                    ):
                        await self._changed.wait()

    async def wait_for_intake(
        self, repository: Repository, *, for_checkout: bool = False, for_fetch: bool = False
    ) -> bool:
        """Waits for small packs that have arrived, and that git is still verifying."""
        downloads = [t for t in self.under_way(repository) if t.taking_in and not t.large]
        downloads = [each for each in downloads if each.helps_a_checkout or not for_checkout]
        downloads = [each for each in downloads if each.size <= _QUICK_BYTES or not for_fetch]
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLIENT_WAIT):
                while not all(download.over for download in downloads):
                    await self._changed.wait()
        return bool(downloads)
