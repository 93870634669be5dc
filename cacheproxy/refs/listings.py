"""Ref listings. By default each comes from a request sent to the origin after the client's own.

A listing belongs to the credentials that it was made for, since hosts may hide refs by user.
"""

import asyncio
import itertools
import time
from collections import Counter
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import aclosing, contextmanager
from functools import partial
from urllib.parse import unquote

from cachetools import LRUCache

from cacheproxy.config import Settings
from cacheproxy.config.values import bare_name
from cacheproxy.errors import CacheproxyError, SharedWorkFailed, UpstreamDown
from cacheproxy.protocol import refs, v0
from cacheproxy.protocol.refs import Ref, RefReader
from cacheproxy.protocol.request import Request
from cacheproxy.refs.following import Following, any_tagged
from cacheproxy.refs.listing import Listing, read_refs
from cacheproxy.refs.tags import ShownTags, Tags
from cacheproxy.refs.tips import Tips
from cacheproxy.sharing import TRIES, InFlight, Share
from cacheproxy.store.entry import Repository
from cacheproxy.store.store import Store
from cacheproxy.tally import Tally
from cacheproxy.tasks import Tasks
from cacheproxy.upstream.paused import Paused
from cacheproxy.upstream.remote import Remote

_MAX_HELD = 32 * 1024**2
_OVERHEAD = 1024
_MAX_PUSHED = 4096
_MAX_BRANCHES = 1000
# While a listing is out, those that come within this time share the next.
_GATHER = 0.05
# A v0 origin's listing is held this long for a git that follows tags, unless it is small.
_FOR_FOLLOWING, _SMALL = 60.0, 16 * 1024

Key = tuple[bytes, bytes]  # who asked about which repository, and for what


