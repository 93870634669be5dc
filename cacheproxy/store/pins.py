"""Which segments are being read, and what was used of each. A hit writes only here."""

import threading
import time
from collections import Counter, defaultdict
from collections.abc import Collection, Iterable
from dataclasses import dataclass, field

from cacheproxy.store.entry import Entry

# A reply of more objects than this counts as a use of all in their segments.
_MAX_TRACKED = 50_000


@dataclass(slots=True)
class Use:
    when: float = 0.0
    lengths: dict[bytes, int] = field(default_factory=dict)  # of the entries used, by id
    whole: bool = False


def length_alone(entry: Entry) -> int:
    """At most about what it takes in a pack without its base."""
    return entry.size if entry.base else entry.length


class Pins:
    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._readers: Counter[int] = Counter()
        self._retired: set[int] = set()
        self._uses: defaultdict[int, Use] = defaultdict(Use)

    def __len__(self) -> int:
        return len(self._readers)

    def __contains__(self, segment: int) -> bool:
        return segment in self._readers

    def pin(self, segments: Iterable[int]) -> set[int]:
        """Returns those it could pin: the others are on their way out."""
        with self._lock:
            pinned = set(segments) - self._retired
            self._readers.update(pinned)
        return pinned

    def retired(self) -> set[int]:
        with self._lock:
            return set(self._retired)

    def unpin(self, segments: Iterable[int]) -> None:
        with self._lock:
            for segment in segments:
                self._readers[segment] -= 1
                if not self._readers[segment]:
                    del self._readers[segment]

    def note_use(self, entries: Collection[Entry]) -> None:
        segments = {entry.segment for entry in entries}
        if len(entries) > _MAX_TRACKED:
            return self.note_whole_use(segments)
        with self._lock:
            uses, now = self._uses, time.time()
            for segment in segments:
                uses[segment].when = now
            for entry in entries:
                uses[entry.segment].lengths[entry.oid] = length_alone(entry)

    def note_whole_use(self, segments: Iterable[int]) -> None:
        with self._lock:
            self._uses.update((segment, Use(time.time(), whole=True)) for segment in segments)

    def note_earlier_use(self, segment: int, use: Use) -> None:
        with self._lock:
            noted = self._uses[segment]
            noted.when, noted.whole = max(noted.when, use.when), noted.whole or use.whole
            noted.lengths |= use.lengths

    def take_uses(self) -> dict[int, Use]:
        with self._lock:
            uses, self._uses = self._uses, defaultdict(Use)
        return uses

    def retire(self, segment: int, *, even_if_read: bool = False) -> bool:
        """No new reader can pin it. The caller then removes it."""
        with self._lock:
            if segment in self._retired or (segment in self._readers and not even_if_read):
                return False
            self._retired.add(segment)
            return True

    def forget(self, segments: Iterable[int]) -> None:
        with self._lock:
            self._retired.difference_update(segments)
