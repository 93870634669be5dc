"""The origin's recent answers to "may this caller read this repository?".

Invariants: a verdict's age counts from when the question was sent. No credential is kept: a
renewal uses those of the request that sets it off, and ends with it.
"""

import asyncio
import hashlib
import os
import time
from collections import OrderedDict
from dataclasses import dataclass

from cacheproxy.config import Settings
from cacheproxy.errors import Busy, Refusal, RemoteError
from cacheproxy.metrics import Metrics
from cacheproxy.protocol.advertisement import Advertisement
from cacheproxy.store.entry import Repository
from cacheproxy.tasks import Tasks
from cacheproxy.upstream.remote import Remote

_MAX_CHECKS = 1024


@dataclass(frozen=True, slots=True)
class Grant:
    """A yes. `path` is where the origin's redirects led, so all spellings that lead there share."""

    path: str
    repository: Repository
    advertisement: Advertisement


@dataclass(frozen=True, slots=True)
class _Verdict:
    asked: float
    answer: Grant | Refusal


class Verdicts:
    def __init__(self, settings: Settings, metrics: Metrics, tasks: Tasks) -> None:
        self._ttl = settings.auth_ttl
        self._limit = settings.max_verdicts
        self._tasks = tasks
        self._secret = os.urandom(32)
        self._held: OrderedDict[bytes, _Verdict] = OrderedDict()
        self._checks: dict[bytes, tuple[float, asyncio.Task[Grant]]] = {}
        self._running = 0
        metrics.verdicts.set_function(lambda: len(self._held))

    async def authorise(self, remote: Remote) -> Grant:
        """Raises the origin's refusal, or why it could not be asked."""
        key = self._key(remote)
        verdict = self._held.get(key)
        if not verdict or (age := time.monotonic() - verdict.asked) >= self._ttl:
            return await asyncio.shield(self._check(key, remote))
        self._held.move_to_end(key)
        if age >= self._ttl / 2 and self._running < _MAX_CHECKS:
            self._check(key, remote)
        if isinstance(answer := verdict.answer, Refusal):
            raise Refusal(answer.status, answer.headers, answer.body)
        return answer

    def revoke(self, remote: Remote) -> None:
        self._held.pop(self._key(remote), None)

    def _key(self, remote: Remote) -> bytes:
        who = repr((remote.host.url, remote.path, remote.credentials.headers))
        return hashlib.blake2b(who.encode(), key=self._secret, digest_size=20).digest()

    def _check(self, key: bytes, remote: Remote) -> asyncio.Task[Grant]:
        now = time.monotonic()
        # A question sent more than a TTL ago cannot vouch for this request.
        if (running := self._checks.get(key)) and now - running[0] < self._ttl:
            return running[1]
        if self._running >= _MAX_CHECKS:
            raise Busy("too many callers are waiting for the origin's verdict; try again")
        task = self._tasks.spawn(self._ask(key, remote, now))
        self._checks[key] = now, task
        self._running += 1
        return task

    async def _ask(self, key: bytes, remote: Remote, asked: float) -> Grant:
        try:
            path, advertisement = await remote.discover()
        except Refusal as refusal:
            if refusal.status == 401 and not remote.credentials:
                # Git opens every conversation without its password, to be told to send it.
                headers = [(n, v) for n, v in refusal.headers if n.lower() != "set-cookie"]
                refusal = Refusal(401, headers, refusal.body[:1024])
                self._keep(key, _Verdict(asked, refusal))
                raise Refusal(401, headers, refusal.body) from None
            if refusal.status != 429:
                self._held.pop(key, None)
            raise
        except RemoteError:
            self._held.pop(key, None)
            raise
        finally:
            self._running -= 1
            if key in self._checks and self._checks[key][0] == asked:
                del self._checks[key]
        repository = Repository(f"{remote.host.url}/{path}", advertisement.object_format)
        grant = Grant(path, repository, advertisement)
        self._keep(key, _Verdict(asked, grant))
        return grant

    def _keep(self, key: bytes, verdict: _Verdict) -> None:
        if key not in self._held or self._held[key].asked <= verdict.asked:
            self._held[key] = verdict
            self._held.move_to_end(key)
        if len(self._held) > self._limit:
            self._held.popitem(last=False)
