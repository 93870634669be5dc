"""The fills under way, by object, so that each missing object is asked for once."""

import asyncio
import math
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field

from cacheproxy.config import Settings
from cacheproxy.errors import Busy, NotKept, Oversized, SharedWorkFailed, Uncached
from cacheproxy.fetch.fill import Fill, State
from cacheproxy.sharing import TRIES, InFlight, Share
from cacheproxy.store.entry import Repository
from cacheproxy.store.store import Store
from cacheproxy.tasks import Tasks
from cacheproxy.upstream.origins import Route

_MAX_FILLS = 1024
_LARGE = 5000
# A large fill is joined only for at least this share of it. For less, asking again is quicker.
_WORTH_WAITING = 1 / 8


@dataclass(eq=False)
class FillShare(Share[Fill]):
    wanted: int  # how many of the fill's objects

    @property
    def is_all(self) -> bool:
        return self.wanted == len(self.work.wants)

    @property
    def source(self) -> str:
        return "upstream" if self.leads else "coalesced"


@dataclass(slots=True)
class Fetched:
    """What came from upstream for one request."""

    objects: set[bytes] = field(default_factory=set)
    own: set[bytes] = field(default_factory=set)  # those of them that it asked for itself
    sizes: Counter[str] = field(default_factory=Counter)  # now in the store, by source

    def expect(self, shares: list[FillShare], missing: list[bytes]) -> None:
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

    async def cancel(self, matches: Callable[[Repository], bool]) -> None:
        doomed = [fill for fill in self._running() if matches(fill.repository)]
        for fill in doomed:
            self._in_flight[fill.repository].stop(fill)
        for fill in doomed:
            await fill.settled.wait()

    async def fetch(
        self, route: Route, repository: Repository, oids: list[bytes], budget: float = math.inf
    ) -> Fetched:
        """Stores those that are missing, or raises why it cannot."""
        fetched = Fetched()
        for may_join in TRIES:
            with self.watching(repository) as stored:
                found = await self._store.find(repository, oids)
            missing = [oid for oid in oids if oid not in found and oid not in stored]
            with (
                suppress(SharedWorkFailed),
                self.sharing(route, repository, missing, may_join, budget) as shares,
            ):
                fetched.expect(shares, missing)
                await fetched.wait_for(shares)
                if all(share.work.state is State.STORED for share in shares):
                    return fetched
        raise NotKept(Uncached.NO_HISTORY, "the wants are commits")

    async def wait_for_the_index(self, repository: Repository, wants: list[bytes]) -> None:
        """For fills that have all their bytes, and lack only their rows."""
        for fill in self._joinable(repository, wants):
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

    @contextmanager
    def sharing(
        self,
        route: Route,
        repository: Repository,
        missing: list[bytes],
        may_join: bool,
        budget: float = math.inf,
    ) -> Iterator[list[FillShare]]:
        """Joins the fills that bring any of `missing`, and starts others for the rest."""
        joined, rest = self._joinable(repository, missing) if may_join else {}, missing
        if joined:
            claims = self._in_flight[repository].joinable
            rest = [oid for oid in missing if claims.get(oid) not in joined]
        if rest and len(self._running()) >= _MAX_FILLS:
            raise Busy("too many fetches are waiting for upstream; try again")
        shares = [FillShare(fill, False, wanted) for fill, wanted in joined.items()]
        batch = route.remote.host.batch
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

    def _joinable(self, repository: Repository, wants: list[bytes]) -> dict[Fill, int]:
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
        self, route: Route, repository: Repository, wants: list[bytes], budget: float
    ) -> Fill:
        self._in_flight = {key: table for key, table in self._in_flight.items() if table.running}
        table = self._in_flight.setdefault(repository, InFlight(self._tasks))
        fill = Fill(self._store, self._settings, repository, wants, budget)
        return table.start(wants, fill, self._run(fill, route, table)).work

    async def _run(self, fill: Fill, route: Route, table: InFlight[bytes, Fill]) -> None:
        digest = hash((fill.repository, sum(map(hash, fill.wants))))
        try:
            await fill.run(route, too_large=digest in self._too_large)
        finally:
            table.close(fill)
            if isinstance(fill.why, Oversized) and digest not in self._too_large:
                self._too_large.append(digest)
            if fill.state is State.STORED:
                for stored in self._watchers.get(fill.repository, ()):
                    stored.update(fill.wants)
            await asyncio.shield(fill.close())


def _stop_following(shares: list[FillShare]) -> None:
    """Before waiting for fills to settle, since a fill may wait for those who follow it."""
    for share in shares:
        share.work.spool.detach(share)
