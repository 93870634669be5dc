"""One upstream host. aiohttp's errors end here, and become ours."""

import asyncio
import math
import time
from collections.abc import AsyncIterable, AsyncIterator, Callable, Container, Iterable, Iterator
from contextlib import (
    AbstractAsyncContextManager,
    asynccontextmanager,
    contextmanager,
    nullcontext,
    suppress,
)
from copy import copy
from typing import Any
from urllib.parse import urljoin

import aiohttp
from cachetools import LRUCache
from yarl import URL

from cacheproxy.config import Settings, values
from cacheproxy.errors import BadReply, CacheproxyError, Loop, Refusal, UpstreamDown
from cacheproxy.metrics import Metrics
from cacheproxy.protocol.paths import INFO_REFS, UPLOAD_PACK, parse_target
from cacheproxy.protocol.request import lazy_fetch
from cacheproxy.tasks import Slots, Tasks
from cacheproxy.upstream import peers
from cacheproxy.upstream.encoding import inflate, is_gzip
from cacheproxy.upstream.headers import FETCH_TYPE, V2, Credentials, going_down
from cacheproxy.upstream.health import EVERYONE, READ, SHORT_PAUSE, Health, access_to
from cacheproxy.upstream.logins import Logins
from cacheproxy.upstream.session import Authorities, explain, proxy_for

Body = bytes | AsyncIterable[bytes] | None
# A long reply that comes in small pieces gets a moment to gather: each piece costs the same.
_GATHER, _GATHER_BELOW = 0.005, 64 * 1024
_MAX_REFUSAL = 16 * 1024
# How long an origin that has already timed out gets to show that it is back.
_SECOND_CHANCE = 3.0
# An origin that answers neither a request nor a probe in this time is down.
_SILENCE = 15.0
_MAX_SHALLOW_REPOSITORIES = 128
_PROBE = lazy_fetch([bytes(20)], "sha1").encode()


