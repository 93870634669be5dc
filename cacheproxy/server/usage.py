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
        for result, count in tally.objects.items():
            counts[result] += count
        counts["served_bytes"] += tally.bytes.total()

    def served(self) -> dict[str, int]:
        return {url: counts["served_bytes"] for url, counts in self.by_url.items()}
