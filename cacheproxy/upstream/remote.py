"""One repository on one host, as one caller sees it: the Git conversation over HTTP."""

import asyncio
import gzip
from collections.abc import AsyncGenerator, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, replace

import aiohttp

from cacheproxy.errors import BadReply, ProtocolError, Refusal, RemoteError, UpstreamDown
from cacheproxy.protocol.advertisement import Advertisement, AdvertisementReader
from cacheproxy.protocol.paths import INFO_REFS, parse_target
from cacheproxy.protocol.request import Request
from cacheproxy.protocol.response import PackfileReader
from cacheproxy.upstream.headers import Credentials
from cacheproxy.upstream.host import Host

_MAX_REDIRECTS = 5
_V2 = ("Git-Protocol", "version=2")


@dataclass(frozen=True, slots=True)
class Remote:
    host: Host
    path: str
    credentials: Credentials

    async def discover(self) -> tuple[str, Advertisement]:
        """The repository's own path and its capabilities, if this caller may read it."""
        remote = self
        for _ in range(_MAX_REDIRECTS):
            try:
                return remote.path, await remote._advertisement()
            except Refusal as refusal:
                remote = replace(remote, path=remote._redirected(refusal))
        raise self.host.fault(BadReply(f"{self.host.title} redirects in a circle"))

    async def pack(self, request: Request) -> AsyncGenerator[bytes]:
        """The pack that `request` brings, as it arrives. Empty pieces are signs of life."""
        headers = [
            ("Content-Type", "application/x-git-upload-pack-request"),
            ("Accept", "application/x-git-upload-pack-result"),
            _V2,
            *self.credentials.headers,
        ]
        if len(request.wants) > 20:
            body = await asyncio.to_thread(lambda: gzip.compress(request.encode(), 1))
            headers.append(("Content-Encoding", "gzip"))
        else:
            body = request.encode()
        reader, host = PackfileReader(), self.host
        async with host.request("POST", f"{self.path}/git-upload-pack", headers, body) as response:
            await self._expect(response, "result")
            async for chunk in host.chunks(response):
                with self.blaming_host():
                    data = reader.feed(chunk)
                yield data
        if not reader.finished:
            raise host.fault(UpstreamDown(f"{host.title} is down: its reply was cut off"))

    @contextmanager
    def blaming_host(self) -> Iterator[None]:
        try:
            yield
        except ProtocolError as error:
            bad = BadReply(f"{self.host.title} sent a bad reply: {error}")
            raise self.host.fault(bad) from error
        except RemoteError as error:
            self.host.fault(error)
            raise

    async def _advertisement(self) -> Advertisement:
        reader, host = AdvertisementReader(), self.host
        headers = [_V2, ("Pragma", "no-cache"), *self.credentials.headers]
        async with host.request("GET", f"{self.path}/{INFO_REFS}", headers) as response:
            await self._expect(response, "advertisement")
            found = None
            async for chunk in host.chunks(response):
                with self.blaming_host():
                    found = found or reader.feed(chunk)
                # A v2 answer is read to its end, which keeps the connection for the fetch.
                if found and (found.version != 2 or response.content.total_bytes > 65536):
                    break
        if not found:
            raise host.fault(UpstreamDown(f"{host.title} is down: its reply was cut off"))
        return found

    async def _expect(self, response: aiohttp.ClientResponse, kind: str) -> None:
        await self.host.check(response)
        if response.content_type != f"application/x-git-upload-pack-{kind}":
            raise self.host.fault(
                BadReply(
                    f"{self.host.title} answered with {response.content_type[:60]}, not as a "
                    "smart Git server; is it a login page?"
                )
            )

    def _redirected(self, refusal: Refusal) -> str:
        """Credentials follow a redirect only to another repository under the same base."""
        location = next((v for n, v in refusal.headers if n.lower() == "location"), None)
        if location and refusal.status in (301, 302, 303, 307, 308):
            target = self.host.target_of(location, f"{self.path}/{INFO_REFS}")
            try:
                moved = parse_target(f"/{target}") if target else None
            except ProtocolError:
                moved = None
            if moved and moved.rest == INFO_REFS:
                return moved.repository
        raise refusal
