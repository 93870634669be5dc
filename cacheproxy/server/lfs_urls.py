"""Notices that clients cannot reach the URL that the cache has put in its LFS hrefs.

A proxy in front may change the scheme, the port or the path and leave no sign of it. git-lfs then
repeats its batch, eight times in half a minute, and no download ever arrives.
"""

import time

from cachetools import LRUCache, TTLCache

from cacheproxy import log

# A URL is given up after so many batches and seconds without a download, until it is tried again.
_BATCHES, PATIENCE, _TRY_AGAIN = 4, 2.0, 300.0
_MAX_URLS = 256


class OwnUrls:
    def __init__(self) -> None:
        self._reached = LRUCache[str, None](_MAX_URLS)
        # When each of the others was first handed out, and how often.
        self._tried: TTLCache[str, tuple[float, int]] = TTLCache(_MAX_URLS, 10 * PATIENCE)
        self._given_up: TTLCache[str, None] = TTLCache(_MAX_URLS, _TRY_AGAIN)

    def is_usable(self, url: str) -> bool:
        since, count = self._tried.get(url, (0.0, 0))
        if count >= _BATCHES and time.monotonic() - since > PATIENCE:
            del self._tried[url]
            self._given_up[url] = None
            log.event("lfs_url_unreached", url=url)
        return bool(url) and url not in self._given_up

    def note_tickets(self, url: str) -> None:
        if url not in self._reached:
            since, count = self._tried.get(url, (time.monotonic(), 0))
            self._tried[url] = since, count + 1

    def note_download(self, url: str) -> None:
        self._reached[url] = None
        self._tried.pop(url, None)
        self._given_up.pop(url, None)
