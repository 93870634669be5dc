"""The annotated tags that each caller was last shown, which `include-tag` then needs."""

import hashlib
import time
from collections.abc import Callable, Mapping
from typing import NamedTuple

from cachetools import LRUCache

from cacheproxy.store.entry import Repository

_MAX_CALLERS, _MAX_SETS, _MAX_TAGS = 10_000, 1024, 200_000
# How long after a listing the fetch that it was for may come: one with the tags, and one without.
_AFTER_TAGS, _AFTER_OTHER = 60.0, 10.0
# For this long, a listing without tags does not replace one with them, whose client may be slow.
_KEEP_TAGS = 600.0


class Tags(NamedTuple):
    targets: Mapping[bytes, bytes]
    digest: str

    @classmethod
    def of(cls, targets: Mapping[bytes, bytes]) -> "Tags":
        return cls(targets, hashlib.blake2b(b"".join(targets), digest_size=20).hexdigest())


NO_TAGS = Tags.of({})


class _Shown(NamedTuple):
    digest: str
    asked: float
    usable_until: float
    kept_until: float


class ShownTags:
    """Callers are known by their fingerprints. Equal sets are held once."""

    def __init__(self) -> None:
        self._callers: LRUCache[bytes, _Shown] = LRUCache(_MAX_CALLERS)
        self._sets: LRUCache[tuple[Repository, str], Tags] = LRUCache(_MAX_TAGS, _weight)

    def note(self, caller: bytes, repository: Repository, tags: Tags, asked: float) -> None:
        now = time.monotonic()
        shown = _Shown(tags.digest, asked, now + _AFTER_TAGS, now + _KEEP_TAGS)
        if (old := self._callers.get(caller)) and old.asked > asked:
            shown = shown._replace(digest=old.digest, asked=old.asked)
        self._callers[caller] = shown
        self._sets[repository, tags.digest] = tags

    def note_other_listing(self, caller: bytes) -> None:
        """That client needs no tags, but another with the same credentials may."""
        now, shown = time.monotonic(), self._callers.get(caller)
        if not shown or shown.kept_until < now:
            shown = _Shown(NO_TAGS.digest, 0.0, 0.0, 0.0)
        shown = shown._replace(usable_until=max(shown.usable_until, now + _AFTER_OTHER))
        self._callers[caller] = shown

    def shown_to(self, caller: bytes, repository: Repository) -> Tags | None:
        shown = self._callers.get(caller)
        if not shown or shown.usable_until < time.monotonic():
            return None
        return self.named(shown.digest, repository)

    def named(self, digest: str, repository: Repository) -> Tags | None:
        return NO_TAGS if digest == NO_TAGS.digest else self._sets.get((repository, digest))

    def forget(self, matches: Callable[[Repository], bool]) -> None:
        for key in [key for key in self._sets if matches(key[0])]:
            del self._sets[key]


def _weight(tags: Tags) -> int:
    """Even the largest set fits, by itself."""
    return min(max(len(tags.targets), _MAX_TAGS // _MAX_SETS), _MAX_TAGS)
