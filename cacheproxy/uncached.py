"""Why requests were not cached: the counts, and what to tell an operator about each reason."""

from collections import Counter

import prometheus_client as prometheus
from cachetools import LRUCache

from cacheproxy.errors import Uncached

_MAX_REPOSITORIES = 10_000
# What happened, and what to do. The dashboard and docs/troubleshooting.md repeat these words.
ADVICE = {
    Uncached.NO_HISTORY: (
        "A fetch builds on commits or files that the cache lacks.",
        "Clone the repository once through the cache, or warm it.",
    ),
    Uncached.ORIGIN_ONLY: (
        "Only the origin can answer --deepen, --shallow-exclude or an unusual filter.",
        "Use --depth, and the filter blob:none, blob:limit or tree:0.",
    ),
    Uncached.TOO_LARGE: (
        "A pack or an LFS object is too large for max_size, or for a memory limit.",
        "Raise the setting that the log's not_kept or not_local event names.",
    ),
    Uncached.TOO_MANY_OBJECTS: (
        "A clone is over max_clone_objects, or is of a huge history that is not repacked yet.",
        "Raise max_clone_objects if it is set. Otherwise warm the repository.",
    ),
    Uncached.NO_ROOM: ("What is being read right now fills the cache.", "Raise max_size."),
    Uncached.BUSY: (
        "A large download of the repository was under way, or a queue was full.",
        "If it lasts, raise git_processes or upstream_concurrency.",
    ),
    Uncached.DISK: (
        "The disk refuses writes.",
        "Free some space or lower max_size. The log's disk_fault event has the error.",
    ),
    Uncached.DROPPED: (
        "What it needed was evicted, purged or found damaged meanwhile.",
        "If it is frequent, raise max_size.",
    ),
    Uncached.SHALLOW_ORIGIN: (
        "The origin's own repository is shallow.",
        "Run git fetch --unshallow on the origin.",
    ),
    Uncached.DISABLED: ("Clones and fetches are not cached.", "Turn cache_clones on."),
    Uncached.GIT_FAILED: (
        "The cache's own git failed.",
        "Read the log's not_local event. For a huge repository, raise git_memory.",
    ),
    Uncached.UPSTREAM_ERROR: (
        "The origin or a parent refused or failed what the cache asked for.",
        "Run cacheproxy check with the repository's path.",
    ),
    Uncached.LFS_HREF: (
        "An LFS object is on a storage host that the cache may not use, or cannot reach.",
        "List the host in lfs_host. The log's lfs_not_cached event names it.",
    ),
    Uncached.LFS_URL: (
        "LFS passes through, since a proxy in front hides the cache's URL.",
        "Set public_url.",
    ),
    Uncached.LFS: (
        "An LFS upload or lock, or any LFS request while cache_lfs is off.",
        "Nothing, unless cache_lfs is off.",
    ),
    Uncached.PUSH: ("A push always goes to the origin.", "Nothing."),
    Uncached.ARCHIVE: ("git archive --remote always goes to the origin.", "Nothing."),
}
_EXPECTED = (Uncached.PUSH, Uncached.ARCHIVE, Uncached.LFS)


def explained(reason: Uncached) -> dict[str, str]:
    meaning, advice = ADVICE[reason]
    return {"reason": reason.value, "meaning": meaning, "advice": advice}


class UncachedCounts:
    def __init__(self, metric: prometheus.Counter) -> None:
        self._series = {reason: metric.labels(reason.value) for reason in Uncached}
        self.total: Counter[Uncached] = Counter()
        # For administrators only, so it is no label.
        self.by_url: LRUCache[str, Counter[Uncached]] = LRUCache(_MAX_REPOSITORIES)

    def worst_first(self) -> list[tuple[Uncached, int]]:
        """The most frequent first, but those that need nothing done last."""
        return sorted((+self.total).most_common(), key=lambda each: each[0] in _EXPECTED)

    def add(self, reason: Uncached, url: str, count: int = 1) -> None:
        """`url` is empty unless the origin has shown that there is such a repository."""
        self._series[reason].inc(count)
        self.total[reason] += count
        if url and count:
            self.by_url.setdefault(url, Counter())[reason] += count
