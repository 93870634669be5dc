"""Commits that ref listings named lately: a request that wants one is a clone, not a lazy fetch."""

from collections import OrderedDict
from collections.abc import Sequence

from cacheproxy.protocol import refs
from cacheproxy.recent import remember

_PER_LISTING = 256
_LIMIT = 50_000


class Tips:
    """Only a short cut: a clone that it misses is found out by the first bytes of its pack."""

    def __init__(self) -> None:
        self._seen: OrderedDict[int, None] = OrderedDict()

    def learn(self, url: str, listing_start: bytes) -> None:
        for oid in refs.history_tips(listing_start[: _PER_LISTING * 100]):
            remember(self._seen, hash((url, oid)), None, _LIMIT)

    def any_in(self, url: str, wants: Sequence[bytes]) -> bool:
        return any(hash((url, oid)) in self._seen for oid in wants[:_PER_LISTING])
