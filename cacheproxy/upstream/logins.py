"""Keeps failed logins below the number at which an origin bans the cache's address.

Credentials that the origin has accepted go through regardless, so a stream of bad passwords can
delay newcomers but not those who are working. Callers are known here by hashes alone.
"""

import asyncio
import math
import time
from collections import OrderedDict, deque
from collections.abc import AsyncIterator, Callable
from contextlib import asynccontextmanager
from typing import NamedTuple

from cacheproxy.errors import Busy, Refusal
from cacheproxy.tasks import Signal
from cacheproxy.upstream.headers import Credentials

WINDOW = 180.0
_REPEATS = 3
_MAX_ACCEPTED = 100_000
_MAX_FAILURES = 1000
_PATIENCE = 30.0
_TEXT = ("Content-Type", "text/plain")


class _Try(NamedTuple):
    who: int
    where: int  # who, at which repository
    address: str | None


class Logins:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._accepted: OrderedDict[int, None] = OrderedDict()
        self._failures: deque[tuple[float, _Try]] = deque(maxlen=max(_MAX_FAILURES, limit))
        self._pending: list[_Try] = []
        self._changed = Signal()

    @asynccontextmanager
    async def trying(
        self, credentials: Credentials, repository: str
    ) -> AsyncIterator[Callable[[int], None]]:
        """Gives a function to call with the origin's status."""
        attempt = _Try(hash(credentials), hash((credentials, repository)), credentials.address)
        risky = attempt.where not in self._accepted
        if risky:
            try:
                async with asyncio.timeout(_PATIENCE):
                    while not self._may_try(attempt):
                        await self._changed.wait()
            except TimeoutError:
                raise Busy("too many new logins are waiting for the origin; try again") from None
            self._pending.append(attempt)
        try:
            yield lambda status: self._record(attempt, status)
        finally:
            if risky:
                self._pending.remove(attempt)
                self._changed.notify()

    def _may_try(self, attempt: _Try) -> bool:
        """False if that depends on tries that are still out. Raises if it may not."""
        if attempt.where in self._accepted:
            return True
        while self._failures and self._failures[0][0] < time.monotonic() - WINDOW:
            self._failures.popleft()
        failed = [each for _, each in self._failures]
        if sum(each.where == attempt.where for each in failed) >= _REPEATS:
            # Still a 401, so that git forgets the password.
            challenge = ("WWW-Authenticate", 'Basic realm="cacheproxy"')
            text = b"cacheproxy: the origin keeps refusing these credentials\n"
            raise Refusal(401, [challenge, _TEXT], text)
        tries = failed + self._pending
        if sum(each.where == attempt.where for each in tries) >= _REPEATS:
            return False
        if attempt.who in self._accepted and sum(e.who == attempt.who for e in tries) < _REPEATS:
            return True
        if self._spent(attempt, failed):
            wait = math.ceil(self._failures[0][0] + WINDOW - time.monotonic())
            text = b"cacheproxy: too many failed logins; new credentials must wait %d s\n" % wait
            raise Refusal(429, [("Retry-After", str(wait)), _TEXT], text)
        return not self._spent(attempt, tries)

    def _spent(self, attempt: _Try, tries: list[_Try]) -> bool:
        """One address gets half, so that it cannot shut out newcomers elsewhere."""
        own = sum(each.address == attempt.address for each in tries)
        return len(tries) >= self._limit or own >= math.ceil(self._limit / 2)

    def _record(self, attempt: _Try, status: int) -> None:
        if status == 401:
            self._accepted.pop(attempt.where, None)
            self._failures.append((time.monotonic(), attempt))
        elif status == 200:
            for key in (attempt.who, attempt.where):
                self._accepted[key] = None
                self._accepted.move_to_end(key)
            while len(self._accepted) > _MAX_ACCEPTED:
                self._accepted.popitem(last=False)
