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
from cacheproxy.upstream.paused import Paused
from cacheproxy.upstream.remote import Remote

# The origin's 401 to an anonymous caller holds this long at most, and is renewed near its end.
_REFUSAL_TTL, _REFUSAL_RENEWAL = 5.0, 0.8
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
    current: bool = True  # asked for since this caller last opened a conversation
    refs: Paused | None = None  # the rest of a v0 origin's answer

    def apply(self) -> Grant:
        if isinstance(answer := self.answer, Refusal):
            raise Refusal(answer.status, answer.headers, answer.body)
        return answer


class Verdicts:
    def __init__(self, settings: Settings, metrics: Metrics, tasks: Tasks) -> None:
        self._ttl, self._grace = settings.auth_ttl, settings.outage_grace
        self._limit, self._refs_ttl = settings.max_verdicts, settings.refs_ttl
        self._max_checks = settings.max_connections
        self._metrics, self._tasks = metrics, tasks
        self._held: OrderedDict[bytes, _Verdict] = OrderedDict()
        self._checks: dict[bytes, tuple[float, asyncio.Task[Grant]]] = {}
        self._stalled: dict[Host, float] = {}
        self._running = 0
        metrics.verdicts.set_function(lambda: len(self._held))

    async def authorise(self, remote: Remote, *, lists_next: bool = False) -> Grant:
        """Raises the origin's refusal, or why it could not be asked."""
        key = remote.fingerprint
        verdict = self._held.get(key)
        if verdict and (not verdict.rests_on or verdict.rests_on in self._held):
            self._held.move_to_end(key)
            age = time.monotonic() - verdict.asked
            if isinstance(verdict.answer, Refusal):
                ttl = min(self._ttl, _REFUSAL_TTL)
                renewal = ttl * _REFUSAL_RENEWAL
            else:
                # A v0 origin answers with all its refs, so only lazy fetches renew there.
                ttl = self._ttl
                renewal = ttl / 2 if verdict.answer.advertisement.version == 2 else ttl
            if age < ttl:
                if age >= renewal:
                    self._renew(key, remote, verdict)
                return verdict.apply()
            # The 401 never grows too old: without it git would not send its password.
            if self._grace and (age < ttl + self._grace or isinstance(verdict.answer, Refusal)):
                return await self._ask_or_grace(key, remote, verdict, lists_next)
        return await self._answer(key, remote, lists_next)

    async def open_conversation(self, remote: Remote) -> Grant:
        """For git's first request, after which it must see every earlier push and rename."""
        opened = time.monotonic()
        grant = await self.authorise(remote, lists_next=True)
        if verdict := self._held.get(remote.fingerprint):
            verdict.current = verdict.asked >= opened
        return grant

    async def before_listing(self, remote: Remote, grant: Grant) -> tuple[Grant, Paused | None]:
        """The grant to list refs by, and the listing if the origin has begun to send it."""
        key = remote.fingerprint
        verdict = self._held.get(key)
        redirected = verdict and verdict.rests_on and not verdict.current
        if verdict and redirected and time.monotonic() - verdict.asked >= self._refs_ttl:
            # Another repository may have taken the name that was redirected.
            if self._grace:
                grant = await self._ask_or_grace(key, remote, verdict, True)
            else:
                grant = await self._answer(key, remote, True)
            verdict = self._held.get(key)
        fits = verdict and verdict.current and verdict.answer == grant
        return grant, verdict.refs if verdict and fits else None

    def renew(self, remote: Remote) -> None:
        """In the background, if the verdict is half over, so that no hit waits for the next."""
        verdict = self._held.get(key := remote.fingerprint)
        if verdict and self._ttl / 2 <= time.monotonic() - verdict.asked < self._ttl:
            self._renew(key, remote, verdict)

    def revoke(self, remote: Remote) -> None:
        self._drop(remote.fingerprint)

    async def _answer(self, key: bytes, remote: Remote, lists_next: bool) -> Grant:
        check, own = self._check(key, remote, lists_next)
        await asyncio.wait([check])
        return await self._own_result(key, remote, check, own)

    async def _own_result(
        self, key: bytes, remote: Remote, check: asyncio.Task[Grant], own: bool
    ) -> Grant:
        """Anonymous callers share a check, but a refusal may be worded for the one who began it."""
        if own or remote.credentials or not isinstance(check.exception(), Refusal | RemoteError):
            return check.result()
        if (verdict := self._held.get(key)) and isinstance(verdict.answer, Refusal):
            return verdict.apply()
        return await asyncio.shield(self._start(key, remote, False))

    async def _ask_or_grace(
        self, key: bytes, remote: Remote, verdict: _Verdict, lists_next: bool
    ) -> Grant:
        health = remote.host.health
        stalled = health.silent or self._stalled.get(remote.host, 0.0) > health.answered_at
        if stalled or (health.error and time.monotonic() - verdict.failed < _RETRY):
            self._renew(key, remote, verdict)
        else:
            check, own = self._check(key, remote, lists_next)
            while not (await asyncio.wait([check], timeout=_STALL))[0]:
                if time.monotonic() - health.answered_at >= _STALL:
                    self._stalled[remote.host] = time.monotonic()
                    break
            if check.done() and not isinstance(check.exception(), UpstreamDown):
                return await self._own_result(key, remote, check, own)
            if self._held.get(key) is not verdict:  # overruled meanwhile
                return await self.authorise(remote)
        grant = verdict.apply()
        self._metrics.outage_grants.inc()
        return grant

    def _renew(self, key: bytes, remote: Remote, verdict: _Verdict) -> None:
        if self._running < self._max_checks / 2 and time.monotonic() - verdict.failed >= _RETRY:
            self._check(key, remote, False, share_within=max(self._ttl, _STALL))

    def _check(
        self, key: bytes, remote: Remote, lists_next: bool, share_within: float = 0
    ) -> tuple[asyncio.Task[Grant], bool]:
        """Also says whether this call began it."""
        # A question sent more than a TTL ago cannot vouch for this request.
        running = self._checks.get(key)
        if running and time.monotonic() - running[0] < (share_within or self._ttl):
            return running[1], False
        return self._start(key, remote, lists_next), True

    def _start(self, key: bytes, remote: Remote, lists_next: bool) -> asyncio.Task[Grant]:
        if self._running >= self._max_checks:
            raise Busy("too many callers are waiting for the origin's verdict; try again")
        now = time.monotonic()
        task = self._tasks.spawn(self._ask(key, remote, now, lists_next))
        self._checks[key] = now, task
        self._running += 1
        return task

    async def _ask(self, key: bytes, remote: Remote, asked: float, lists_next: bool) -> Grant:
        refs: list[Paused] = []
        try:
            found = await remote.discover(refs.append if lists_next else None)
        except UpstreamDown:
            if key in self._held:
                self._held[key].failed = time.monotonic()
            raise
        except Refusal as refusal:
            if refusal.status == 401 and not remote.credentials:
                # Git opens every conversation without its password, to be told to send it.
                self._keep(key, _Verdict(asked, _challenge(refusal)))
            elif refusal.status != 429:
                self._drop(key)
            raise
        except (RemoteError, BadReply):  # a login page is a no as well
            self._drop(key)
            raise
        finally:
            self._running -= 1
            if key in self._checks and self._checks[key][0] == asked:
                del self._checks[key]
        repository = Repository(f"{remote.host.url}/{found.path}", found.server.object_format)
        grant, own = Grant(found.path, repository, found.server), found.fingerprint
        if not found.server.capabilities:
            self._drop(key)
            return grant  # an empty repository's: it will have some after its first push
        verdict = _Verdict(asked, grant, refs=refs[0] if refs else None)
        if own != key:
            self._keep(own, _Verdict(asked, grant))
            verdict.rests_on = own
        self._keep(key, verdict)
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


def _challenge(refusal: Refusal) -> Refusal:
    """Of a 401, only what git needs to send its password: the rest was for one caller."""
    headers = [(n, v) for n, v in refusal.headers if n.lower() == "www-authenticate"]
    text = b"cacheproxy: the origin asks for credentials\n"
    return Refusal(401, [*headers, ("Content-Type", "text/plain")], text)