class _Held(LRUCache[Key, Listing]):
    """Listings that may be given out again. Each has a file to give up when it goes."""

    def __init__(self, tasks: Tasks, max_disk: int) -> None:
        def weight(listing: Listing) -> int:
            """Its memory, or its share of the disk's limit on the same scale."""
            return max(listing.memory + _OVERHEAD, listing.size * _MAX_HELD // max_disk)

        super().__init__(_MAX_HELD, weight)
        self._tasks = tasks

    def __delitem__(self, key: Key) -> None:
        self._tasks.spawn(self[key].close())
        super().__delitem__(key)


class Listings:
    def __init__(self, settings: Settings, store: Store, tasks: Tasks) -> None:
        self.tips, self.tags, self.following = Tips(), ShownTags(), Following()
        self._settings = settings
        self._store, self._patience = store, settings.client_timeout
        self._held = _Held(tasks, settings.max_size // 10)
        self._in_flight: InFlight[Key, Listing] = InFlight(tasks)
        self._running: Counter[Key] = Counter()
        self._pushing: Counter[str] = Counter()
        self._pushed: LRUCache[str, float] = LRUCache(_MAX_PUSHED)

    async def stream(
        self, remote: Remote, request: Request, tally: Tally, begun: Paused | None = None
    ) -> AsyncGenerator[bytes]:
        # A v0 origin lists everything, so one answer serves whatever v2 asks for.
        translator = v0.RefsTranslator(request) if request.version > remote.server.version else None
        asked = refs.advertisement(request.object_format) if translator else request
        again = bool(translator) and await self._follows_tags(remote, request, asked)
        async with aclosing(self._stream(remote, asked, begun, again)) as pieces:
            async for source, piece in pieces:
                if translator:
                    piece = await asyncio.to_thread(translator.feed, piece)
                tally.bytes[source] += len(piece)
                if piece:
                    yield piece

    async def _stream(
        self, remote: Remote, request: Request, begun: Paused | None, again: bool
    ) -> AsyncGenerator[tuple[str, bytes]]:
        """Each piece, with its source. `again`: this git command has had a listing already."""
        key = _key(remote, request)
        fresh = key in self._held and self._is_fresh(remote, self._held[key], again)
        started = False
        for may_join in () if fresh else TRIES:
            share = may_join and self._in_flight.join(key)
            share = share or self._start(key, remote, request, begun)
            source = "passthrough" if share.leads else "coalesced"
            try:
                with share.waiting():
                    async with aclosing(self._read(share.work)) as pieces:
                        async for piece in pieces:
                            started = True
                            yield source, piece
                return
            except (UpstreamDown, SharedWorkFailed):
                is_down = share.leads or remote.host.health.error
                if not started and is_down and self._settings.outage_refs and key in self._held:
                    break
                if started or share.leads:
                    raise
        self._learn(remote, held := self._held[key])
        async with aclosing(self._read(held)) as pieces:
            async for piece in pieces:
                yield "cache", piece

    async def _read(self, listing: Listing) -> AsyncGenerator[bytes]:
        listing.spool.attach(reader := object())
        try:
            async for piece in listing.spool.read(reader):
                yield piece
        finally:
            listing.spool.detach(reader)
            if not (listing.spool.has_readers or listing.spool.finished):
                self._in_flight.stop(listing)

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
            self._pushed[name] = time.monotonic()

    def forget(self, matches: Callable[[Repository], bool]) -> None:
        self.tags.forget(matches)
        for key in [key for key, listing in self._held.items() if matches(listing.repository)]:
            del self._held[key]

    async def _follows_tags(self, remote: Remote, request: Request, asked: Request) -> bool:
        if request.values(b"ref-prefix"):
            return False
        commits = await self.following.take(remote.fingerprint, remote.credentials.address)
        if commits and (listing := self._held.get(_key(remote, asked))):
            reader = RefReader(request.object_format)
            async with aclosing(self._read(listing)) as pieces:
                async for piece in pieces:
                    if any_tagged(commits, await read_refs(reader, piece)):
                        return True
        return False

    def _is_fresh(self, remote: Remote, listing: Listing, again: bool) -> bool:
        name, since = (
            _name(remote),
            time.monotonic() - max(self._settings.refs_ttl, _FOR_FOLLOWING * again),
        )
        return listing.asked > max(since, self._pushed.get(name, 0.0)) and name not in self._pushing

    def _start(
        self, key: Key, remote: Remote, request: Request, begun: Paused | None
    ) -> Share[Listing]:
        listing = Listing(self._store, remote, request, self._patience)
        keys = [] if begun else [key]  # that one was asked for already
        return self._in_flight.start(keys, listing, self._list(key, listing, remote, begun))

    async def _list(self, key: Key, listing: Listing, remote: Remote, begun: Paused | None) -> None:
        """Nobody joins it once it has been asked for: it could miss their push."""
        held = False
        self._running[key] += 1
        try:
            if self._running[key] > 1 and not begun:
                await asyncio.sleep(_GATHER)
            self._in_flight.close(listing)
            await listing.download(begun, partial(self._learn, remote, listing))
            held = self._hold(key, listing, remote)
        except CacheproxyError as error:
            listing.spool.finish(error)
        finally:
            listing.spool.finish(CacheproxyError("the cache stopped listing refs; try again"))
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

    def _hold(self, key: Key, listing: Listing, remote: Remote) -> bool:
        old, for_good = self._held.get(key), self._settings.refs_ttl or self._settings.outage_refs
        if old and old.asked > listing.asked:
            return False
        self._held.pop(key, None)
        server = remote.server
        for_following = server.version == 0 and server.filters and listing.spool.size > _SMALL
        fits = not listing.lost and self._held.getsizeof(listing) <= self._held.maxsize
        if not (fits and (for_good or for_following)):
            return False
        self._held[key] = listing
        if not for_good:
            asyncio.get_running_loop().call_later(_FOR_FOLLOWING, self._release, key, listing.asked)
        return True

    def _release(self, key: Key, asked: float) -> None:
        if (listing := self._held.get(key)) and listing.asked == asked:
            del self._held[key]


def _key(remote: Remote, request: Request) -> Key:
    return remote.fingerprint, remote.digest((request.version, sorted(request.arguments)))


def _name(remote: Remote) -> str:
    return bare_name(unquote(remote.url))
