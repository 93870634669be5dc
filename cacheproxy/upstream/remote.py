"""One repository on one host, as one caller sees it: the Git conversation over HTTP."""

import asyncio
import gzip
import hashlib
import os
from collections.abc import AsyncGenerator, Iterator
from contextlib import aclosing, contextmanager
from dataclasses import dataclass, replace
from functools import partial

import aiohttp

from cacheproxy.errors import BadReply, Loop, ProtocolError, Refusal, RemoteError
from cacheproxy.protocol import refs, v0
from cacheproxy.protocol.advertisement import Advertisement, AdvertisementReader
from cacheproxy.protocol.objects import parse_oid
from cacheproxy.protocol.paths import INFO_REFS, UPLOAD_PACK, parse_target
from cacheproxy.protocol.request import Request, oid_lines
from cacheproxy.protocol.response import LinesReader, PackfileReader
from cacheproxy.upstream import peers
from cacheproxy.upstream.headers import FETCH_TYPE, V2, Credentials
from cacheproxy.upstream.host import Host

_SECRET = os.urandom(32)
_MAX_REDIRECTS = 5
_NO_CACHE = ("Pragma", "no-cache")


@dataclass(frozen=True, slots=True)
class Remote:
    host: Host
    path: str
    credentials: Credentials
    advertisement: Advertisement | None = None  # once discovered
    via: tuple[str, ...] = ()  # for a parent: the caches that the request has passed, ours last
    hits_only: bool = False
    wants_history: bool = False

    @property
    def fingerprint(self) -> bytes:
        """Stands for this caller at this repository, where the credentials must not be kept."""
        return self.digest((self.host.url, self.path, self.credentials.headers))

    @staticmethod
    def digest(value: object) -> bytes:
        return hashlib.blake2b(repr(value).encode(), key=_SECRET, digest_size=20).digest()

    async def discover(self) -> "Remote":
        """With the repository's own path and its capabilities, if this caller may read it."""
        remote = self
        async with self.host.checks:
            for _ in range(_MAX_REDIRECTS):
                try:
                    return replace(remote, advertisement=await remote._advertisement())
                except Refusal as refusal:
                    remote = replace(remote, path=remote._redirected(refusal))
        raise self.host.fault(BadReply(f"{self.host.title} redirects in a circle"))

    def understands(self, request: Request) -> bool:
        """Whether the client's own bytes will do."""
        assert self.advertisement
        filters = b"filter" in self.advertisement.features
        return self.advertisement.version == 2 and (filters or not request.values(b"filter"))

    async def command(self, request: Request) -> AsyncGenerator[bytes]:
        """The response as it arrives, in protocol v2 whichever the server speaks."""
        server, host = self.advertisement, self.host
        assert server
        if b"filter" not in server.features:
            request = request.without(b"filter")  # or the server would hang up
        headers = [("Accept", "application/x-git-upload-pack-result"), *self._peer_headers()]
        translate, encode = None, request.encode
        if server.version == 2:
            headers.append(V2)
        elif request.command == "fetch":
            translate = v0.FetchTranslator(request).feed
            encode = partial(v0.encode_fetch, request, server)
        elif request.command == "ls-refs":
            translate = v0.RefsTranslator(request).feed
        else:
            raise ProtocolError(f"the origin does not know the command {request.command[:40]!r}")
        if server.version != 2 and request.command == "ls-refs":
            kind = "advertisement"
            asking = host.request("GET", f"{self.path}/{INFO_REFS}", self.credentials, [_NO_CACHE])
        else:
            kind = "result"
            headers.append(FETCH_TYPE)
            if len(request.wants) + len(request.haves) + len(request.arguments) > 24:
                body = await asyncio.to_thread(lambda: gzip.compress(encode(), 1))
                headers.append(("Content-Encoding", "gzip"))
            else:
                body = encode()
            target = f"{self.path}/{UPLOAD_PACK}"
            waiter = self.via[-1] if self.via and not self.hits_only else None
            asking = host.request("POST", target, self.credentials, headers, body, waiter)
        async with asking as response:
            await self._expect(response, kind)
            async for chunk in host.chunks(response):
                with self.blaming_host():
                    data = translate(chunk) if translate else chunk
                yield data

    async def pack(
        self, request: Request, reader: PackfileReader | None = None
    ) -> AsyncGenerator[bytes]:
        """The pack as it arrives. A caller who brings a `reader` gets empty pieces too."""
        eager, reader, host = bool(reader), reader or PackfileReader(), self.host
        if not host.is_origin:
            # Git's own keepalives are 5 s apart; its progress shows life sooner.
            request = request.without(b"no-progress")
        async with aclosing(self.command(request)) as chunks:
            async for chunk in chunks:
                with self.blaming_host():
                    data = reader.feed(chunk)
                if reader.progress.startswith(peers.CHAIN_MESSAGE):
                    host.chain = peers.parse_ids(reader.progress.decode("latin-1"))
                    reader.progress = b""
                    if self.in_loop and not self.hits_only:
                        raise Loop
                if data or eager:
                    yield data
        if not reader.finished:
            raise host.down("its reply was cut off")
        host.health.delivered()

    @property
    def in_loop(self) -> bool:
        return bool(self.via) and self.via[-1] in self.host.chain

    async def inventory(self, oids: list[bytes], object_format: str) -> list[bytes]:
        """Which of `oids` a plain Git server has. It acknowledges `have` lines of any type."""
        assert self.advertisement
        request = Request("fetch", object_format, haves=oids)
        if b"wait-for-done" in self.advertisement.features:
            request.arguments = [b"wait-for-done"]
        else:
            # Older servers negotiate only toward some want.
            tips = await self._oids(refs.request(object_format, refs.HEAD, refs.BRANCHES), 0, 1)
            if not tips:
                return []
            request.wants = tips
        common = set(await self._oids(request, 1, len(oids)))
        return [oid for oid in oids if oid in common]

    async def sizes(self, oids: list[bytes], object_format: str) -> dict[bytes, int]:
        """Empty unless the server has the `object-info` command."""
        assert self.advertisement
        if not oids or not any(
            c.startswith(b"object-info") for c in self.advertisement.capabilities
        ):
            return {}
        request = Request(
            "object-info", object_format, arguments=[b"size", *oid_lines(b"oid", oids)]
        )
        reader, sizes = LinesReader(), dict.fromkeys(oids, 0)
        async with self.host.relays, aclosing(self.command(request)) as chunks:
            async for chunk in chunks:
                with self.blaming_host():
                    for words in map(bytes.split, reader.feed(chunk)):
                        known = len(words) == 2 and words[1][:18].isdigit()
                        if known and (oid := parse_oid(words[0], object_format)) in sizes:
                            sizes[oid] = int(words[1][:18])
        return sizes

    async def _oids(self, request: Request, column: int, limit: int) -> list[bytes]:
        reader, oids = LinesReader(), list[bytes]()
        async with aclosing(self.command(request)) as chunks:
            async for chunk in chunks:
                with self.blaming_host():
                    for words in map(bytes.split, reader.feed(chunk)):
                        if words == [b"packfile"] or len(oids) == limit:
                            return oids
                        if len(words) > 1:
                            oids.append(parse_oid(words[column], request.object_format))
        return oids

    @contextmanager
    def blaming_host(self) -> Iterator[None]:
        try:
            yield
        except ProtocolError as error:
            bad = BadReply(f"{self.host.title} sent a bad reply: {error}")
            raise self.host.fault(bad) from error
        except RemoteError as error:
            # A mirror that lacks an object is only behind.
            if self.host.is_origin or "not our ref" not in str(error):
                self.host.fault(error)
            raise

    def _peer_headers(self) -> list[tuple[str, str]]:
        via = [(peers.VIA, ",".join(self.via))] if self.via else []
        return via + [peers.HITS_ONLY] * self.hits_only + [peers.HISTORY] * self.wants_history

    async def _advertisement(self) -> Advertisement:
        reader, host = AdvertisementReader(), self.host
        target, headers = f"{self.path}/{INFO_REFS}", [V2, _NO_CACHE]
        async with host.request("GET", target, self.credentials, headers) as response:
            await self._expect(response, "advertisement")
            found = None
            async for chunk in host.chunks(response):
                with self.blaming_host():
                    found = found or reader.feed(chunk)
                # A short answer is read to its end, which keeps the connection for the fetch.
                if found and response.content.total_bytes > 65536:
                    break
        if not found:
            raise host.down("its reply was cut off")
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
