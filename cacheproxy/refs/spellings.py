"""Two spellings of one repository, such as `app` and `App.git`, share the store of the first.

Hosts differ in which names they take for the same, so names prove nothing. A caller is served from
another spelling's store only if the origin accepts that caller under both, and has lately listed
the same refs for both. The store is filled only from its own path.
"""

import asyncio
import hashlib
import sqlite3
import time
from collections.abc import Awaitable, Callable
from contextlib import aclosing, suppress
from dataclasses import dataclass, field, replace
from urllib.parse import unquote

from cachetools import LRUCache, TTLCache

from cacheproxy.access.verdicts import Grant
from cacheproxy.config.values import bare_name
from cacheproxy.errors import (
    BadReply,
    Busy,
    CacheproxyError,
    Refusal,
    RemoteError,
    SharedWorkFailed,
    UpstreamDown,
)
from cacheproxy.protocol import refs
from cacheproxy.refs.listing import read_refs
from cacheproxy.sharing import TRIES, InFlight, Share
from cacheproxy.store.entry import Repository
from cacheproxy.store.store import Store
from cacheproxy.tasks import Tasks, side_by_side
from cacheproxy.upstream.remote import Remote

Authorise = Callable[[Remote], Awaitable[Grant]]
# A comparison holds for a minute, and a second longer for each kB that it cost the WAN.
HOLDS_FOR, _BYTES_A_SECOND = 60.0, 1000
# What the store holds is looked up again after this long.
_REMEMBERED_FOR = 3600.0
_MAX_NAMES, _MAX_RUNNING = 50_000, 256


@dataclass(eq=False)
class _Comparison:
    other: Repository
    asked: float = field(default_factory=time.monotonic)
    holds_for: float = 0.0
    same: bool = False
    error: CacheproxyError | None = None
    done: asyncio.Event = field(default_factory=asyncio.Event)

    @property
    def used_up(self) -> float:
        return (time.monotonic() - self.asked) / self.holds_for


class Spellings:
    def __init__(self, store: Store, tasks: Tasks) -> None:
        self._store, self._tasks = store, tasks
        # For each spelling, the one whose store it may share, or itself.
        self._stored_as: TTLCache[Repository, Repository] = TTLCache(_MAX_NAMES, _REMEMBERED_FOR)
        # The first spelling of each name, also before anything of it is stored.
        self._first: TTLCache[tuple[str, str], Repository] = TTLCache(_MAX_NAMES, _REMEMBERED_FOR)
        self._same: LRUCache[Repository, _Comparison] = LRUCache(_MAX_NAMES)
        self._in_flight: InFlight[Repository, _Comparison] = InFlight(tasks)
        self._preparing = 0

    async def resolve(self, caller: Remote, grant: Grant, authorise: Authorise) -> Grant:
        """The grant whose store answers this caller: another spelling's, or the same."""
        repository = grant.repository
        if not (other := self._stored_as.get(repository)):
            other = self._stored_as[repository] = await self._look_up(repository)
        base = f"{caller.host.url}/"
        if other == repository or not other.url.startswith(base):
            return grant
        try:
            theirs = await authorise(replace(caller, path=other.url.removeprefix(base)))
            if theirs.repository == other and await self._are_the_same(caller, grant, theirs):
                return theirs
        except (UpstreamDown, Busy):
            return grant
        except (Refusal, RemoteError, BadReply) as no:  # about a name that the caller never used
            if isinstance(no, Refusal) and no.status == 429:
                raise
        self.part(repository)
        return grant

    def part(self, repository: Repository) -> None:
        """It has a store of its own from now on."""
        self._stored_as[repository] = repository

    def prepare(self, caller: Remote, grant: Grant, authorise: Authorise) -> None:
        """While the client lists refs, so that its fetch need not wait for `resolve`."""

        async def resolve() -> None:
            try:
                await self.resolve(caller, grant, authorise)
            finally:
                self._preparing -= 1

        shares = self._stored_as.get(grant.repository, grant.repository) != grant.repository
        if shares and self._preparing < _MAX_RUNNING:
            self._preparing += 1
            self._tasks.spawn(resolve())

    def doubt(self, repository: Repository) -> None:
        """The other spelling lacked something, so their refs are to be compared anew."""
        self._same.pop(repository, None)

    def forget(self, matches: Callable[[Repository], bool]) -> None:
        for repository in [each for each in self._stored_as if matches(each)]:
            self._stored_as.pop(repository, None)
            self._first.pop(_name(repository), None)

    async def _look_up(self, repository: Repository) -> Repository:
        name, stored = _name(repository), [h.repository for h in self._store.histories.all()]
        with suppress(sqlite3.Error):  # the next look-up of an object reports it
            stored += await asyncio.to_thread(self._store.catalogue.index.spellings, repository)
        if repository in stored:
            self._first.setdefault(name, repository)
            return repository
        alike = await asyncio.to_thread(lambda: [each for each in stored if _name(each) == name])
        return self._first.setdefault(name, alike[0] if alike else repository)

    async def _are_the_same(self, caller: Remote, ours: Grant, theirs: Grant) -> bool:
        old = self._same.get(ours.repository)
        old = old if old and old.other == theirs.repository else None
        if old and old.used_up < 1:
            if old.used_up > 1 / 2:
                self._compare(caller, ours, theirs, may_join=True)
            return True
        for may_join in TRIES:
            share = self._compare(caller, ours, theirs, may_join)
            await share.work.done.wait()
            if old and isinstance(share.work.error, UpstreamDown):
                return True  # outage grace has let this caller in under both
            with suppress(SharedWorkFailed), share.waiting():
                if share.work.error:
                    raise share.work.error
                break
        return share.work.same and share.work.other == theirs.repository

    def _compare(
        self, caller: Remote, ours: Grant, theirs: Grant, may_join: bool
    ) -> Share[_Comparison]:
        if may_join and (share := self._in_flight.join(ours.repository)):
            return share
        remotes = [
            replace(caller, path=g.path, advertisement=g.advertisement) for g in (ours, theirs)
        ]
        work = _Comparison(theirs.repository)
        return self._in_flight.start(
            [ours.repository], work, self._run(work, ours.repository, remotes)
        )

    async def _run(self, work: _Comparison, repository: Repository, remotes: list[Remote]) -> None:
        try:
            for _ in range(2):  # a push may come between the two listings
                (ours, size), (theirs, _) = await side_by_side(*map(_digest, remotes))
                if ours == theirs:
                    work.same, work.holds_for = True, HOLDS_FOR + 2 * size / _BYTES_A_SECOND
                    self._same[repository] = work
                    return
            self.doubt(repository)
        except CacheproxyError as error:
            work.error = error
        finally:
            work.done.set()


def _name(repository: Repository) -> tuple[str, str]:
    return bare_name(unquote(repository.url)), repository.object_format


async def _digest(remote: Remote) -> tuple[bytes, int]:
    """Of HEAD, the branches and the tags, and the listing's size."""
    object_format, digest, size = remote.server.object_format, hashlib.blake2b(), 0
    reader = refs.RefReader(object_format)
    request = refs.request(object_format, refs.HEAD, refs.BRANCHES, refs.TAGS)
    async with aclosing(remote.command(request)) as chunks:
        async for chunk in chunks:
            size += len(chunk)
            with remote.blaming_host():
                for ref in await read_refs(reader, chunk):
                    digest.update(b"%b%b\n" % (ref.oid, ref.name))
    with remote.blaming_host():
        reader.finish()
    return digest.digest(), size
