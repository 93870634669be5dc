"""Commits that ref listings named lately, under any spelling of a repository's name.

A request that wants one is a clone, not a lazy fetch. A client that has one got it from the origin.
"""

from collections.abc import Iterator, Sequence

from cachetools import LRUCache

from cacheproxy.config.values import bare_name
from cacheproxy.protocol.refs import HEAD, TAGS, Ref

PER_LISTING = 256
_LIMIT, _MAX_HEADS, _MAX_HAVES = 50_000, 10_000, 10_000


class Tips:
    """Only a short cut: a clone that it misses is found out by the first bytes of its pack."""

    def __init__(self) -> None:
        self._seen: LRUCache[int, None] = LRUCache(_LIMIT)
        self._heads: LRUCache[str, bytes] = LRUCache(_MAX_HEADS)

    def learn(self, url: str, listed: Sequence[Ref]) -> None:
        """Not from lightweight tags, which may name a blob."""
        name = bare_name(url)
        for ref in listed[:PER_LISTING]:
            if ref.peeled or not ref.name.startswith(TAGS):
                self._seen[hash((name, ref.oid))] = None
            if ref.name == HEAD:
                self._heads[name] = ref.oid

    def any_in(self, url: str, oids: Sequence[bytes]) -> bool:
        return any(self._were_listed(url, oids[:PER_LISTING]))

    def places_in(self, url: str, haves: Sequence[bytes]) -> set[int]:
        listed = self._were_listed(url, haves[:_MAX_HAVES])
        return {place for place, was_listed in enumerate(listed) if was_listed}

    def head(self, url: str) -> bytes | None:
        """The tip of the default branch."""
        return self._heads.get(bare_name(url))

    def _were_listed(self, url: str, oids: Sequence[bytes]) -> Iterator[bool]:
        name = bare_name(url)
        return (hash((name, oid)) in self._seen for oid in oids)
