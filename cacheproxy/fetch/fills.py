"""The fills under way, by object, so that each missing object is asked for once."""

import asyncio
import math
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable, Iterator, Sequence
from contextlib import asynccontextmanager, contextmanager, suppress
from dataclasses import dataclass, field

from cacheproxy.config import Settings
from cacheproxy.errors import Busy, NotKept, Oversized, SharedWorkFailed, Uncached
from cacheproxy.fetch.fill import Fill, State
from cacheproxy.protocol.ids import Ids, compact
from cacheproxy.sharing import TRIES, InFlight, Share
from cacheproxy.store.entry import Repository
from cacheproxy.store.store import Store
from cacheproxy.tasks import Tasks, in_bulk_thread
from cacheproxy.upstream.origins import Route

_MAX_FILLS = 1024
_LARGE = 5000
# A large fill is joined only for at least this share of it. For less, asking again is quicker.
_WORTH_WAITING = 1 / 8


@dataclass(eq=False)
class FillShare(Share[Fill]):
    wanted: int  # how many of the fill's objects
    is_late: bool = False  # it has been stored since they were looked up

    @property
    def is_all(self) -> bool:
        return self.wanted == len(self.work.wants) and not self.is_late

    @property
    def source(self) -> str:
        return "upstream" if self.leads else "coalesced"


@dataclass(slots=True)
class Fetched:
    """What came from upstream for one request."""

    objects: set[bytes] = field(default_factory=set)
    own: set[bytes] = field(default_factory=set)  # those of them that it asked for itself
    sizes: Counter[str] = field(default_factory=Counter)  # now in the store, by source

    many: Counter[str] = field(default_factory=Counter)  # those that are only counted, likewise

    @property
    def misses(self) -> int:
        return len(self.own) + self.many["upstream"]

    @property
    def count(self) -> int:
        return len(self.objects) + self.many.total()

    def expect(self, shares: list[FillShare], missing: Sequence[bytes]) -> None:
        if isinstance(missing, Ids):
            own = sum(share.wanted for share in shares if share.leads)
            self.many = Counter(upstream=own, coalesced=len(missing) - own)
            return
        self.objects.update(missing)
        for share in shares:
            if share.leads:
                self.own.update(share.work.wants)

    async def wait_for(self, shares: list[FillShare]) -> None:
        """Raises why one of the fills stored nothing, unless it found its wants to be commits."""
        _stop_following(shares)
        for share in sorted(shares, key=lambda share: not share.leads):
            fill = share.work
            await fill.settled.wait()
            if isinstance(fill.why, NotKept):
                raise NotKept(fill.why.uncached, str(fill.why), lasting=fill.why.lasting)
            if fill.why:
                with share.waiting():
                    raise fill.why
            self.sizes[share.source] += fill.size * share.wanted // len(fill.wants)


