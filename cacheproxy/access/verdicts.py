"""The origin's recent answers to "may this caller read this repository?".

Invariants: only the origin is ever asked, never a parent. A verdict's age counts from when the
question was sent. No credential is kept: a renewal uses those of the request that sets it off.
"""

import asyncio
import time
from collections import OrderedDict
from dataclasses import dataclass

from cacheproxy.config import Settings
from cacheproxy.errors import BadReply, Busy, Refusal, RemoteError, UpstreamDown
from cacheproxy.metrics import Metrics
from cacheproxy.protocol.advertisement import Advertisement
from cacheproxy.store.entry import Repository
from cacheproxy.tasks import Tasks
from cacheproxy.upstream.host import Host
from cacheproxy.upstream.remote import Remote

_MAX_CHECKS = 1024
# An origin that has answered nobody for this long is taken to be out.
_STALL = 3.0
# In an outage, each caller's verdict is asked for again this often.
_RETRY = 1.0


@dataclass(frozen=True, slots=True)
class Grant:
    """A yes. `path` is where the origin's redirects led, so all spellings that lead there share."""

    path: str
    repository: Repository
    advertisement: Advertisement


@dataclass(slots=True)
class _Verdict:
    asked: float
    answer: Grant | Refusal
    rests_on: bytes = b""  # for another spelling: the key of the repository's own
    failed: float = 0.0  # when the origin last could not be asked

    def apply(self) -> Grant:
        if isinstance(answer := self.answer, Refusal):
            raise Refusal(answer.status, answer.headers, answer.body)
        return answer


class Verdicts:
    def __init__(self, settings: Settings, metrics: Metrics, tasks: Tasks) -> None:
        self._ttl, self._grace = settings.auth_ttl, settings.outage_grace
        self._limit = settings.max_verdicts
        self._metrics, self._tasks = metrics, tasks
        self._held: OrderedDict[bytes, _Verdict] = OrderedDict()
        self._checks: dict[bytes, tuple[float, asyncio.Task[Grant]]] = {}
        self._stalled: dict[Host, float] = {}
        self._running = 0
        metrics.verdicts.set_function(lambda: len(self._held))

    async def authorise(self, remote: Remote) -> Grant:
        """Raises the origin's refusal, or why it could not be asked."""
        key = remote.fingerprint
        verdict = self._held.get(key)
        if verdict and (not verdict.rests_on or verdict.rests_on in self._held):
            self._held.move_to_end(key)
            age = time.monotonic() - verdict.asked
            if age < self._ttl:
                if age >= self._ttl / 2:
                    self._renew(key, remote, verdict)
                return verdict.apply()
            # The 401 never grows too old: without it git would not send its password.
            if self._grace and (
                age < self._ttl + self._grace or isinstance(verdict.answer, Refusal)
            ):
                return await self._ask_or_grace(key, remote, verdict)
        return await asyncio.shield(self._check(key, remote))

    def revoke(self, remote: Remote) -> None:
        self._drop(remote.fingerprint)

    async def _ask_or_grace(self, key: bytes, remote: Remote, verdict: _Verdict) -> Grant:
        health = remote.host.health
        stalled = health.silent or self._stalled.get(remote.host, 0.0) > health.answered_at
        if stalled or (health.error and time.monotonic() - verdict.failed < _RETRY):
            self._renew(key, remote, verdict)
        else:
            check = self._check(key, remote)
            while not (await asyncio.wait([check], timeout=_STALL))[0]:
                if time.monotonic() - health.answered_at >= _STALL:
                    self._stalled[remote.host] = time.monotonic()
                    break
            if check.done() and not isinstance(check.exception(), UpstreamDown):
                return check.result()
            if self._held.get(key) is not verdict:  # overruled meanwhile
                return await self.authorise(remote)
        grant = verdict.apply()
        self._metrics.outage_grants.inc()
        return grant

    def _renew(self, key: bytes, remote: Remote, verdict: _Verdict) -> None:
        if self._running < _MAX_CHECKS // 2 and time.monotonic() - verdict.failed >= _RETRY:
            self._check(key, remote, share_within=max(self._ttl, _STALL))

    def _check(self, key: bytes, remote: Remote, share_within: float = 0) -> asyncio.Task[Grant]:
        now = time.monotonic()
        # A question sent more than a TTL ago cannot vouch for this request.
        if (running := self._checks.get(key)) and now - running[0] < (share_within or self._ttl):
            return running[1]
        if self._running >= _MAX_CHECKS:
            raise Busy("too many callers are waiting for the origin's verdict; try again")
        task = self._tasks.spawn(self._ask(key, remote, now))
        self._checks[key] = now, task
        self._running += 1
        return task

    async def _ask(self, key: bytes, remote: Remote, asked: float) -> Grant:
        try:
            found = await remote.discover()
        except UpstreamDown:
            if key in self._held:
                self._held[key].failed = time.monotonic()
            raise
        except Refusal as refusal:
            if refusal.status == 401 and not remote.credentials:
                # Git opens every conversation without its password, to be told to send it.
                headers = [(n, v) for n, v in refusal.headers if n.lower() != "set-cookie"]
                verdict = _Verdict(asked, Refusal(401, headers, refusal.body[:1024]))
                self._keep(key, verdict)
                return verdict.apply()
            if refusal.status != 429:
                self._drop(key)
            raise
        except (RemoteError, BadReply):  # a login page is a no as well
            self._drop(key)
            raise
        finally:
            self._running -= 1
            if key in self._checks and self._checks[key][0] == asked:
                del self._checks[key]
        assert found.advertisement
        repository = Repository(
            f"{remote.host.url}/{found.path}", found.advertisement.object_format
        )
        grant = Grant(found.path, repository, found.advertisement)
        own = found.fingerprint
        self._keep(own, _Verdict(asked, grant))
        if own != key:
            self._keep(key, _Verdict(asked, grant, rests_on=own))
        return grant

    def _drop(self, key: bytes) -> None:
        """A no under one spelling ends the yes under all."""
        if verdict := self._held.pop(key, None):
            self._held.pop(verdict.rests_on, None)

    def _keep(self, key: bytes, verdict: _Verdict) -> None:
        if key not in self._held or self._held[key].asked <= verdict.asked:
            self._held[key] = verdict
            self._held.move_to_end(key)
        if len(self._held) > self._limit:
            self._held.popitem(last=False)
