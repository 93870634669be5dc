"""The fills under way, by object, so that each missing object is asked for once."""

import asyncio
import math
from collections import Counter, deque
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from cacheproxy.errors import Busy
from cacheproxy.fetch.fill import Fill
from cacheproxy.store.entry import Repository
from cacheproxy.store.store import Store
from cacheproxy.tasks import Tasks, cancel
from cacheproxy.upstream.origins import Route

_MAX_FILLS = 1024
_LARGE = 5000
# A large fill is joined only for at least this share of it. For less, asking again is quicker.
_WORTH_WAITING = 1 / 8


@dataclass(eq=False, slots=True)
class Share:
    """One request's part in one fill."""

    fill: Fill
    wanted: int
    own: bool


def stop_following(shares: list[Share]) -> None:
    """Before waiting for fills to settle, since a fill may wait for those who follow it."""
    for share in shares:
        share.fill.spool.detach(share)


class Fills:
    def __init__(self, store: Store, tasks: Tasks) -> None:
        self._store = store
        self._tasks = tasks
        self._claims: dict[Repository, dict[bytes, Fill]] = {}
        self._watchers: dict[Repository, list[set[bytes]]] = {}
        # Finding out again would evict half the cache again.
        self._too_large: deque[int] = deque(maxlen=256)
        self._running: dict[Fill, asyncio.Task[None]] = {}

    @property
    def are_large(self) -> bool:
        return sum(len(fill.wants) for fill in self._running) > _LARGE

    async def cancel(self, matches: Callable[[Repository], bool]) -> None:
        doomed = [fill for fill in self._running if matches(fill.repository)]
        for fill in doomed:
            cancel(self._running[fill])
        for fill in doomed:
            await fill.settled.wait()

    async def landing(self, repository: Repository, wants: list[bytes]) -> None:
        """Waits for fills that have all their bytes and lack only their index rows."""
        if claims := self._claims.get(repository):
            for fill, wanted in Counter(map(claims.get, wants)).items():
                if fill and fill.verified and _worth_joining(fill, wanted):
                    await fill.settled.wait()

    @contextmanager
    def watching(self, repository: Repository) -> Iterator[set[bytes]]:
        """Collects what fills store meanwhile, which a look-up in a thread may just miss."""
        landed: set[bytes] = set()
        watchers = self._watchers.setdefault(repository, [])
        watchers.append(landed)
        try:
            yield landed
        finally:
            watchers[:] = [other for other in watchers if other is not landed]
            if not watchers:
                del self._watchers[repository]

    @contextmanager
    def sharing(
        self,
        route: Route,
        repository: Repository,
        missing: list[bytes],
        *,
        alone: bool = False,
        budget: float = math.inf,
    ) -> Iterator[list[Share]]:
        """Joins the fills that bring any of `missing`, and starts others for the rest."""
        joined, rest = Counter[Fill](), missing
        if not alone and (claims := self._claims.get(repository)):
            found = Counter(map(claims.get, missing))
            joined.update({f: n for f, n in found.items() if f and _worth_joining(f, n)})
            if joined:
                rest = [oid for oid in missing if claims.get(oid) not in joined]
        if rest and len(self._running) >= _MAX_FILLS:
            raise Busy("too many fetches are waiting for upstream; try again")
        shares = [Share(fill, wanted, own=False) for fill, wanted in joined.items()]
        batch = route.remote.host.batch
        for start in range(0, len(rest), batch):
            wants = rest[start : start + batch]
            shares.append(
                Share(self._start(route, repository, wants, budget), len(wants), own=True)
            )
        # One order for all, or two replies could each wait for the other to read on.
        shares.sort(key=lambda share: share.fill.number)
        for share in shares:
            share.fill.spool.attach(share)
        try:
            yield shares
        finally:
            stop_following(shares)

    def _start(
        self, route: Route, repository: Repository, wants: list[bytes], budget: float
    ) -> Fill:
        fill = Fill(self._store, repository, wants, budget)
        fill.too_large = _digest(fill) in self._too_large
        self._claims.setdefault(repository, {}).update(dict.fromkeys(wants, fill))
        self._running[fill] = self._tasks.spawn(self._run(fill, route))
        return fill

    async def _run(self, fill: Fill, route: Route) -> None:
        try:
            await fill.run(route)
        finally:
            self._unclaim(fill)
            await asyncio.shield(fill.close())

    def _unclaim(self, fill: Fill) -> None:
        del self._running[fill]
        claims = self._claims.get(fill.repository, {})
        if not any(other.repository == fill.repository for other in self._running):
            claims.clear()
        for oid in fill.wants if claims else ():
            if claims.get(oid) is fill:
                del claims[oid]
        if not claims:
            self._claims.pop(fill.repository, None)
        if fill.too_large and _digest(fill) not in self._too_large:
            self._too_large.append(_digest(fill))
        if fill.stored:
            for landed in self._watchers.get(fill.repository, ()):
                landed.update(fill.wants)


def _worth_joining(fill: Fill, wanted: int) -> bool:
    large = len(fill.wants) > _LARGE
    return not fill.settled.is_set() and (not large or wanted >= len(fill.wants) * _WORTH_WAITING)


def _digest(fill: Fill) -> int:
    return hash((fill.repository, sum(map(hash, fill.wants))))
