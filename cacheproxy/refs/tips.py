"""Commits that ref listings named lately.

A request that wants one is a clone, not a lazy fetch. A client that has one got it from the origin.
"""

from collections.abc import Sequence

from cachetools import LRUCache

from cacheproxy.protocol.refs import TAGS, Ref

PER_LISTING = 256
_LIMIT = 50_000


class Tips:
    """Only a short cut: a clone that it misses is found out by the first bytes of its pack."""

    def __init__(self) -> None:
        self._seen: LRUCache[int, None] = LRUCache(_LIMIT)

    def learn(self, url: str, listed: Sequence[Ref]) -> None:
        """Not from lightweight tags, which may name a blob."""
        for ref in listed[:PER_LISTING]:
            if ref.peeled or not ref.name.startswith(TAGS):
                self._seen[hash((url, ref.oid))] = None

    def any_in(self, url: str, oids: Sequence[bytes]) -> bool:
        return any(hash((url, oid)) in self._seen for oid in oids[:PER_LISTING])
