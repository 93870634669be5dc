"""Watches each caller's lazy fetches, and adds to those that are steps of a walk."""

import asyncio
import re
import sqlite3
import time
from collections.abc import AsyncGenerator, Hashable
from contextlib import aclosing, closing, suppress
from dataclasses import dataclass, field

from cachetools import LRUCache

from cacheproxy.ahead.index import FILE, PathIndex
from cacheproxy.ahead.indexer import Indexer
from cacheproxy.ahead.trees import TreeWalks
from cacheproxy.ahead.walks import Step, Walk
from cacheproxy.clone.cloning import WHOLE_HISTORY, Cloning
from cacheproxy.clone.lazy_history import LazyHistory
from cacheproxy.clone.scope import BLOBLESS, COMMITS, Scope
from cacheproxy.errors import CacheproxyError, NotKept
from cacheproxy.fetch.lazy import LazyFetch
from cacheproxy.metrics import Metrics
from cacheproxy.protocol.objects import BLOB
from cacheproxy.refs.listings import Listings
from cacheproxy.store.entry import Entry, Repository
from cacheproxy.store.history import History
from cacheproxy.tasks import Tasks
from cacheproxy.upstream.origins import Route

_MAX_WANTS = 256
_MAX_CALLERS = 1024
_MAX_WALKS = 4  # for each caller, who may be a whole office behind one address
_MAX_REMEMBERED = 500_000  # ids, in all walks together
# Git starts several processes for each lazy fetch, so anything quicker is not one walk.
_TOO_QUICK = 0.005
_STEP_WITHIN = 5.0
_PAGER_PAUSE = 600.0
_STRAYS_TO_PULL = 3
# A fetch for more is likelier a checkout's, and is no reason to pull a history.
_STEP_WANTS = 16
# A caller who fetches on and on without walking is looked at for three fetches in this many.
_SAMPLE_EVERY = 48
_PULL_EVERY = 60.0
_MAX_PULLS = 8
# How a .gitmodules begins, after any byte order mark and comments.
_SUBMODULE = re.compile(rb"(?:\xef\xbb\xbf)?(?:\s|[#;].*)*+\[submodule\b")
_MAX_GITMODULES = 256 * 1024


@dataclass(slots=True)
class _Caller:
    seen: float = 0.0
    first: list[bytes] = field(default_factory=list)  # located only if another fetch follows
    strays: set[bytes] = field(default_factory=set)  # one want of each fetch the index lacks
    fruitless: int = 0  # fetches in a row that were no step of a walk
    pulled: float = -_PULL_EVERY
    walks: list[Walk] = field(default_factory=list)
    lock: asyncio.Lock = field(default_factory=asyncio.Lock)


@dataclass(slots=True)
class Guess:
    walk: Walk
    blobs: list[bytes]


