"""Traffic by repository. It is for administrators only, so it is kept out of the metrics."""

from collections import Counter

from cachetools import LRUCache

from cacheproxy.tally import Tally

_LIMIT = 10_000


class Usage:
    def __init__(self) -> None:
        self.by_url: LRUCache[str, Counter[str]] = LRUCache(_LIMIT)

    def add(self, url: str, tally: Tally) -> None:
        if (counts := self.by_url.get(url)) is None:
            counts = self.by_url[url] = Counter()
        kind = "lfs_" * tally.is_lfs
        for result, count in tally.objects.items():
            counts[kind + result] += count
        counts[f"{kind}served_bytes"] += tally.bytes.total()

    def served(self) -> dict[str, int]:
        """By git itself. git-lfs adds .git to a name, which the origin may not know git by."""
        counted = ((url, counts.get("served_bytes")) for url, counts in self.by_url.items())
        return {url: size for url, size in counted if size is not None}
