"""The origin's recent answers to "may this caller read this repository?".

Invariants: only the origin is ever asked, never a parent. A verdict's age counts from when the
question was sent. No credential is kept: a renewal uses those of the request that sets it off.
"""

import asyncio
import time
from contextlib import suppress
from dataclasses import dataclass, field

from cachetools import LRUCache

from cacheproxy.config import Settings
from cacheproxy.errors import (
    BadReply,
    Busy,
    CacheproxyError,
    Refusal,
    RemoteError,
    SharedWorkFailed,
    UpstreamDown,
)
from cacheproxy.metrics import Metrics
from cacheproxy.protocol.advertisement import Advertisement
from cacheproxy.sharing import TRIES, InFlight, Share
from cacheproxy.store.entry import Repository
from cacheproxy.tasks import Tasks
from cacheproxy.upstream.paused import Paused
from cacheproxy.upstream.remote import Remote

# The origin's 401 to an anonymous caller holds this long at most, and is renewed near its end.
_REFUSAL_TTL, _REFUSAL_RENEWAL = 5.0, 0.8
# An origin that has answered nobody for this long is taken to be out.
STALL = 3.0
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


@dataclass(eq=False)
class _Check:
    """One question to the origin. Callers share it only if their credentials are the same."""

    asked: float
    done: asyncio.Event = field(default_factory=asyncio.Event)
    verdict: _Verdict | None = None
    error: CacheproxyError = field(
        default_factory=lambda: CacheproxyError("the cache stopped asking the origin; try again")
    )


