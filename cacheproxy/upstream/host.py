"""One upstream host. aiohttp's errors end here, and become ours."""

import asyncio
import os
import time
from collections.abc import AsyncIterable, AsyncIterator, Iterable, Iterator
from contextlib import asynccontextmanager, contextmanager
from urllib.parse import urljoin

import aiohttp
from yarl import URL

from cacheproxy.config import Settings, values
from cacheproxy.errors import CacheproxyError, Refusal, UpstreamDown
from cacheproxy.metrics import Metrics
from cacheproxy.upstream.headers import going_down
from cacheproxy.upstream.session import proxy_for

Body = bytes | AsyncIterable[bytes] | None
_MAX_REFUSAL = 16 * 1024


class Host:
    def __init__(
        self, url: str, session: aiohttp.ClientSession, settings: Settings, metrics: Metrics
    ) -> None:
        self.url = url
        self.title = f"the origin {url}"
        self.slots = asyncio.Semaphore(settings.upstream_concurrency)
        self._session = session
        self._proxy = proxy_for(url, settings)
        self._metrics = metrics
        self._bytes = metrics.upstream_bytes.labels(url)
        self._latency = metrics.upstream_latency.labels(url)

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
        self, method: str, target: str, headers: Iterable[tuple[str, str]], body: Body = None
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """Follows no redirect. `target` is relative to the base, and already percent-encoded."""
        started = time.monotonic()
        with self._mapping_errors():
            response = await self._send(method, target, list(headers), body)
        self._latency.observe(time.monotonic() - started)
        if response.status >= 500:
            self._metrics.upstream_errors.labels(self.url, UpstreamDown.reason).inc()
        async with response:
            yield response

    async def chunks(self, response: aiohttp.ClientResponse) -> AsyncIterator[bytes]:
        while True:
            with self._mapping_errors():
                chunk = await response.content.readany()
            if not chunk:
                return
            self._bytes.inc(len(chunk))
            yield chunk

    async def check(self, response: aiohttp.ClientResponse) -> None:
        """Raises unless the answer is 200."""
        if response.status == 200:
            return
        if response.status >= 500:
            raise UpstreamDown(f"{self.title} is failing with HTTP {response.status}")
        body = b""
        async for chunk in self.chunks(response):
            body += chunk
            if len(body) > _MAX_REFUSAL:
                break
        raise Refusal(response.status, going_down(response.headers), body[:_MAX_REFUSAL])

    def fault(self, error: CacheproxyError) -> CacheproxyError:
        self._metrics.upstream_errors.labels(self.url, error.reason).inc()
        return error

    async def _send(
        self, method: str, target: str, headers: list[tuple[str, str]], body: Body
    ) -> aiohttp.ClientResponse:
        url = URL(f"{self.url}/{target}", encoded=True)

        async def send() -> aiohttp.ClientResponse:
            return await self._session.request(
                method, url, headers=headers, data=body, allow_redirects=False, proxy=self._proxy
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
            raise self.fault(UpstreamDown(f"{self.title} is down: {_why(error)}")) from error


def _why(error: Exception) -> str:
    """In our own words: aiohttp's may hold a proxy's password."""
    match error:
        case aiohttp.ClientConnectorCertificateError():
            return "its certificate is not trusted (see upstream_ca)"
        case aiohttp.ClientSSLError():
            return "the TLS handshake failed"
        case aiohttp.ClientProxyConnectionError():
            return "the proxy cannot be reached"
        case aiohttp.ClientHttpProxyError(status=status):
            return f"the proxy answered HTTP {status}"
        case aiohttp.ClientConnectorDNSError():
            return "its name does not resolve"
        case TimeoutError():
            return "it did not answer in time"
        case aiohttp.ClientConnectorError(errno=int(code)):
            return os.strerror(code).lower()
        case aiohttp.ClientResponseError():
            return "its answer is not HTTP"
    return "the connection was cut off"
