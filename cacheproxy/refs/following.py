"""Git commands that are about to follow tags, after a fetch with a depth from a v0 origin.

In v0, git uses its first listing for that. In v2, which the cache speaks for such an origin, it
connects anew and lists all refs again, just as `git ls-remote` does. So the first listing is
repeated only where git is certain to ask: its fetch brought a tagged commit without the tag.
"""

from collections.abc import Awaitable, Callable, Iterable

from cachetools import TTLCache

from cacheproxy.protocol.refs import TAGS, Ref

_WITHIN = 10.0  # seconds after the fetch
_MAX_CALLERS = 1024
Commits = Callable[[], Awaitable[set[bytes]]]


class Following:
    """Callers are known by their fingerprints and addresses."""

    def __init__(self) -> None:
        self._fetched: TTLCache[tuple[bytes, str | None], Commits] = TTLCache(_MAX_CALLERS, _WITHIN)

    def note_fetch(self, caller: bytes, address: str | None, unwanted: Commits) -> None:
        """`unwanted` gives the commits that its pack held besides its wants."""
        self._fetched[caller, address] = unwanted

    async def take(self, caller: bytes, address: str | None) -> set[bytes]:
        """Once for each fetch."""
        unwanted = self._fetched.pop((caller, address), None)
        return await unwanted() if unwanted else set()


def any_tagged(commits: set[bytes], listed: Iterable[Ref]) -> bool:
    return any((ref.peeled or ref.oid) in commits for ref in listed if ref.name.startswith(TAGS))
