"""Removes replaced segments once nobody reads them, in batches that let other writes between."""

import sqlite3
from collections.abc import Callable

from cacheproxy.store.disk import Disk
from cacheproxy.store.pins import Pins


class Sweeper:
    """For the disk's thread. Others may read `replaced` and `is_busy`."""

    def __init__(
        self,
        disk: Disk,
        pins: Pins,
        remove_batch: Callable[[int], bool],
        after_sweep: Callable[[], object],
    ) -> None:
        """`remove_batch` is given a segment, and says whether anything of it is left."""
        self.replaced: set[int] = set()  # seen only by those who were reading them already
        self.is_busy = False  # unlike `_is_queued`, true during a batch too
        self._is_queued = False
        self._disk, self._pins = disk, pins
        self._remove_batch, self._after_sweep = remove_batch, after_sweep

    def sweep(self) -> None:
        refused = None
        for segment in [each for each in self.replaced if each not in self._pins]:
            try:
                if self._remove_batch(segment):
                    # The next batch queues behind other writes. A start removes what a stop left.
                    self._is_queued = self._is_queued or self._disk.submit(self._go_on)
                    self.is_busy = self._is_queued
                    break
            except sqlite3.OperationalError as error:
                refused = error  # it waits for the next sweep, so that eviction can make room
        if refused:
            self._disk.disk_fault(refused)
        self._after_sweep()

    def _go_on(self) -> None:
        self._is_queued = False
        try:
            self.sweep()
        finally:
            self.is_busy = self._is_queued
