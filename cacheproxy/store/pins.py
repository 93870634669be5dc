"""Which segments are being read, and when each was last used. A hit writes only here."""

import threading
import time
from collections import Counter
from collections.abc import Iterable


class Pins:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._readers: Counter[int] = Counter()
        self._retired: set[int] = set()
        self._used: dict[int, float] = {}

    def __len__(self) -> int:
        return len(self._readers)

    def pin(self, segments: Iterable[int]) -> set[int]:
        """Returns those it could pin: the others are on their way out."""
        with self._lock:
            pinned = set(segments) - self._retired
            self._readers.update(pinned)
        return pinned

    def unpin(self, segments: Iterable[int], *, used: bool) -> None:
        now = time.time()
        with self._lock:
            for segment in segments:
                if used:
                    self._used[segment] = now
                self._readers[segment] -= 1
                if not self._readers[segment]:
                    del self._readers[segment]

    def retire(self, segment: int, *, even_if_read: bool = False) -> bool:
        with self._lock:
            if segment in self._retired or (segment in self._readers and not even_if_read):
                return False
            self._retired.add(segment)
            return True

    def forget(self, segments: Iterable[int]) -> None:
        with self._lock:
            self._retired.difference_update(segments)

    def take_uses(self) -> dict[int, float]:
        with self._lock:
            used, self._used = self._used, {}
        return used