class Verdicts:
    def __init__(self, settings: Settings, metrics: Metrics, tasks: Tasks) -> None:
        self._settings, self._metrics = settings, metrics
        self._held: LRUCache[bytes, _Verdict] = LRUCache(settings.max_verdicts)
        self._checks: InFlight[bytes, _Check] = InFlight(tasks)
        metrics.verdicts.set_function(lambda: len(self._held))

    async def authorise(self, remote: Remote, *, lists_next: bool = False) -> Grant:
        """Raises the origin's refusal, or why it could not be asked."""
        verdict = self._held.get(remote.fingerprint)
        if not verdict or (verdict.rests_on and verdict.rests_on not in self._held):
            return await self._wait_for_answer(remote, lists_next, None)
        age = time.monotonic() - verdict.asked
        if isinstance(verdict.answer, Refusal):
            ttl = min(self._settings.auth_ttl, _REFUSAL_TTL)
            renewal = ttl * _REFUSAL_RENEWAL
        else:
            # A v0 origin answers with all its refs, so only lazy fetches renew there.
            ttl = self._settings.auth_ttl
            renewal = ttl / 2 if verdict.answer.advertisement.version == 2 else ttl
        if age < ttl:
            if age >= renewal:
                self._renew(remote, verdict)
            return verdict.apply()
        # The 401 never grows too old: without it git would not send its password.
        in_grace = age < ttl + self._settings.outage_grace or isinstance(verdict.answer, Refusal)
        return await self._wait_for_answer(remote, lists_next, verdict if in_grace else None)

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
        now = time.monotonic()
        if verdict and not verdict.current and self._is_worth_asking_again(verdict, grant):
            grant = await self._wait_for_answer(remote, True, verdict)
            if verdict := self._held.get(key):
                verdict.current = verdict.asked >= now
        fits = verdict and verdict.current and verdict.answer == grant
        return grant, verdict.refs if verdict and fits else None

    def _is_worth_asking_again(self, verdict: _Verdict, grant: Grant) -> bool:
        age = time.monotonic() - verdict.asked
        # A v0 origin's listing is a new verdict for free, where the fetch might pay for one.
        is_free = grant.advertisement.version == 0 and age >= self._settings.auth_ttl / 2
        # Another repository may have taken a name that was redirected.
        return (is_free or bool(verdict.rests_on)) and age >= self._settings.refs_ttl

    def renew(self, remote: Remote) -> None:
        """In the background, if the verdict is half over, so that no hit waits for the next."""
        verdict = self._held.get(remote.fingerprint)
        if (
            verdict
            and self._settings.auth_ttl / 2
            <= time.monotonic() - verdict.asked
            < self._settings.auth_ttl
        ):
            self._renew(remote, verdict)

    def revoke(self, remote: Remote) -> None:
        self._drop(remote.fingerprint)

    async def _wait_for_answer(
        self, remote: Remote, lists_next: bool, old: _Verdict | None
    ) -> Grant:
        """In an outage the `old` verdict stands, if grace is on."""
        host = remote.host
        for may_join in TRIES:
            if old and self._settings.outage_grace:
                share = await self._check_unless_out(remote, lists_next, may_join, old)
                if not share and self._held.get(remote.fingerprint) is not old:  # overruled
                    return await self.authorise(remote)
                if not share:
                    grant = old.apply()
                    self._metrics.outage_grants.inc()
                    return grant
            else:
                share = self._check(remote, lists_next, self._settings.auth_ttl * may_join)
                await share.work.done.wait()
            if share.work.verdict:  # also a refusal, which is for all with these credentials
                return share.work.verdict.apply()
            with suppress(SharedWorkFailed), share.waiting():
                raise share.work.error
            if host.health.error:  # asking again would only make this caller wait again
                raise UpstreamDown(f"{host.title} is down: {host.health.error}")
            if (new := self._held.get(remote.fingerprint)) and new.asked >= share.work.asked:
                return new.apply()
        raise AssertionError("the last try leads")

    async def _check_unless_out(
        self, remote: Remote, lists_next: bool, may_join: bool, old: _Verdict
    ) -> Share[_Check] | None:
        """A check that has ended, or None if the origin is down or silent."""
        health = remote.host.health
        if health.is_stalled or (health.error and time.monotonic() - old.failed < _RETRY):
            self._renew(remote, old)
            return None
        share = self._check(remote, lists_next, self._settings.auth_ttl * may_join)
        while not share.work.done.is_set():
            try:
                async with asyncio.timeout(STALL):
                    await share.work.done.wait()
            except TimeoutError:
                if health.note_silence(STALL):
                    return None
        return None if isinstance(share.work.error, UpstreamDown) else share

    def _renew(self, remote: Remote, verdict: _Verdict) -> None:
        has_room = len(self._checks.running) < self._settings.max_connections / 2
        if has_room and time.monotonic() - verdict.failed >= _RETRY:
            self._check(remote, False, max(self._settings.auth_ttl, STALL))

    def _check(self, remote: Remote, lists_next: bool, join_within: float) -> Share[_Check]:
        """A question that was sent more than a TTL ago cannot vouch for this request."""
        key, now = remote.fingerprint, time.monotonic()
        if (share := self._checks.join(key)) and now - share.work.asked < join_within:
            return share
        if len(self._checks.running) >= self._settings.max_connections:
            raise Busy("too many callers are waiting for the origin's verdict; try again")
        check = _Check(now)
        return self._checks.start([key], check, self._run(check, remote, lists_next))

    async def _run(self, check: _Check, remote: Remote, lists_next: bool) -> None:
        try:
            check.verdict = await self._ask(remote, check.asked, lists_next)
        except CacheproxyError as error:
            check.error = error
        finally:
            check.done.set()

    async def _ask(self, remote: Remote, asked: float, lists_next: bool) -> _Verdict:
        key, refs = remote.fingerprint, list[Paused]()
        try:
            found = await remote.discover(refs.append if lists_next else None)
        except UpstreamDown:
            if key in self._held:
                self._held[key].failed = time.monotonic()
            raise
        except Refusal as refusal:
            if refusal.status == 401 and not remote.credentials:
                # Git opens every conversation without its password, to be told to send it.
                self._keep(key, _Verdict(asked, challenge(refusal)))
            elif refusal.status != 429:
                self._drop(key)
            if remote.credentials:
                return _Verdict(asked, refusal)  # it answers all who hold these credentials
            raise  # anonymous callers are not one caller, and it may be worded for this one
        except (RemoteError, BadReply):  # a login page is a no as well
            self._drop(key)
            raise
        repository = Repository(found.url, found.server.object_format)
        grant, own = Grant(found.path, repository, found.server), found.fingerprint
        verdict = _Verdict(asked, grant, refs=refs[0] if refs else None)
        if not found.server.capabilities:
            self._drop(key)
            return verdict  # an empty repository's: it will have some after its first push
        if own != key:
            self._keep(own, _Verdict(asked, grant))
            verdict.rests_on = own
        self._keep(key, verdict)
        return verdict

    def _drop(self, key: bytes) -> None:
        """A no under one spelling ends the yes under all."""
        if verdict := self._held.pop(key, None):
            self._held.pop(verdict.rests_on, None)

    def _keep(self, key: bytes, verdict: _Verdict) -> None:
        if key not in self._held or self._held[key].asked <= verdict.asked:
            self._held[key] = verdict


def challenge(refusal: Refusal) -> Refusal:
    """Of a 401, only what git needs to send its password: the rest was for one caller."""
    headers = [(n, v) for n, v in refusal.headers if n.lower().endswith("-authenticate")]
    text = b"cacheproxy: the origin asks for credentials\n"
    return Refusal(401, [*headers, ("Content-Type", "text/plain")], text)
