"""Traffic by repository. It is for administrators only, so it is kept out of the metrics."""

from collections import Counter, OrderedDict

from cacheproxy.fetch.lazy import Tally

_LIMIT = 10_000


class Usage:
    def __init__(self) -> None:
        self.by_url: OrderedDict[str, Counter[str]] = OrderedDict()

    def add(self, url: str, tally: Tally) -> None:
        if (counts := self.by_url.get(url)) is None:
            counts = self.by_url[url] = Counter()
        for result, count in tally.objects.items():
            counts[result] += count
        counts["served_bytes"] += tally.bytes.total()
        self.by_url.move_to_end(url)
        if len(self.by_url) > _LIMIT:
            self.by_url.popitem(last=False)
