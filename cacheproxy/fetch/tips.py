"""Commits that ref listings named lately: a request that wants one is a clone, not a lazy fetch."""

import re
from collections import OrderedDict
from collections.abc import Sequence

# A lightweight tag may name a blob, so only branches and annotated tags count.
_TIP = re.compile(
    rb"[0-9a-f]{4}([0-9a-f]{64}|[0-9a-f]{40}) (?:HEAD|refs/heads/|refs/tags/\S+ peeled:)"
)
_PER_LISTING = 256
_LIMIT = 50_000


class Tips:
    """Only a short cut: a clone that it misses is found out by the first bytes of its pack."""

    def __init__(self) -> None:
        self._seen: OrderedDict[int, None] = OrderedDict()

    def learn(self, url: str, listing_start: bytes) -> None:
        for oid in _TIP.findall(listing_start[: _PER_LISTING * 100]):
            key = hash((url, bytes.fromhex(oid.decode())))
            self._seen[key] = None
            self._seen.move_to_end(key)
        while len(self._seen) > _LIMIT:
            self._seen.popitem(last=False)

    def any_in(self, url: str, wants: Sequence[bytes]) -> bool:
        return any(hash((url, oid)) in self._seen for oid in wants[:_PER_LISTING])
