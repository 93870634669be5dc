"""When the origin last offered each LFS object to each caller. No credential is kept."""

import math
import time
from collections.abc import Collection, Iterable
from dataclasses import replace
from itertools import islice

from cachetools import LRUCache, TTLCache

from cacheproxy.access.verdicts import challenge
from cacheproxy.config import Settings
from cacheproxy.errors import Refusal
from cacheproxy.protocol.lfs import endpoint_of
from cacheproxy.upstream.remote import Remote

# A permit takes about a quarter of a verdict's memory. A caller counts as so many more of them.
_PER_VERDICT = 4
# These find fault with one request, or with their number.
_NOT_THE_CALLER = (400, 406, 408, 413, 415, 422, 429)
_MAX_CHALLENGES, _MAX_REFUSALS = 4096, 20_000


class Permits:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._most = _PER_VERDICT * settings.max_verdicts
        self._held = LRUCache[bytes, dict[bytes, float]](
            self._most + _PER_VERDICT, lambda times: len(times) + _PER_VERDICT
        )
        self._challenges = LRUCache[bytes, Refusal](_MAX_CHALLENGES)
        # When a caller was last refused an object, or with "" all. An older yes may yet arrive.
        self._refused: TTLCache[tuple[bytes, str], float] = TTLCache(
            _MAX_REFUSALS, 2 * settings.upstream_timeout
        )

    def record(
        self, remote: Remote, asked: float, wanted: Iterable[str], granted: Collection[str]
    ) -> None:
        """`asked` is when the question was sent. What was not granted loses its permit."""
        key = remote.fingerprint
        if self._refused.get((key, ""), -math.inf) > asked:
            return
        times = self._held.pop(key, {})
        for oid in wanted:
            before = times.pop(bytes.fromhex(oid), asked)
            if oid not in granted:
                self._refused[key, oid] = time.monotonic()
            elif self._refused.get((key, oid), -math.inf) <= asked:
                times[bytes.fromhex(oid)] = max(before, asked)
        for oldest in list(islice(times, max(0, len(times) - self._most))):
            del times[oldest]
        self._held[key] = times
        self._challenges.pop(key, None)

    def record_refusal(self, remote: Remote, refusal: Refusal) -> None:
        if refusal.status in _NOT_THE_CALLER:
            return
        self.revoke(remote)
        if refusal.status == 401 and not remote.credentials:
            self._challenges[remote.fingerprint] = challenge(refusal)

    def revoke(self, remote: Remote) -> None:
        for path in {remote.path, endpoint_of(remote.path)}:
            self._held.pop(key := replace(remote, path=path).fingerprint, None)
            self._refused[key, ""] = time.monotonic()

    def current(self, remote: Remote, oids: Iterable[str]) -> set[str]:
        return self._younger(remote, oids, self._settings.auth_ttl)

    def in_outage(self, remote: Remote, oids: Iterable[str]) -> set[str]:
        return self._younger(remote, oids, self._settings.auth_ttl + self._settings.outage_grace)

    def challenge_for(self, remote: Remote) -> Refusal | None:
        """For an outage: git-lfs sends its password only after a 401."""
        found = self._challenges.get(remote.fingerprint) if self._settings.outage_grace else None
        return found and Refusal(found.status, found.headers, found.body)

    def _younger(self, remote: Remote, oids: Iterable[str], seconds: float) -> set[str]:
        times, since = self._held.get(remote.fingerprint, {}), time.monotonic() - seconds
        return {oid for oid in oids if times.get(bytes.fromhex(oid), -math.inf) > since}
