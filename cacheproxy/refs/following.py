"""Git commands that are about to follow tags, after a fetch with a depth from a v0 origin.

In v0, git uses its first listing for that. In v2, which the cache speaks for such an origin, it
opens a second connection and lists all refs again. While its first connection is still open, it
is given the first listing once more.
"""

from collections.abc import Callable

from cachetools import TTLCache

_WITHIN = 10.0  # seconds after the fetch
_MAX_CALLERS = 10_000


class Following:
    """Callers are known by their fingerprints and addresses."""

    def __init__(self) -> None:
        self._expected: TTLCache[tuple[bytes, str | None], Callable[[], bool]] = TTLCache(
            _MAX_CALLERS, _WITHIN
        )

    def expect(self, caller: bytes, address: str | None, is_connected: Callable[[], bool]) -> None:
        self._expected[caller, address] = is_connected

    def take(self, caller: bytes, address: str | None) -> bool:
        """True once for each such command."""
        is_connected = self._expected.pop((caller, address), None)
        return bool(is_connected and is_connected())