class ReadAhead:
    def __init__(
        self, cloning: Cloning, listings: Listings, metrics: Metrics, background: Tasks
    ) -> None:
        self._cloning, self._store, self._settings = cloning, cloning.store, cloning.settings
        self._listings, self._metrics, self._background = listings, metrics, background
        self._callers: LRUCache[Hashable, _Caller] = LRUCache(_MAX_REMEMBERED, _weight)
        self._indexer = Indexer(cloning.store, background)
        self._trees = TreeWalks(cloning, metrics)
        self._pulling: set[Repository] = set()
        cloning.on_partial_clone = self._index

    def _index(self, repository: Repository) -> None:
        if self._settings.read_ahead:
            self._indexer.update(repository)

    @property
    def pending(self) -> int:
        """Histories being pulled or indexed."""
        return len(self._pulling) + self._indexer.busy

    async def answer(
        self,
        fetch: LazyFetch,
        history: LazyHistory,
        route: Route,
        repository: Repository,
        address: str | None,
    ) -> AsyncGenerator[bytes] | None:
        """The pack with its extras, if this fetch is a step of a walk."""
        wants, key = fetch.wants, (route.remote.fingerprint, address)
        if not self._settings.read_ahead or len(wants) > _MAX_WANTS:
            return None
        if not wants[1:] and (walk := await self._trees.follow(key, repository, wants[0])):
            return self._trees.pack(fetch, history, repository, walk)
        if guess := await self._guess(route, repository, key, list(wants)):
            return self._pack(fetch, route, repository, guess)
        return None

    def note_trees(
        self, fetch: LazyFetch, size: int, route: Route, repository: Repository, address: str | None
    ) -> None:
        """After a fetch that got so many bytes of trees, and was no step of a walk."""
        if self._settings.read_ahead and not fetch.wants[1:]:
            key, missed = (route.remote.fingerprint, address), size if fetch.fetched.misses else 0
            if self._trees.note_stray(key, fetch.wants[0], missed=missed):
                self._background.spawn(self._pull(route, repository, COMMITS))

    async def _guess(
        self, route: Route, repository: Repository, key: Hashable, wants: list[bytes]
    ) -> Guess | None:
        now = time.monotonic()
        if not (caller := self._callers.get(key)):
            caller = self._callers[key] = _Caller()
        pause, caller.seen = now - caller.seen, now
        if not _TOO_QUICK < pause < _STEP_WITHIN:
            caller.strays.clear()
            caller.first, caller.fruitless = [], 0
            caller.walks = [
                w for w in caller.walks if w.established and now - w.seen < _PAGER_PAUSE
            ]
            if pause <= _TOO_QUICK:
                return None
            if not caller.walks:
                caller.first, caller.strays = (
                    wants,
                    {wants[0]} if len(wants) <= _STEP_WANTS else set(),
                )
                return None
        caller.fruitless += 1
        walking = any(now - walk.seen < _STEP_WITHIN for walk in caller.walks if walk.established)
        if (
            caller.fruitless > _SAMPLE_EVERY
            and caller.fruitless % _SAMPLE_EVERY >= 3
            and not walking
        ):
            return None
        guess, known = None, False
        history = self._store.histories.get(repository)
        if history:
            async with caller.lock:
                guess, known = await asyncio.to_thread(self._follow, history, caller, wants, now)
        if known:
            caller.strays.clear()
        else:
            caller.first = wants  # the index may have it by the next fetch
            if len(caller.strays) == _STRAYS_TO_PULL:
                caller.fruitless = 0  # so that the walk is picked up as soon as the index is there
            elif len(wants) <= _STEP_WANTS:
                caller.strays.add(wants[0])
        if len(caller.strays) == _STRAYS_TO_PULL and now - caller.pulled > _PULL_EVERY:
            strays = list(caller.strays)  # another client at this address may clear them meanwhile
            # A hit sends the origin nothing, however many come in a row.
            found = await self._store.find(repository, [*wants, *strays])
            missed = any(want not in found for want in wants)
            # A walk that fetches trees needs only the commits.
            has_trees = any(entry.type != BLOB for entry in found.values())
            if has_trees or (missed and await self._need_no_index(repository, strays)):
                caller.strays.clear()  # so that a walk that follows is judged by its own wants
            elif missed:
                caller.pulled = now
                self._background.spawn(self._pull(route, repository, BLOBLESS))
        if guess:
            caller.fruitless = 0
            self._callers[key] = caller  # weighs it anew
        return guess

    async def _pack(
        self, fetch: LazyFetch, route: Route, repository: Repository, guess: Guess
    ) -> AsyncGenerator[bytes]:
        """The wants, and as much of the guess as fits. A guess that fails costs only time."""
        budget, blobs = self._settings.read_ahead_size, guess.blobs
        missed, fetched = await fetch.has_misses(), 0
        # A hit never waits for upstream: it takes along only what is stored.
        if missed:
            if guess.walk.commits:
                blobs = await self._without_large(route, repository, blobs)
            # Sizes are mostly unknown beforehand, so a download that runs over is broken off.
            fetched = await fetch.prefetch(blobs, 2 * budget)
        stored = await self._store.find(repository, blobs)
        small = [
            e
            for oid in blobs
            if (e := stored.get(oid)) and e.size <= self._settings.read_ahead_blob
        ]
        count = len(small)
        while _cost(small[:count]) > budget:
            count = count * 3 // 4
        if count < len(small) or (missed and len(stored) < len(blobs)):
            guess.walk.back_off(entry.oid for entry in small[count:])
        if not missed:
            guess.walk.take_back(oid for oid in blobs if oid not in stored)
        fetch.extras = [entry.oid for entry in small[:count]]
        self._metrics.read_ahead_fetched.inc(fetched)
        self._metrics.read_ahead_objects.inc(count)
        self._metrics.read_ahead_replies.labels("commits" if guess.walk.commits else "path").inc()
        async with aclosing(fetch.pack()) as pieces:
            async for piece in pieces:
                yield piece

    def _follow(
        self, history: History, caller: _Caller, wants: list[bytes], now: float
    ) -> tuple[Guess | None, bool]:
        """In a thread. Also says whether the index knows the wants."""
        if not (history.path / FILE).exists():
            return None, False
        try:
            with closing(PathIndex(history.path)) as index:
                first, caller.first = caller.first, []
                if first and (step := Step.locate(index, first)):
                    caller.walks = [Walk.begin(step, now), *caller.walks]
                if not (step := Step.locate(index, wants)):
                    return None, False
                return _advance(index, caller, step, now), True
        except sqlite3.OperationalError:  # being made, or evicted
            return None, False
        except sqlite3.Error as error:
            self._indexer.discard(history, error)
            return None, False

    async def _need_no_index(self, repository: Repository, strays: list[bytes]) -> bool:
        """One is a tree that the history holds, or a .gitmodules.

        `git fetch` reads each new version of that file, and walks no further.
        """

        def has_submodules() -> bool:
            with self._store.reader(repository, counts_as_use=False) as reader:
                small = (e for e in reader.find(strays).values() if e.size <= _MAX_GITMODULES)
                return any(_SUBMODULE.match(reader.content(entry)) for entry in small)

        with suppress(CacheproxyError):
            if await asyncio.to_thread(has_submodules):
                return True
            if self._store.histories.get(repository):
                async with self._cloning.walker(repository) as walker:
                    return b"tree" in (await walker.types(strays)).values()
        return False

    async def _pull(self, route: Route, repository: Repository, scope: Scope) -> None:
        cloning = self._cloning
        coming = cloning.downloads.under_way(repository) or self._indexer.is_behind(repository)
        # Without a filter, the history would come with every version of every file.
        possible = route.remote.server.filters and not cloning.declined(repository, WHOLE_HISTORY)
        if (
            coming
            or not possible
            or repository in self._pulling
            or len(self._pulling) >= _MAX_PULLS
        ):
            return
        self._pulling.add(repository)
        try:
            tips = await self._listings.branch_tips(route.remote, repository.object_format)
            async with cloning.walker(repository) as walker:
                puller = cloning.puller(walker, route)
                async with cloning.downloads.in_background(
                    repository, shallow=False
                ) as puller.download:
                    await puller.whole(tips, scope)
            self._indexer.update(repository)
        except NotKept as why:
            self._store.note_not_kept(repository, why)
            if why.lasting:
                cloning.decline(repository, WHOLE_HISTORY, why)
        finally:
            self._pulling.discard(repository)

    async def _without_large(
        self, route: Route, repository: Repository, blobs: list[bytes]
    ) -> list[bytes]:
        """Where the origin tells sizes, a large blob need not even be fetched."""
        stored = await self._store.find(repository, blobs)
        with suppress(CacheproxyError):
            if not route.remote.host.health.error:
                unknown = [oid for oid in blobs if oid not in stored]
                sizes = await route.remote.sizes(unknown, repository.object_format)
                return [oid for oid in blobs if sizes.get(oid, 0) <= self._settings.read_ahead_blob]
        return blobs