class Host:
    def __init__(
        self,
        url: str,
        role: str,
        session: aiohttp.ClientSession,
        authorities: Authorities,
        settings: Settings,
        metrics: Metrics,
        tasks: Tasks,
    ) -> None:
        self.url, self.role = url, role
        self.title = f"the {role} {url}"
        self.is_origin = role == "origin"
        self.health = Health(url, self._probe, tasks, refuses=self.is_origin)
        self.chain: tuple[str, ...] = ()  # empty unless it is a cacheproxy
        # By path, from v0 listings.
        self.shallow: LRUCache[str, list[bytes]] = LRUCache(_MAX_SHALLOW_REPOSITORIES)
        self.batch = settings.upstream_batch
        # Only fetches into the store queue. Any other request is bounded by its client's
        # connection, and would not have waited at the origin.
        cap, wait = settings.upstream_concurrency, settings.upstream_timeout
        self.fills = Slots(cap, 4 * cap, 5 * wait if self.is_origin else wait, self.title)
        self.tasks = tasks
        self._session, self._settings, self._metrics = session, settings, metrics
        self._authorities = authorities
        self.reconfigure()
        self._probe_path = "probe.git"
        self._logins = Logins(settings.max_failed_logins)
        self._checking: asyncio.Task[bool] | None = None
        self._confirming: asyncio.Task[None] | None = None
        self.received = metrics.upstream_bytes.labels(url)
        self._latency = metrics.upstream_latency.labels(url)
        metrics.upstream_up.labels(url, role).set_function(lambda: not self.health.error)

    def reconfigure(self) -> None:
        settings = self._settings
        self.patience = settings.upstream_timeout if self.is_origin else settings.parent_timeout
        self._proxy = proxy_for(self.url, settings)

    def retire(self) -> None:
        """It is no longer configured. Requests to it that have begun may finish."""
        self.health.is_retired = True
        self._metrics.upstream_up.remove(self.url, self.role)

    def available_to(self, credentials: Credentials) -> bool:
        if self.health.is_retired:
            return False
        return not self.health.error and not self.health.paused(hash((credentials, READ)))[0]

    def at(self, url: str) -> "Host":
        """The same server, below another base."""
        other = copy(self)
        other.url = url
        return other

    def note_shallow(self, path: str, lines: list[bytes]) -> None:
        self.shallow.pop(path, None)
        if lines:
            self.shallow[path] = lines

    def target_of(self, location: str, asked: str) -> str | None:
        """Where a redirect leads, relative to the base; None if it leaves the base."""
        try:
            place, mark, query = urljoin(f"{self.url}/{asked}", location).partition("?")
            place = values.base_url(place)
        except ValueError:
            return None
        inside = place.startswith(self.url + "/")
        return place[len(self.url) + 1 :] + mark + query if inside else None

    @asynccontextmanager
    async def request(
        self,
        method: str,
        target: str,
        credentials: Credentials,
        headers: Iterable[tuple[str, str]],
        body: Body = None,
        waiter: str | None = None,
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Follows no redirect. `target` is relative to the base, and already percent-encoded.

        `waiter` is this cache's id, if it must not wait for a parent that may wait for it.
        """
        headers = [*headers, *credentials.headers]
        who, what = hash((credentials, access_to(target))), hash((credentials, target))
        if self.is_origin and not credentials:
            # Git's first request is anonymous for everyone, so this pause holds for little.
            who = what
        repeatable = isinstance(body, bytes) or body is None
        for tries_left in (2, 1, 0):
            await self._wait_for_turn(who, what)
            async with self._login(credentials, target) as record:
                started = time.monotonic()
                with self._mapping_errors():
                    sending = asyncio.ensure_future(self.send(method, target, headers, body))
                    response = await self._watch(sending, waiter) if repeatable else await sending
                record(response.status)
            self._latency.observe(time.monotonic() - started)
            self._note(response, target, who, what)
            if response.status != 429 or not (tries_left and repeatable and self.is_origin):
                break
            if self.health.paused(who)[0] > SHORT_PAUSE:
                break
            response.release()
        async with response:
            yield response

    async def chunks(self, response: aiohttp.ClientResponse) -> AsyncIterator[bytes]:
        content = response.content
        while True:
            with self._mapping_errors():
                async with asyncio.timeout(self.patience):
                    chunk = await content.readany()
            if not chunk:
                return
            self.received.inc(len(chunk))
            yield chunk
            if len(chunk) < _GATHER_BELOW < content.total_bytes and not content.is_eof():
                await asyncio.sleep(_GATHER)

    def inflated(self, response: aiohttp.ClientResponse) -> AsyncIterator[bytes]:
        """The body of an answer to a request that accepted gzip."""
        chunks = self.chunks(response)
        return inflate(chunks, self.title, self.fault) if is_gzip(response.headers) else chunks

    async def check(self, response: aiohttp.ClientResponse, refusals: Container[int] = ()) -> None:
        """Raises unless the answer is 200. `refusals` are statuses from 500 that are no outage."""
        if response.status == 200:
            return
        if response.status >= 500 and response.status not in refusals:
            raise UpstreamDown(f"{self.title} is down: it answers HTTP {response.status}")
        body = b""
        try:
            async for chunk in self.inflated(response):
                body += chunk
                if len(body) > _MAX_REFUSAL:
                    break
        except (UpstreamDown, BadReply):
            pass  # a refusal that is cut off is still a refusal, not an outage
        headers = going_down(response.headers)
        if is_gzip(response.headers):
            headers = [each for each in headers if each[0].lower() != "content-encoding"]
        raise Refusal(response.status, headers, body[:_MAX_REFUSAL])

    def fault(self, error: CacheproxyError) -> CacheproxyError:
        self._metrics.upstream_errors.labels(self.url, error.reason).inc()
        return error

    def down(self, why: str, *, silent: bool = False) -> CacheproxyError:
        self.health.failed(why, silent=silent)
        return self.fault(UpstreamDown(f"{self.title} is down: {why}"))

    def _login(
        self, credentials: Credentials, target: str
    ) -> AbstractAsyncContextManager[Callable[[int], None]]:
        """A parent sees only credentials that the origin has just accepted."""
        if credentials and self.is_origin and (route := parse_target(f"/{target}")):
            return self._logins.trying(credentials, route)
        return nullcontext(lambda _: None)

    def _note(self, response: aiohttp.ClientResponse, target: str, who: int, what: int) -> None:
        status, retry_after = response.status, response.headers.get("Retry-After")
        self.chain = peers.parse_ids(response.headers.get(peers.CHAIN, ""))
        self.health.answered()
        if status == 429 or (status == 503 and retry_after):
            # The origin's words hold for the caller who got them, also when a cache relays them:
            # one user or one repository must not put everybody into an outage.
            if self.is_origin or self.chain:
                self.health.pause(who if status == 429 else what, status, retry_after)
            else:
                self.health.pause(EVERYONE, status, retry_after)
        if status == 429:
            self._metrics.upstream_errors.labels(self.url, "rate_limited").inc()
        # A cache that says 502 is reporting on its origin, not on itself.
        if status >= 500 and not (self.chain and status == 502 and not self.is_origin):
            self._failing(status, target)
        elif self.is_origin:
            self.health.recovered()
        if target.endswith(INFO_REFS) and status == 200:
            self._probe_path = target.removesuffix(f"/{INFO_REFS}")

    def _failing(self, status: int, target: str) -> None:
        """One request can make a sound host fail, so a probe decides unless a gateway spoke."""
        why = f"it answers HTTP {status}"

        async def confirm() -> None:
            if not await self._probe():
                self.health.failed(why)

        if status > 501 and access_to(target) == READ:
            self.health.failed(why)
        elif not self._confirming or self._confirming.done():
            self._confirming = self.tasks.spawn(confirm())
        self.fault(UpstreamDown(why))

    async def _wait_for_turn(self, who: int, what: int) -> None:
        if self.health.error and not self.is_origin:  # it died while this request was queued
            raise UpstreamDown(f"{self.title} is down: {self.health.error}")
        seconds, status = self.health.paused(who, what)
        if not seconds:
            return
        if status != 429:
            raise UpstreamDown(f"{self.title} is down: it asks for {seconds:.0f} s of rest")
        if seconds > SHORT_PAUSE or not self.is_origin:
            wait = str(math.ceil(seconds))
            text = f"cacheproxy: {self.title} limits your requests; retry in {wait} s\n"
            headers = [("Retry-After", wait), ("Content-Type", "text/plain")]
            raise Refusal(429, headers, text.encode())
        self.health.answered(until=seconds)
        await asyncio.sleep(seconds)

    async def _watch(
        self, sending: "asyncio.Future[aiohttp.ClientResponse]", waiter: str | None
    ) -> aiohttp.ClientResponse:
        """Waits for the response's headers for as long as the host shows other signs of life."""
        step = _SECOND_CHANCE if self.is_origin else self.patience * 0.4
        try:
            async with asyncio.timeout(self._settings.upstream_timeout):
                while not (await asyncio.wait([sending], timeout=step))[0]:
                    if self.health.silent:
                        raise TimeoutError
                    if not self._checking or self._checking.done():
                        self._checking = self.tasks.spawn(self._shows_life(step))
                    alive = self._checking
                    both: list[asyncio.Future[Any]] = [sending, alive]
                    await asyncio.wait(both, return_when=asyncio.FIRST_COMPLETED)
                    if not sending.done() and (alive.cancelled() or not alive.result()):
                        raise TimeoutError
                    if not sending.done() and waiter in self.chain:
                        raise Loop
            return sending.result()
        except BaseException:
            if not sending.cancel() and not sending.cancelled() and not sending.exception():
                sending.result().close()
            raise

    async def _shows_life(self, waited: float) -> bool:
        started = time.monotonic()
        if self.is_origin:
            if started - self.health.answered_at < waited:
                return True
            answer = await self._peek(f"{self._probe_path}/{INFO_REFS}", _SILENCE - waited)
            return answer is not None or self.health.answered_at > started
        # A cache says nothing until the origin has vouched for the caller. A plain server has no
        # such excuse, and gets only the rest of its time.
        answer = await self._peek("healthz", self.patience - waited)
        if answer is not None and peers.CHAIN in answer.headers:
            self.chain = peers.parse_ids(answer.headers[peers.CHAIN])
            return True
        await asyncio.sleep(started + self.patience - waited - time.monotonic())
        return False

    async def _probe(self) -> bool:
        """Anonymous: a 401 or a 404 shows life as well as a 200."""
        if self.chain and not self.is_origin:
            tries = [("healthz", None)]
        else:
            tries = [(f"{self._probe_path}/{INFO_REFS}", None)]
        fetch = (
            [] if self.is_origin or self.chain else [(f"{self._probe_path}/{UPLOAD_PACK}", _PROBE)]
        )
        for target, body in (*tries, *fetch):
            answer = await self._peek(target, min(self.patience, _SILENCE), body)
            if answer is None or answer.status >= 500:
                return False
        return True

    async def _peek(
        self, target: str, seconds: float, body: bytes | None = None
    ) -> aiohttp.ClientResponse | None:
        headers = [V2, FETCH_TYPE] if body else [V2]
        try:
            async with (
                asyncio.timeout(seconds),
                await self.send("POST" if body else "GET", target, headers, body) as response,
            ):
                with suppress(asyncio.IncompleteReadError):
                    await response.content.readexactly(1024)
                return response
        except (aiohttp.ClientError, OSError):
            return None

    async def send(
        self, method: str, target: str, headers: list[tuple[str, str]], body: Body
    ) -> aiohttp.ClientResponse:
        """The bare request, which counts in no metric and says nothing about health."""
        url = URL(f"{self.url}/{target}", encoded=True)

        async def send() -> aiohttp.ClientResponse:
            return await self._session.request(
                method,
                url,
                headers=headers,
                data=body,
                allow_redirects=False,
                proxy=self._proxy,
                ssl=self._authorities.context,
            )

        try:
            return await send()
        except (aiohttp.ServerDisconnectedError, aiohttp.ClientOSError) as error:
            # The host may just have closed an idle connection. A fetch is safe to repeat.
            if not isinstance(body, bytes) or isinstance(error, aiohttp.ClientConnectorError):
                raise
        return await send()

    @contextmanager
    def _mapping_errors(self) -> Iterator[None]:
        try:
            yield
        except (aiohttp.ClientError, OSError) as error:
            if isinstance(error.__cause__, CacheproxyError):
                raise error.__cause__ from None  # the client's upload failed, not the host
            raise self.down(explain(error), silent=isinstance(error, TimeoutError)) from error
