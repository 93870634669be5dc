"""Whether an upstream is worth asking, and when it asked to be left alone."""

import asyncio
import time
from collections.abc import Awaitable, Callable
from datetime import UTC, datetime
from email.utils import parsedate_to_datetime

from cachetools import LRUCache

from cacheproxy import log
from cacheproxy.protocol.paths import LFS_ROOTS, UPLOAD_PACK
from cacheproxy.tasks import Tasks

_MAX_BACKOFF = 30.0
_MAX_PAUSE = 3600.0
# The origin's 429 is waited out up to this long; a longer one goes to the client.
SHORT_PAUSE = 10.0
# A pause that refuses a caller is checked this often, since the origin may have lifted it.
_REFUSE_FOR = 4.0
_MAX_PAUSES = 10_000
EVERYONE = 0
READ = "read"


def access_to(target: str) -> str:
    """Hosts limit and fail reads, pushes and LFS apart."""
    if any(f"/{root}" in target for root in LFS_ROOTS):
        return "lfs"
    return READ if target.endswith(UPLOAD_PACK) else "other"


class Health:
    def __init__(
        self, url: str, probe: Callable[[], Awaitable[bool]], tasks: Tasks, *, refuses: bool
    ) -> None:
        """`refuses` is for the origin, whose pause ends a request. A parent is only passed over."""
        self._refuses = refuses
        self.error: str | None = None  # why it is down
        self.silent = False  # down by saying nothing, which is slow to find out again
        self.is_retired = False  # a reload has removed it
        self.answered_at = 0.0
        self._stalled_at = 0.0
        self._url, self._probe, self._tasks = url, probe, tasks
        self._prober: asyncio.Task[None] | None = None
        self._backoff = 1.0
        self._pauses: LRUCache[int, tuple[float, int, float]] = LRUCache(_MAX_PAUSES)

    @property
    def is_stalled(self) -> bool:
        return self.silent or self._stalled_at > self.answered_at

    def note_silence(self, seconds: float) -> bool:
        """For a caller who has waited that long. True if the host has answered nobody meanwhile."""
        if time.monotonic() - self.answered_at >= seconds:
            self._stalled_at = time.monotonic()
        return self._stalled_at > self.answered_at

    def answered(self, until: float = 0) -> None:
        """`until` is for a wait that the host itself asked for, which is no silence."""
        self.answered_at = max(self.answered_at, time.monotonic() + until)
        self.silent = False

    def recovered(self) -> None:
        if self.error:
            log.info("upstream_up", upstream=self._url)
        self.error, self.silent = None, False

    def delivered(self) -> None:
        """Only a whole pack resets the back-off: a host can pass probes and fail every fetch."""
        self._backoff = 1.0

    def failed(self, why: str, *, silent: bool = False) -> None:
        if not self.error:
            log.error("upstream_down", upstream=self._url, error=why)
        self.error, self.silent = why, silent
        if not self._prober or self._prober.done():
            self._prober = self._tasks.spawn(self._probe_until_up())

    def pause(self, who: int, status: int, retry_after: str | None) -> None:
        now, seconds = time.monotonic(), _seconds(retry_after)
        refusing = self._refuses and (status != 429 or seconds > SHORT_PAUSE)
        ends = now + min(seconds, _REFUSE_FOR if refusing else _MAX_PAUSE)
        self._pauses[who] = now + seconds, status, ends

    def paused(self, *who: int) -> tuple[float, int]:
        """Seconds that this caller has yet to wait, and the status that said so."""
        now, pauses = time.monotonic(), map(self._pauses.get, (*who, EVERYONE))
        return max(((p[0] - now, p[1]) for p in pauses if p and p[2] > now), default=(0.0, 0))

    async def _probe_until_up(self) -> None:
        """In the background, so that no request pays for finding out."""
        delay, self._backoff = self._backoff, min(self._backoff * 2, _MAX_BACKOFF)
        while self.error and not self.is_retired:
            await asyncio.sleep(max(delay, self.paused()[0]))
            if self.error and await self._probe():
                self.recovered()
            delay = 2.0


def _seconds(retry_after: str | None) -> float:
    text = (retry_after or "").strip()
    try:
        if text.isdigit():
            seconds = float(text)
        else:
            seconds = (parsedate_to_datetime(text) - datetime.now(UTC)).total_seconds()
    except (ValueError, TypeError, OverflowError):
        seconds = 1.0
    return min(max(seconds, 0.0), _MAX_PAUSE)
