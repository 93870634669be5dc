"""Notices that clients cannot reach the URL that the cache has put in its LFS hrefs.

A proxy in front may change the scheme, the port or the path and leave no sign of it. git-lfs then
repeats its batch, eight times in half a minute, and no download ever arrives.
"""

import time
from collections.abc import Hashable

from cachetools import LRUCache, TTLCache

from cacheproxy import log

# A caller's URL is given up after so many batches and seconds without any download by that URL.
_BATCHES, PATIENCE, _TRY_AGAIN = 4, 2.0, 300.0
_MAX_URLS, _MAX_CALLERS = 256, 4096


class OwnUrls:
    """By caller, so that one who only sends batches turns nothing off for the others."""

    def __init__(self) -> None:
        self._reached = LRUCache[str, None](_MAX_URLS)
        # When each of the others was first handed to a caller, and how often.
        self._tried: TTLCache[tuple[str, Hashable], tuple[float, int]] = TTLCache(
            _MAX_CALLERS, _TRY_AGAIN
        )

    def is_usable(self, url: str, caller: Hashable) -> bool:
        since, count = self._tried.get((url, caller), (0.0, 0))
        if url in self._reached or count < _BATCHES or time.monotonic() - since <= PATIENCE:
            return bool(url)
        log.warning("lfs_url_unreached", url=url)
        return False

    def note_tickets(self, url: str, caller: Hashable) -> None:
        if url not in self._reached:
            since, count = self._tried.get((url, caller), (time.monotonic(), 0))
            self._tried[url, caller] = since, count + 1

    def note_download(self, url: str) -> None:
        self._reached[url] = None