def _weight(caller: _Caller) -> int:
    return max(sum(len(walk.sent) for walk in caller.walks), _MAX_REMEMBERED // _MAX_CALLERS)


def _advance(index: PathIndex, caller: _Caller, step: Step, now: float) -> Guess | None:
    walks = [w for w in caller.walks if w.established or now - w.seen < _STEP_WITHIN]
    for walk in walks:
        # Git never asks for what it was sent, so that would be another client at the same address.
        if not walk.sent.issuperset(step.wants) and (blobs := walk.follow(index, step)) is not None:
            walk.seen = now
            caller.walks = [walk, *(other for other in walks if other is not walk)]
            return Guess(walk, blobs) if blobs else None
    for walk in walks:
        if now - walk.seen < _STEP_WITHIN:
            walk.notice(index, step)
    # Newest first, but a walk under way outlasts any number of stray fetches.
    kept = sorted(walks, key=lambda walk: not walk.established)[:_MAX_WALKS]
    caller.walks = [Walk.begin(step, now), *kept]
    caller.walks.sort(key=lambda walk: not walk.established or not walk.sent.isdisjoint(step.wants))
    return None


def _cost(entries: list[Entry]) -> int:
    """A delta whose base does not go along is rebuilt, and is then at most about its full size."""
    sent = {entry.oid for entry in entries}
    return sum(e.length if not e.base or e.base in sent else e.size for e in entries)
