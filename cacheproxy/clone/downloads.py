"""One download into a history at a time, so that none repeats another.

A client waits only for a small download. Behind a large one, asking upstream is quicker.
"""

import asyncio
import time
from collections.abc import Callable
from contextlib import suppress

from cacheproxy.store.entry import Repository
from cacheproxy.tasks import Signal

# Up to these, a pack is taken in within about a second.
LARGE_OBJECTS, LARGE_BYTES = 10_000, 8 * 1024**2
_CLIENT_WAIT, _BACKGROUND_WAIT = 5.0, 600.0
# A download that has had its turn for this long is not small, though its size is not known yet.
_SMALL_FOR = 3.0


class Turn:
    def __init__(self, changed: Signal) -> None:
        self.large = False
        self.taken = time.monotonic()
        self.taking_in = self.brings_blobs = False
        self.over = False
        self.when_over: Callable[[], object] = lambda: None
        self._changed = changed

    def measure(self, objects: int, size: int) -> None:
        if not self.large and (objects > LARGE_OBJECTS or size > LARGE_BYTES):
            self.large = True
            self._changed.notify()

    def end(self) -> None:
        if not self.over:
            self.over = True
            self.when_over()
            self._changed.notify()


class Turns:
    """Shallow downloads take turns apart from the others."""

    def __init__(self) -> None:
        self._held: dict[tuple[Repository, bool], Turn] = {}
        self._changed = Signal()

    def under_way(self, repository: Repository) -> list[Turn]:
        return [turn for each in (False, True) if (turn := self._held.get((repository, each)))]

    def take_now(self, repository: Repository, *, shallow: bool) -> Turn | None:
        if (key := (repository, shallow)) in self._held:
            return None
        turn = self._held[key] = Turn(self._changed)
        turn.when_over = lambda: self._held.pop(key)
        return turn

    async def wait(self, repository: Repository, *, shallow: bool, for_client: bool) -> bool:
        """Until the turn is free, or not worth waiting for. False if it is free already."""
        key, waited = (repository, shallow), False
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLIENT_WAIT if for_client else _BACKGROUND_WAIT):
                while (turn := self._held.get(key)) and not (for_client and turn.large):
                    waited, left = True, turn.taken + _SMALL_FOR - time.monotonic()
                    async with asyncio.timeout(left if for_client and not turn.taking_in else None):
                        await self._changed.wait()
        return waited

    async def intake_done(self, repository: Repository, *, for_blobs: bool = False) -> bool:
        """Waits for small packs that have arrived, and that git is still verifying."""
        turns = [t for t in self.under_way(repository) if t.taking_in and not t.large]
        turns = [turn for turn in turns if turn.brings_blobs or not for_blobs]
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLIENT_WAIT):
                while not all(turn.over for turn in turns):
                    await self._changed.wait()
        return bool(turns)
