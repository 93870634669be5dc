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

from cacheproxy.errors import Busy, Refusal, UpstreamDown
from cacheproxy.protocol.paths import UPLOAD_PACK, Target
from cacheproxy.recent import remember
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
    where: int  # who, at which repository, for which kind of access
    address: str | None
    refused: bool = False  # as opposed to broken off before the answer


class Logins:
    def __init__(self, limit: int) -> None:
        self._limit = limit
        self._accepted: OrderedDict[int, None] = OrderedDict()
        self._failures: deque[tuple[float, _Try]] = deque(maxlen=max(_MAX_FAILURES, limit))
        self._pending: list[_Try] = []
        self._changed = Signal()

    @asynccontextmanager
    async def trying(
        self, credentials: Credentials, target: Target
    ) -> AsyncIterator[Callable[[int], None]]:
        """Gives a function to call with the origin's status."""
        # A host may let any password read a public repository, which proves nothing for a push.
        access = "lfs" if target.is_lfs else target.rest.endswith(UPLOAD_PACK)
        where = hash((credentials, target.repository, access))
        attempt = _Try(hash(credentials), where, credentials.address)
        risky = not self._is_safe(attempt, target)
        if risky:
            try:
                async with asyncio.timeout(_PATIENCE):
                    while not (self._is_safe(attempt, target) or self._may_try(attempt)):
                        await self._changed.wait()
            except TimeoutError:
                raise Busy("too many new logins are waiting for the origin; try again") from None
            self._pending.append(attempt)
        try:
            yield lambda status: self._record(attempt, status)
        except UpstreamDown:
            raise  # an outage must not spend the allowance
        except BaseException:
            if risky:  # the client left, but the origin may have counted the login
                self._failures.append((time.monotonic(), attempt))
            raise
        finally:
            if risky:
                self._pending.remove(attempt)
                self._changed.notify()

    def _failed(self) -> list[_Try]:
        while self._failures and self._failures[0][0] < time.monotonic() - WINDOW:
            self._failures.popleft()
        return [each for _, each in self._failures]

    def _is_safe(self, attempt: _Try, target: Target) -> bool:
        # LFS asks for downloads and uploads on one route, so its yes proves less.
        doubtful = target.is_lfs and len(self._failed()) >= self._limit
        return attempt.where in self._accepted and not doubtful

    def _may_try(self, attempt: _Try) -> bool:
        """False if that depends on tries that are still out. Raises if it may not."""
        failed = self._failed()
        if sum(each.refused and each.where == attempt.where for each in failed) >= _REPEATS:
            # Still a 401, so that git forgets the password.
            challenge = ("WWW-Authenticate", 'Basic realm="cacheproxy"')
            text = b"cacheproxy: the origin keeps refusing these credentials\n"
            raise Refusal(401, [challenge, _TEXT], text)
        tries = failed + self._pending
        counted = [each for each in failed if each.refused] + self._pending
        if sum(each.where == attempt.where for each in counted) >= _REPEATS:
            return False
        limit = self._limit
        if attempt.who in self._accepted and sum(e.who == attempt.who for e in failed) < _REPEATS:
            limit += max(2, limit // 4)  # a reserve, for those who are working elsewhere
        if _spent(attempt, failed, limit):
            wait = math.ceil(self._failures[0][0] + WINDOW - time.monotonic())
            text = b"cacheproxy: too many failed logins; new credentials must wait %d s\n" % wait
            raise Refusal(429, [("Retry-After", str(wait)), _TEXT], text)
        return not _spent(attempt, tries, limit)

    def _record(self, attempt: _Try, status: int) -> None:
        if status == 401:
            self._accepted.pop(attempt.where, None)
            self._failures.append((time.monotonic(), attempt._replace(refused=True)))
        elif status == 200:
            for key in (attempt.who, attempt.where):
                remember(self._accepted, key, None, _MAX_ACCEPTED)


def _spent(attempt: _Try, tries: list[_Try], limit: int) -> bool:
    """One address gets half, so that it cannot shut out newcomers elsewhere."""
    own = sum(each.address == attempt.address for each in tries)
    return len(tries) >= limit or own >= math.ceil(limit / 2)
