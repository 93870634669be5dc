"""Slows credentials that keep failing, and can keep all failures below an origin's ban.

Callers are known here by hashes alone.
"""

import asyncio
import math
import time
from bisect import bisect_left
from collections import Counter, deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import NamedTuple

from cachetools import LRUCache

from cacheproxy.errors import Busy, KeepsRefusing, Refusal, UpstreamDown
from cacheproxy.protocol.paths import Target
from cacheproxy.tasks import Signal
from cacheproxy.upstream.headers import Credentials
from cacheproxy.upstream.health import access_to

WINDOW = 180.0
# With the trip to the origin added, credentials that become valid must work within 5 s.
PAUSE = 3.0
_REPEATS = 3
_MAX_ACCEPTED = 100_000
_MAX_STREAKS = 10_000
_MAX_FAILURES = 1000
_PATIENCE = 120.0
_TEXT = ("Content-Type", "text/plain")


class _Try(NamedTuple):
    who: int
    where: int  # who, at which repository, for which kind of access
    address: str | None
    is_lfs: bool


class Logins:
    def __init__(self, limit: int | None) -> None:
        self._streaks = _Streaks()
        self._allowance = _Allowance(limit, self._streaks) if limit else None

    @asynccontextmanager
    async def trying(
        self, credentials: Credentials, target: Target
    ) -> AsyncIterator[Callable[[int], None]]:
        """Gives a function to call with the origin's status."""
        # A host may let any password read a public repository, which proves nothing for a push.
        access = access_to(f"/{target.rest}")
        where = hash((credentials, target.repository, access))
        attempt = _Try(hash(credentials), where, credentials.address, target.is_lfs)

        def record(status: int) -> None:
            self._streaks.record(where, status)
            if self._allowance:
                self._allowance.record(attempt, status)

        self._streaks.check(where)
        if self._allowance:
            async with self._allowance.place(attempt):
                yield record
        else:
            yield record


class _Streaks:
    """How many times in a row the origin has said 401, and when it last did."""

    def __init__(self) -> None:
        self._refusals: LRUCache[int, tuple[int, float]] = LRUCache(_MAX_STREAKS)

    def length(self, where: int) -> int:
        count, last = self._refusals.get(where, (0, 0.0))
        return count if time.monotonic() - last < WINDOW else 0

    def check(self, where: int) -> None:
        if self.length(where) >= _REPEATS and time.monotonic() - self._refusals[where][1] < PAUSE:
            # Still a 401, so that git forgets the password.
            challenge = ("WWW-Authenticate", 'Basic realm="cacheproxy"')
            text = b"cacheproxy: the origin keeps refusing these credentials\n"
            raise KeepsRefusing(401, [challenge, _TEXT], text)

    def record(self, where: int, status: int) -> None:
        if status == 401:
            self._refusals[where] = self.length(where) + 1, time.monotonic()
        elif status < 400:
            self._refusals.pop(where, None)


class _Allowance:
    """Lets only so many failed logins reach the origin in one window.

    Credentials that the origin has accepted go through regardless, so a stream of bad passwords can
    delay newcomers but not those who are working.
    """

    def __init__(self, limit: int, streaks: _Streaks) -> None:
        self._limit, self._streaks = limit, streaks
        self._accepted: LRUCache[int, None] = LRUCache(_MAX_ACCEPTED)
        self._failures: deque[tuple[float, _Try]] = deque(maxlen=max(_MAX_FAILURES, 2 * limit))
        self._pending: list[_Try] = []
        self._changed = Signal()

    @asynccontextmanager
    async def place(self, attempt: _Try) -> AsyncIterator[None]:
        """A login that may yet fail takes up a failure's place until the origin has answered."""
        try:
            async with asyncio.timeout(_PATIENCE):
                while (risky := not self._is_safe(attempt)) and not self._may_try(attempt):
                    await self._changed.wait()
        except TimeoutError:
            raise Busy("too many new logins are waiting for the origin; try again") from None
        if not risky:
            yield
            return
        self._pending.append(attempt)
        try:
            yield
        except UpstreamDown:
            raise  # an outage must not spend the allowance
        except BaseException:
            # The client left, but the origin may have counted the login.
            self._failures.append((time.monotonic(), attempt))
            raise
        finally:
            self._pending.remove(attempt)
            self._changed.notify()

    def record(self, attempt: _Try, status: int) -> None:
        if status == 401:
            self._accepted.pop(attempt.where, None)
            self._failures.append((time.monotonic(), attempt))
        elif status == 200:
            for key in (attempt.who, attempt.where):
                self._accepted[key] = None

    def _failed(self) -> list[_Try]:
        while self._failures and self._failures[0][0] < time.monotonic() - WINDOW:
            self._failures.popleft()
        return [each for _, each in self._failures]

    def _is_safe(self, attempt: _Try) -> bool:
        # LFS asks for downloads and uploads on one route, so its yes proves less.
        doubtful = attempt.is_lfs and len(self._failed()) >= self._limit
        return attempt.where in self._accepted and not doubtful

    def _may_try(self, attempt: _Try) -> bool:
        """False if that depends on tries that are still out. Raises if it may not."""
        self._streaks.check(attempt.where)
        out = sum(each.where == attempt.where for each in self._pending)
        if out and out + self._streaks.length(attempt.where) >= _REPEATS:
            return False
        failed = self._failed()
        if self._is_spent(attempt, failed, []):
            raise self._refusal(attempt, failed)
        return not self._is_spent(attempt, failed, self._pending)

    def _is_spent(self, attempt: _Try, failed: list[_Try], pending: list[_Try]) -> bool:
        limit, tries = self._limit, failed + pending
        own = sum(each.who == attempt.who for each in failed)
        if attempt.who in self._accepted and own < _REPEATS:
            limit += max(2, limit // 4)  # a reserve, for those who are working elsewhere
        # Stale tokens that are tried without end must leave room for new ones.
        if len(tries) >= (limit - limit // 4 if own > _REPEATS else limit):
            return True
        # One address gets half, so that it cannot shut out newcomers elsewhere. Nor may one stale
        # token shut out its neighbours, so only its first few failures count against them.
        here = Counter(each.who for each in tries if each.address == attempt.address)
        used = here.total() if own >= _REPEATS else sum(min(n, _REPEATS) for n in here.values())
        return used >= math.ceil(limit / 2)

    def _refusal(self, attempt: _Try, failed: list[_Try]) -> Refusal:
        """Says when enough failures will have left the window for this caller."""
        last = bisect_left(
            range(len(failed)), True, key=lambda n: not self._is_spent(attempt, failed[n + 1 :], [])
        )
        wait = max(1, math.ceil(self._failures[last][0] + WINDOW - time.monotonic()))
        text = b"cacheproxy: too many failed logins; these credentials must wait %d s\n" % wait
        return Refusal(429, [("Retry-After", str(wait)), _TEXT], text)
