"""Ref listings. By default each comes from a request sent to the origin after the client's own.

A listing belongs to the credentials that it was made for, since hosts may hide refs by user.
"""

import asyncio
import itertools
import time
from collections import Counter, OrderedDict
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing, contextmanager
from functools import partial
from urllib.parse import unquote

from cacheproxy.config import Settings
from cacheproxy.config.values import bare_name
from cacheproxy.errors import CacheproxyError, Refusal, RemoteError, UpstreamDown
from cacheproxy.fetch.lazy import Tally
from cacheproxy.fetch.tips import Tips
from cacheproxy.history.listing import Listing, read_refs
from cacheproxy.history.tags import ShownTags, Tags
from cacheproxy.protocol import refs
from cacheproxy.protocol.refs import Ref, RefReader
from cacheproxy.protocol.request import Request
from cacheproxy.recent import remember
from cacheproxy.store.entry import Repository
from cacheproxy.store.store import Store
from cacheproxy.tasks import Tasks, cancel
from cacheproxy.upstream.paused import Paused
from cacheproxy.upstream.remote import Remote

_MAX_HELD = 32 * 1024**2
_OVERHEAD = 1024
_MAX_PUSHED = 4096
_MAX_BRANCHES = 1000
# While a listing is out, those that come within this time share the next.
_GATHER = 0.05

Key = tuple[bytes, bytes]  # who asked about which repository, and for what


class Listings:
    def __init__(self, settings: Settings, store: Store, tasks: Tasks) -> None:
        self.tips, self.tags = Tips(), ShownTags()
        self._ttl, self._in_outage = settings.refs_ttl, settings.outage_refs
        self._store, self._tasks = store, tasks
        self._held: OrderedDict[Key, Listing] = OrderedDict()
        self._held_memory = self._held_disk = 0
        self._running: Counter[Key] = Counter()
        self._next: dict[Key, Listing] = {}
        self._pushing: Counter[str] = Counter()
        self._pushed: OrderedDict[str, float] = OrderedDict()

    async def stream(
        self, remote: Remote, request: Request, tally: Tally, begun: Paused | None = None
    ) -> AsyncGenerator[bytes]:
        key = remote.fingerprint, remote.digest((request.version, sorted(request.arguments)))
        use_held = key in self._held and self._within_ttl(remote, self._held[key])
        alone, reader = False, object()
        while True:
            if use_held:
                listing, source = self._held[key], "cache"
                self._held.move_to_end(key)
                self._learn(remote, listing)
            elif key in self._next and not alone:
                listing, source = self._next[key], "coalesced"
            else:
                listing, source = self._start(key, remote, request, begun), "passthrough"
            listing.spool.attach(reader)
            started = False
            try:
                async for piece in listing.spool.read(reader):
                    started = True
                    tally.bytes[source] += len(piece)
                    yield piece
                return
            except UpstreamDown:
                if started or not (use_held := self._in_outage and key in self._held):
                    raise
            except (Refusal, RemoteError):
                # The origin's words are for the caller who asked.
                if started or not (alone := source == "coalesced"):
                    raise
            finally:
                listing.spool.detach(reader)
                if listing.task and not (listing.spool.has_readers or listing.spool.finished):
                    self._stop(key, listing)

    async def refs(self, remote: Remote, request: Request) -> list[Ref]:
        """HEAD, branches and tags, as far as the request lists them."""
        reader, found = RefReader(request.object_format), []
        async with aclosing(self.stream(remote, request, Tally())) as pieces:
            async for piece in pieces:
                found += await read_refs(reader, piece)
        return found

    async def annotated_tags(
        self, remote: Remote, repository: Repository, digest: str | None
    ) -> Tags:
        """Those that the client knows of. A cache below gives their digest, or an empty one."""
        if digest is None:
            tags = self.tags.shown_to(remote.fingerprint, repository)
        else:
            tags = self.tags.named(digest, repository)
        if tags:
            return tags
        listed = await self.refs(
            remote, refs.request(repository.object_format, refs.TAGS, peel=True)
        )
        return Tags.of({ref.oid: ref.peeled for ref in listed if ref.peeled})

    async def branch_tips(self, remote: Remote, object_format: str) -> list[bytes]:
        """HEAD first."""
        listed = await self.refs(remote, refs.request(object_format, refs.HEAD, refs.BRANCHES))
        tips = (ref.oid for ref in listed if not ref.name.startswith(refs.TAGS))
        return list(dict.fromkeys(itertools.islice(tips, _MAX_BRANCHES)))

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
        self.tags.forget(matches)
        for key in [key for key, listing in self._held.items() if matches(listing.repository)]:
            self._release(key)

    def _within_ttl(self, remote: Remote, listing: Listing) -> bool:
        name = _name(remote)
        since = max(time.monotonic() - self._ttl, self._pushed.get(name, 0.0))
        return listing.asked > since and name not in self._pushing

    def _start(self, key: Key, remote: Remote, request: Request, begun: Paused | None) -> Listing:
        listing = Listing(self._store, remote, request)
        if not begun:  # that one was asked for already
            self._next[key] = listing
        listing.task = self._tasks.spawn(self._list(key, listing, remote, begun))
        return listing

    def _stop(self, key: Key, listing: Listing) -> None:
        if self._next.get(key) is listing:
            del self._next[key]
        assert listing.task
        cancel(listing.task)

    async def _list(self, key: Key, listing: Listing, remote: Remote, begun: Paused | None) -> None:
        """Nobody joins it once it has been asked for: it could miss their push."""
        held = False
        self._running[key] += 1
        try:
            if self._running[key] > 1 and not begun:
                await asyncio.sleep(_GATHER)
            if self._next.get(key) is listing:
                del self._next[key]
            await listing.download(begun, partial(self._learn, remote, listing))
            held = self._hold(key, listing)
        except CacheproxyError as error:
            listing.spool.finish(error)
        finally:
            listing.spool.finish(CacheproxyError("the cache stopped listing refs; try again"))
            listing.task = None
            self._running[key] -= 1
            if not self._running[key]:
                del self._running[key]
            if not held:
                await listing.close()

    def _learn(self, remote: Remote, listing: Listing) -> None:
        self.tips.learn(listing.repository.url, listing.first)
        if listing.tags:
            self.tags.note(remote.fingerprint, listing.repository, listing.tags, listing.asked)
        else:
            self.tags.note_other_listing(remote.fingerprint)

    def _hold(self, key: Key, listing: Listing) -> bool:
        old = self._held.get(key)
        if (
            not (self._ttl or self._in_outage)
            or listing.lost
            or (old and old.asked > listing.asked)
        ):
            return False
        if old:
            self._release(key)
        self._held[key] = listing
        self._held_memory += listing.memory + _OVERHEAD
        self._held_disk += listing.size
        while self._held_memory > _MAX_HELD or self._held_disk > self._store.max_size // 10:
            self._release(next(iter(self._held)))
        return True

    def _release(self, key: Key) -> None:
        listing = self._held.pop(key)
        self._held_memory -= listing.memory + _OVERHEAD
        self._held_disk -= listing.size
        self._tasks.spawn(listing.close())


def _name(remote: Remote) -> str:
    return bare_name(unquote(f"{remote.host.url}/{remote.path}"))
