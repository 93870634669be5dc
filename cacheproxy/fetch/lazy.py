"""Answers a lazy fetch: look up, get the misses, stream."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import AsyncExitStack, aclosing, suppress
from dataclasses import dataclass
from enum import Enum, auto
from typing import Protocol

from cacheproxy.errors import (
    Busy,
    CacheproxyError,
    Damaged,
    GitFailed,
    NotKept,
    SharedWorkFailed,
    Uncached,
)
from cacheproxy.fetch.fill import State
from cacheproxy.fetch.fills import Fetched, Fills, FillShare
from cacheproxy.fetch.packing import Packed, show_to_git, start_packing
from cacheproxy.fetch.search import NO_SEARCH, Search, choose
from cacheproxy.git.runner import Priority
from cacheproxy.protocol import pack
from cacheproxy.protocol.objects import BLOB
from cacheproxy.protocol.request import BLOBLESS, Request
from cacheproxy.sharing import TRIES
from cacheproxy.store.entry import Entry, Repository
from cacheproxy.store.plan import Plan, find_wants, plan
from cacheproxy.store.reader import ObjectReader
from cacheproxy.store.render import render
from cacheproxy.store.store import Store
from cacheproxy.tally import Tally
from cacheproxy.tasks import in_thread_for
from cacheproxy.upstream.origins import Route

# Below these, handing a hit to a thread costs more than answering it.
_INLINE_WANTS = 8
_INLINE_WORK = 512 * 1024
# Each try may end with the misses stored, so one more is needed to send them.
_ROUNDS = (*TRIES, False)


class Finding(Enum):
    """What a repository's history makes of a lazy fetch's misses."""

    NOTHING = auto()
    STORED = auto()  # a clone or a pull has brought blobs, so it is worth looking again
    TREES = auto()  # it holds every want
    COMMITS = auto()


class HistoryAdvice(Protocol):
    async def consult(
        self, wants: list[bytes], missing: list[bytes], fetched: Fetched | None
    ) -> Finding:
        """Only with `fetched` may it pull, and it adds there what that brings."""

    def trees(self, wants: list[bytes]) -> AsyncGenerator[bytes]:
        """A pack of them and their subtrees."""

    def note_search(self, wants: list[bytes]) -> None:
        """These could not be copied as they are stored, which a repack can mend."""


@dataclass(slots=True)
class _Stored:
    found: dict[bytes, Entry]
    missing: list[bytes]
    search: Search
    copied: Plan  # all that is found and is not searched


class LazyFetch:
    def __init__(
        self,
        store: Store,
        fills: Fills,
        route: Route,
        repository: Repository,
        request: Request,
        tally: Tally,
        history: HistoryAdvice,
    ) -> None:
        self.extras: list[bytes] = []  # to send along, if they are stored
        # If `pack` ends before it has begun, one of these says why.
        self.wants_commits = False
        self.passed_on: Uncached | None = None
        self._store, self._fills, self._route, self._history = store, fills, route, history
        self._repository, self._request, self._tally = repository, request, tally
        self._fetched = Fetched()
        self._wanted_bytes = 0

    def small_hit(self) -> bytes | None:
        """The whole pack, if it is a few small blobs that are already in memory."""
        wants = self._request.wants
        if len(wants) > _INLINE_WANTS:
            return None
        with self._store.reader(self._repository) as reader:
            reader.may_block = False
            found = reader.find(wants)
            if len(found) < len(wants) or any(entry.type != BLOB for entry in found.values()):
                return None
            try:
                contents = plan(reader, found)
                if contents.work > _INLINE_WORK or (wants[1:] and choose(reader, found)):
                    return None
                writer = pack.Writer(len(contents.entries), self._repository.object_format)
                entries = writer.add(b"".join(render(reader, contents)))
            except (BlockingIOError, Damaged):
                return None
        self._tally.objects["hit"] = len(wants)
        self._tally.bytes["cache"] = len(entries)
        return writer.header + entries + writer.trailer()

    async def pack(self, *, hits_only: bool = False) -> AsyncGenerator[bytes]:
        """With `hits_only`, of the wants that are stored, for a cache that will look further."""
        why = Uncached.NO_ROOM  # if the rounds run out, what was stored is evicted at once
        for number, may_join in enumerate(_ROUNDS):
            try:
                async with AsyncExitStack() as stack:
                    if source := await self._round(stack, number == 0, may_join, hits_only):
                        async for piece in await stack.enter_async_context(aclosing(source)):
                            yield piece
                        return
            except (NotKept, Busy, Damaged, GitFailed, SharedWorkFailed) as error:
                if self._tally.bytes or (hits_only and number == len(TRIES)):
                    raise
                why = error.uncached
                if isinstance(error, NotKept | Busy) and not hits_only:
                    break
            if self.wants_commits:
                return
        self.passed_on = why

    async def has_misses(self) -> bool:
        wants = self._request.wants
        return len(await self._store.find(self._repository, wants)) < len(wants)

    async def prefetch(self, extras: list[bytes], budget: int) -> int:
        """Stores the missing wants and extras, in one batch. Returns how many extras that took."""
        wants = self._request.wants
        with suppress(CacheproxyError):  # the wants then get a try of their own
            fetched = await self._fills.fetch(self._route, self._repository, wants + extras, budget)
            own, objects = fetched.own.intersection(wants), fetched.objects.intersection(wants)
            self._fetched = Fetched(objects, own, fetched.sizes)
            return len(fetched.objects) - len(objects)
        return 0

    async def _round(
        self, stack: AsyncExitStack, first: bool, may_join: bool, hits_only: bool
    ) -> AsyncGenerator[bytes] | None:
        """The pack; or nothing, once the misses are stored or the wants turn out to be commits."""
        wants, fills = self._request.wants, self._fills
        reader = stack.enter_context(self._store.reader(self._repository))
        await fills.wait_for_the_index(self._repository, wants)
        stored, finding = await self._look_up(reader, consult=first, may_pull=not hits_only)
        # Without a filter a tree's files must go along, as they do in a clone.
        trees = finding is Finding.TREES or any(e.type != BLOB for e in stored.found.values())
        if finding is Finding.COMMITS or (trees and BLOBLESS not in self._request.arguments):
            self.wants_commits = True
            return None
        if finding is Finding.TREES:
            return self._stream_trees()
        missing = [] if hits_only else stored.missing
        shares = stack.enter_context(
            fills.sharing(self._route, self._repository, missing, may_join)
        )
        self._fetched.expect(shares, missing)
        if await self._can_follow(stored, shares):
            absent = len(stored.missing) - len(missing)
            return self._stream(stack, reader, stored, shares, absent)
        await self._fetched.wait_for(shares)
        if any(share.work.state is State.COMMITS and share.is_all for share in shares):
            self.wants_commits = True
        return None

    async def _look_up(
        self, reader: ObjectReader, *, consult: bool, may_pull: bool
    ) -> tuple[_Stored, Finding]:
        wants, finding = self._request.wants, Finding.NOTHING
        for _ in _ROUNDS:
            with self._fills.watching(self._repository) as stored_since:
                stored = await in_thread_for(len(wants), self._find, reader)
                if stored.missing and consult:
                    fetched = self._fetched if may_pull else None
                    finding = await self._history.consult(wants, stored.missing, fetched)
                    if finding is Finding.STORED:
                        stored_since.update(stored.missing)
                consult = False
            if stored_since.isdisjoint(stored.missing):
                break
        return stored, finding

    def _find(self, reader: ObjectReader) -> _Stored:
        wants, search = self._request.wants, NO_SEARCH
        found = find_wants(reader, wants)
        missing = [oid for oid in wants if oid not in found]
        if self.extras:
            self._wanted_bytes = sum(entry.length for entry in found.values())
            found = reader.find(self.extras) | found
        else:
            search = choose(reader, found)
        copied = {o: e for o, e in found.items() if o not in search.families} if search else found
        return _Stored(found, missing, search, plan(reader, copied, search.families))

    async def _can_follow(self, stored: _Stored, shares: list[FillShare]) -> bool:
        """Fills can be streamed as they arrive only if no object could be in the pack twice."""
        if not all(share.is_all for share in shares):
            return False
        if shares and not stored.copied.entries.keys().isdisjoint(stored.missing):
            return False
        sole = len(shares) == 1 and not stored.found
        for share in shares:
            fill = share.work
            await fill.begun.wait()
            failed = fill.state is State.FAILED
            if failed or not fill.count or (fill.count != share.wanted and not sole):
                return False
        return True

    async def _stream(
        self,
        stack: AsyncExitStack,
        reader: ObjectReader,
        stored: _Stored,
        shares: list[FillShare],
        absent: int,
    ) -> AsyncGenerator[bytes]:
        copied, searched = await self._start_search(stack, reader, stored)
        count = len(copied.entries) + sum(share.work.count or 0 for share in shares)
        writer = pack.Writer(
            count + (searched.objects if searched else 0), reader.repository.object_format
        )
        # The header waits for the first entries: until then, damage costs only another round.
        header = writer.header
        pieces = (writer.add(piece) for piece in render(reader, copied))
        while copied.entries and (piece := await asyncio.to_thread(next, pieces, b"")):
            self._count_stored(len(piece))
            yield header + piece
            header = b""
        if searched:
            async for piece in searched.entries:
                self._count_stored(len(piece))
                yield header + writer.add(piece)
                header = b""
        for share in shares:
            with share.waiting():
                async for piece in share.work.spool.read(share):
                    self._tally.bytes[share.source] += len(piece)
                    yield header + writer.add(piece)
                    header = b""
            if share.work.state is State.NOT_KEPT and share.work.why:
                self._tally.not_kept = share.work.why.uncached
        misses, fetched = len(self._fetched.own), len(self._fetched.objects)
        hits = len(self._request.wants) - fetched - absent
        self._tally.objects.update(hit=hits, miss=misses, coalesced=fetched - misses)
        yield header + writer.trailer()

    async def _start_search(
        self, stack: AsyncExitStack, reader: ObjectReader, stored: _Stored
    ) -> tuple[Plan, Packed | None]:
        if not stored.search:
            return stored.copied, None
        self._history.note_search(self._request.wants)
        entries = {oid: stored.found[oid] for oid in stored.search.families}
        try:
            git = self._store.git(
                await show_to_git(stack, self._store, reader, entries), Priority.REPLY
            )
            search, object_format = stored.search, reader.repository.object_format
            packing = start_packing(
                stack, git, search.listing(), object_format, entries, hurried=search.is_old_snapshot
            )
            with self._store.runner.foreground:  # not while it streams, at the client's pace
                return stored.copied, await packing
        except (NotKept, Busy, GitFailed):  # a larger pack is better than none
            return await in_thread_for(len(stored.found), plan, reader, stored.found), None

    async def _stream_trees(self) -> AsyncGenerator[bytes]:
        async with aclosing(self._history.trees(self._request.wants)) as pieces:
            async for piece in pieces:
                self._count_stored(len(piece))
                yield piece
        misses = len(self._fetched.own)
        self._tally.objects.update(hit=len(self._request.wants) - misses, miss=misses)

    def _count_stored(self, size: int) -> None:
        """What was fetched for this very request is no hit, though it is read from the store."""
        if self.extras:
            wanted = min(size, self._wanted_bytes)
            self._tally.bytes["read_ahead"] += size - wanted
            self._wanted_bytes, size = self._wanted_bytes - wanted, wanted
        for source, fetched in self._fetched.sizes.items():
            part = min(size, fetched)
            self._tally.bytes[source] += part
            self._fetched.sizes[source] -= part
            size -= part
        self._tally.bytes["cache"] += size
