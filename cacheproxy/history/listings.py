"""Ref listings. By default each comes from a request sent to the origin after the client's own.

A listing belongs to the credentials that it was made for, since hosts may hide refs by user.
"""

import asyncio
import itertools
import time
from collections import Counter, OrderedDict
from collections.abc import Callable, Iterator
from contextlib import aclosing, contextmanager
from dataclasses import dataclass
from urllib.parse import unquote

from cacheproxy.config import Settings
from cacheproxy.config.values import bare_name
from cacheproxy.errors import PassThrough, UpstreamDown
from cacheproxy.protocol import pktline, refs
from cacheproxy.protocol.request import Request
from cacheproxy.protocol.response import LinesReader
from cacheproxy.recent import remember
from cacheproxy.store.entry import Repository
from cacheproxy.tasks import Tasks
from cacheproxy.upstream.remote import Remote

_MAX_LISTING = 16 * 1024**2
_MAX_HELD = 32 * 1024**2
_OVERHEAD = 1024
_MAX_PUSHED = 4096
_CONVERSATION = 60.0
_MAX_BRANCHES = 1000

Key = tuple[bytes, bytes]  # who asked about which repository, and for what


@dataclass(slots=True)
class _Listing:
    repository: Repository
    body: bytes
    asked: float
    served: float


class Listings:
    def __init__(self, settings: Settings, tasks: Tasks) -> None:
        self._ttl, self._in_outage = settings.refs_ttl, settings.outage_refs
        self._tasks = tasks
        self._held: OrderedDict[Key, _Listing] = OrderedDict()
        self._held_bytes = 0
        self._running: dict[Key, asyncio.Task[_Listing]] = {}
        self._next: dict[Key, asyncio.Task[_Listing]] = {}
        self._pushing: Counter[str] = Counter()
        self._pushed: OrderedDict[str, float] = OrderedDict()

    async def get(self, remote: Remote, request: Request) -> tuple[bytes, str]:
        """The listing, and its source for the metrics."""
        key = remote.fingerprint, remote.digest(sorted(request.arguments))
        listing, source = self._held.get(key), "cache"
        if not listing or not self._within_ttl(remote, listing):
            source = "coalesced" if key in self._next else "passthrough"
            if key not in self._next:
                self._next[key] = self._tasks.spawn(self._list(key, remote, request))
            try:
                listing = await asyncio.shield(self._next[key])
            except UpstreamDown:
                if not listing or not self._in_outage:
                    raise
                source = "cache"
        listing.served = time.monotonic()
        if self._ttl or self._in_outage:
            self._hold(key, listing)
        prefixes = request.values(b"ref-prefix")
        if b"peel" in request.arguments and any(map(refs.TAGS.startswith, prefixes or [b""])):
            self._hold((remote.fingerprint, refs.TAGS), listing)
        return listing.body, source

    async def annotated_tags(
        self, remote: Remote, object_format: str, *, just_listed: bool
    ) -> dict[bytes, bytes]:
        """Each tag and its target. A client that has just listed refs here knows no others."""
        listing = self._held.get((remote.fingerprint, refs.TAGS))
        if just_listed and listing and time.monotonic() - listing.served < _CONVERSATION:
            body = listing.body
        else:
            body, _ = await self.get(remote, refs.request(object_format, refs.TAGS, peel=True))
        if len(body) < 65536:
            return refs.annotated_tags(body)
        return await asyncio.to_thread(refs.annotated_tags, body)

    async def branch_tips(self, remote: Remote, object_format: str) -> list[bytes]:
        """HEAD first."""
        body, _ = await self.get(remote, refs.request(object_format, refs.HEAD, refs.BRANCHES))
        return list(dict.fromkeys(itertools.islice(refs.branch_tips(body), _MAX_BRANCHES)))

    @contextmanager
    def pushing(self, remote: Remote) -> Iterator[None]:
        """A push through this cache ends the TTL of the repository's listings."""
        name = _name(remote)
        self._pushing[name] += 1
        try:
            yield
        finally:
            self._pushing -= Counter([name])
            remember(self._pushed, name, time.monotonic(), _MAX_PUSHED)

    def forget(self, matches: Callable[[Repository], bool]) -> None:
        for key in [key for key, listing in self._held.items() if matches(listing.repository)]:
            self._held_bytes -= len(self._held.pop(key).body) + _OVERHEAD

    def _within_ttl(self, remote: Remote, listing: _Listing) -> bool:
        name = _name(remote)
        since = max(time.monotonic() - self._ttl, self._pushed.get(name, 0.0))
        return listing.asked > since and name not in self._pushing

    async def _list(self, key: Key, remote: Remote, request: Request) -> _Listing:
        """Requests that come while one is out share the next: that one could miss their push."""
        if running := self._running.get(key):
            await asyncio.wait([running], timeout=1)
        task = self._running[key] = self._next.pop(key)
        try:
            asked, body = time.monotonic(), bytearray()
            async with remote.host.relays, aclosing(remote.command(request)) as chunks:
                async for chunk in chunks:
                    body += chunk
                    if len(body) > _MAX_LISTING:
                        raise PassThrough("the listing is too large to hold")
            with remote.blaming_host():
                LinesReader().feed(bytes(body[:65536]))  # raises an ERR packet's words
            if body != pktline.FLUSH and not body.endswith(b"\n" + pktline.FLUSH):
                raise PassThrough("the listing ends strangely")
            repository = Repository(f"{remote.host.url}/{remote.path}", request.object_format)
            return _Listing(repository, bytes(body), asked, asked)
        finally:
            if self._running.get(key) is task:
                del self._running[key]

    def _hold(self, key: Key, listing: _Listing) -> None:
        if old := self._held.pop(key, None):
            self._held_bytes -= len(old.body) + _OVERHEAD
            if old.asked > listing.asked:
                old.served, listing = listing.served, old
        self._held[key] = listing
        self._held_bytes += len(listing.body) + _OVERHEAD
        while self._held_bytes > _MAX_HELD:
            self._held_bytes -= len(self._held.popitem(last=False)[1].body) + _OVERHEAD


def _name(remote: Remote) -> str:
    return bare_name(unquote(f"{remote.host.url}/{remote.path}"))