class Fills:
    def __init__(self, store: Store, settings: Settings, tasks: Tasks) -> None:
        self._store, self._settings, self._tasks = store, settings, tasks
        self._in_flight: dict[Repository, InFlight[bytes, Fill]] = {}
        self._watchers: dict[Repository, list[set[bytes]]] = {}
        # Hashes of wants that proved too large to keep. Another try would evict half the cache.
        self._too_large: deque[int] = deque(maxlen=256)

    @property
    def are_large(self) -> bool:
        return sum(len(fill.wants) for fill in self._running()) > _LARGE

    @property
    def being_stored(self) -> int:
        """Those whose clients need not wait for that."""
        return sum(fill.spool.finished and not fill.settled.is_set() for fill in self._running())

    async def cancel(self, matches: Callable[[Repository], bool]) -> None:
        doomed = [fill for fill in self._running() if matches(fill.repository)]
        for fill in doomed:
            self._in_flight[fill.repository].stop(fill)
        for fill in doomed:
            await fill.settled.wait()

    async def fetch(
        self, route: Route, repository: Repository, oids: Sequence[bytes], budget: float = math.inf
    ) -> Fetched:
        """Stores those that are missing, or raises why it cannot."""
        fetched = Fetched()
        for may_join in TRIES:
            earlier = self.of_many(repository)
            with self.watching(repository) as stored:
                missing = await self._store.missing(repository, oids)
            if not isinstance(missing, Ids):
                missing = [oid for oid in missing if oid not in stored]
            with suppress(SharedWorkFailed):
                async with self.sharing(
                    route, repository, missing, may_join, earlier, budget
                ) as shares:
                    fetched.expect(shares, missing)
                    await fetched.wait_for(shares)
                    if all(share.work.state is State.STORED for share in shares):
                        return fetched
        raise NotKept(Uncached.NO_HISTORY, "the wants are commits")

    async def wait_for_the_index(self, repository: Repository, wants: Sequence[bytes]) -> None:
        """For fills that have all their bytes, and lack only their rows."""
        many = isinstance(wants, Ids)
        for fill in self.of_many(repository) if many else self._joinable(repository, wants):
            if fill.state is State.VERIFIED:
                await fill.settled.wait()

    @contextmanager
    def watching(self, repository: Repository) -> Iterator[set[bytes]]:
        """Collects what fills store meanwhile, which a look-up in a thread may just miss."""
        stored: set[bytes] = set()
        watchers = self._watchers.setdefault(repository, [])
        watchers.append(stored)
        try:
            yield stored
        finally:
            watchers[:] = [other for other in watchers if other is not stored]
            if not watchers:
                del self._watchers[repository]

    def of_many(self, repository: Repository) -> list[Fill]:
        """Those under way whose wants are `Ids`. Only requests for many objects join them."""
        table = self._in_flight.get(repository)
        fills = (fill for fill in (table.running if table else ()) if not fill.settled.is_set())
        return [fill for fill in fills if isinstance(fill.wants, Ids)]

    @asynccontextmanager
    async def sharing(
        self,
        route: Route,
        repository: Repository,
        missing: Sequence[bytes],
        may_join: bool,
        earlier: list[Fill],
        budget: float = math.inf,
    ) -> AsyncIterator[list[FillShare]]:
        """Joins the fills that bring any of `missing`, and starts others for the rest.

        `earlier` is what `of_many` gave before the look-up.
        """
        joined, rest, batch = dict[Fill, int](), missing, route.remote.host.batch
        if isinstance(missing, Ids):
            batch = len(missing)  # the fill parts them itself
            if may_join:
                joined, rest = await self._join_many(repository, missing, earlier)
        elif may_join and (joined := self._joinable(repository, missing)):
            claims = self._in_flight[repository].joinable
            rest = [oid for oid in missing if claims.get(oid) not in joined]
        if rest and len(self._running()) >= _MAX_FILLS:
            raise Busy("too many fetches are waiting for upstream; try again")
        shares = [FillShare(f, False, wanted, f.settled.is_set()) for f, wanted in joined.items()]
        for wants in (rest[start : start + batch] for start in range(0, len(rest), batch)):
            shares.append(
                FillShare(self._start(route, repository, wants, budget), True, len(wants))
            )
        # One order for all, or two requests could each wait for the other to read on.
        shares.sort(key=lambda share: share.work.number)
        for share in shares:
            share.work.spool.attach(share)
        try:
            yield shares
        finally:
            _stop_following(shares)

    def _running(self) -> list[Fill]:
        return [fill for table in self._in_flight.values() for fill in table.running]

    async def _join_many(
        self, repository: Repository, rest: Ids, earlier: list[Fill]
    ) -> tuple[dict[Fill, int], Sequence[bytes]]:
        """How many each fill brings, and the rest. It also looks at those that begin meanwhile."""
        joined, seen = dict[Fill, int](), set[Fill]()
        while fill := next(
            (f for f in (*earlier, *self.of_many(repository)) if f not in seen), None
        ):
            seen.add(fill)
            left = await in_bulk_thread(rest.__sub__, fill.wants)
            wanted = len(rest) - len(left)
            if not fill.why and wanted >= len(fill.wants) * _WORTH_WAITING:
                joined[fill], rest = wanted, left
        return joined, compact(rest)

    def _joinable(self, repository: Repository, wants: Sequence[bytes]) -> dict[Fill, int]:
        """With the number of `wants` that each brings."""
        if not (table := self._in_flight.get(repository)) or not table.joinable:
            return {}
        return {
            fill: wanted
            for fill, wanted in Counter(map(table.joinable.get, wants)).items()
            if fill
            and not fill.settled.is_set()
            and (len(fill.wants) <= _LARGE or wanted >= len(fill.wants) * _WORTH_WAITING)
        }

    def _start(
        self, route: Route, repository: Repository, wants: Sequence[bytes], budget: float
    ) -> Fill:
        self._in_flight = {key: table for key, table in self._in_flight.items() if table.running}
        table = self._in_flight.setdefault(repository, InFlight(self._tasks))
        fill = Fill(self._store, self._settings, repository, wants, budget)
        return table.start(
            () if isinstance(wants, Ids) else wants, fill, self._run(fill, route, table)
        ).work

    async def _run(self, fill: Fill, route: Route, table: InFlight[bytes, Fill]) -> None:
        wants = fill.wants
        sample = wants[:: len(wants) // _LARGE + 1] if isinstance(wants, Ids) else wants
        digest = hash((fill.repository, len(wants), sum(map(hash, sample))))
        try:
            await fill.run(route, too_large=digest in self._too_large)
        finally:
            table.close(fill)
            if isinstance(fill.why, Oversized) and digest not in self._too_large:
                self._too_large.append(digest)
            if fill.state is State.STORED and not isinstance(wants, Ids):
                for stored in self._watchers.get(fill.repository, ()):
                    stored.update(wants)
            await asyncio.shield(fill.close())


def _stop_following(shares: list[FillShare]) -> None:
    """Before waiting for fills to settle, since a fill may wait for those who follow it."""
    for share in shares:
        share.work.spool.detach(share)
