"""One repository on one host, as one caller sees it: the Git conversation over HTTP."""

import asyncio
import gzip
import hashlib
import os
import time
from collections.abc import AsyncGenerator, Callable, Iterator
from contextlib import AsyncExitStack, aclosing, contextmanager
from dataclasses import dataclass, replace
from functools import partial

import aiohttp
from isal import igzip

from cacheproxy.errors import BadReply, LoginPage, Loop, ProtocolError, Refusal, RemoteError
from cacheproxy.protocol import refs, v0
from cacheproxy.protocol.advertisement import Advertisement, AdvertisementReader
from cacheproxy.protocol.objects import parse_oid
from cacheproxy.protocol.paths import INFO_REFS, UPLOAD_PACK, parse_target
from cacheproxy.protocol.request import Request, oid_lines
from cacheproxy.protocol.response import LinesReader, PackfileReader
from cacheproxy.upstream import peers
from cacheproxy.upstream.encoding import ACCEPT_GZIP
from cacheproxy.upstream.headers import FETCH_TYPE, V2, Credentials
from cacheproxy.upstream.host import Host
from cacheproxy.upstream.paused import Paused

_SECRET = os.urandom(32)
_MAX_REDIRECTS = 5
_NO_CACHE = ("Pragma", "no-cache")
_SHORT, _LONG = 16 * 1024, 4 * 1024**2
REDIRECTS = (301, 302, 303, 307, 308)


def _compress(body: bytes) -> bytes:
    """isal is ten times quicker, which a million wants notice."""
    return igzip.compress(body, 1) if len(body) > _LONG else gzip.compress(body, 1)


@dataclass(frozen=True, slots=True)
class Remote:
    host: Host
    path: str
    credentials: Credentials
    advertisement: Advertisement | None = None  # once discovered
    via: tuple[str, ...] = ()  # for a parent: the caches that the request has passed, ours last
    hits_only: bool = False
    wants_history: bool = False
    tags: str = ""  # for a parent: the digest of the tags that the client was shown
    listed: tuple[int, ...] = ()  # for a parent: the places of the haves that a listing named

    @property
    def url(self) -> str:
        return f"{self.host.url}/{self.path}"

    @property
    def fingerprint(self) -> bytes:
        """Stands for this caller at this repository, where the credentials must not be kept."""
        return self.digest((self.host.url, self.path, self.credentials.headers))

    @staticmethod
    def digest(value: object) -> bytes:
        return hashlib.blake2b(repr(value).encode(), key=_SECRET, digest_size=20).digest()

    @property
    def server(self) -> Advertisement:
        assert self.advertisement
        return self.advertisement

    async def discover(self, keep: Callable[[Paused], None] | None = None) -> "Remote":
        """With the repository's own path and its capabilities, if this caller may read it.

        A v0 server's answer goes on with all its refs. `keep` is given that answer.
        """
        remote = self
        for _ in range(_MAX_REDIRECTS):
            try:
                return replace(remote, advertisement=await remote._advertisement(keep))
            except Refusal as refusal:
                remote = replace(remote, path=remote._redirected(refusal))
        raise self.host.fault(BadReply(f"{self.host.title} redirects in a circle"))

    async def command(self, request: Request, begun: Paused | None = None) -> AsyncGenerator[bytes]:
        """The response as it arrives, in the request's protocol whichever the server speaks.

        `begun` is a v0 advertisement that is fresh enough to answer a listing.
        """
        translate: Callable[[bytes], bytes] | None = None
        listing: v0.RefsTranslator | None = None
        server, translating = self.server, self.server.version < request.version
        if request.command == "ls-refs" and 0 in (server.version, request.version):
            chunks = (begun and begun.resume()) or self._get_refs([])
            if server.version == 0:  # also for a v0 client, for the sake of its shallow lines
                translate = (listing := v0.RefsTranslator(request)).feed
        elif not translating:
            chunks = self._post(request, (lambda: request.raw) if request.raw else request.encode)
        elif request.command == "fetch":
            chunks = self._post(request, partial(v0.encode_fetch, request, server))
            translate = v0.FetchTranslator(
                request, server, self.host.shallow.get(self.path, [])
            ).feed
        else:
            raise ProtocolError(f"the origin does not know the command {request.command[:40]!r}")
        async with aclosing(chunks):
            async for chunk in chunks:
                with self.blaming_host():
                    data = translate(chunk) if translate else chunk
                if listing and listing.finished:
                    self.host.note_shallow(self.path, listing.shallow)
                yield data if translating else chunk

    async def pack(
        self, request: Request, reader: PackfileReader | None = None
    ) -> AsyncGenerator[bytes]:
        """The pack as it arrives. A caller who brings a `reader` gets empty pieces too."""
        eager, host = bool(reader), self.host
        reader = reader or PackfileReader(optional=request.version == 0)
        if not self.server.filters:
            request = request.without(b"filter")  # wanted blobs come the same without it
        if not (host.is_origin or host.chain):
            # Git's own keepalives are 5 s apart; its progress shows life sooner. A cache has a
            # chain, and would only bring the origin's progress over the WAN.
            request = request.without(b"no-progress")
        for each in self._rounds(request):
            reader.drops_acknowledgments = each is not request
            async with aclosing(self.command(each)) as chunks:
                async for chunk in chunks:
                    with self.blaming_host():
                        data = reader.feed(chunk)
                    self._note_chain(reader)
                    if data or eager:
                        yield data
            if not reader.needs_another_round:
                break
        if reader.in_pack and not reader.finished:
            raise host.down("its reply was cut off")
        ended = reader.finished or (request.version == 0 and reader.preamble)
        if not reader.in_pack and (b"done" in request.arguments or not ended):
            # Git just ends the reply when it gives up, as over a date that selects no commit.
            raise host.fault(
                RemoteError(f"cacheproxy: {host.title} ended its reply without a pack")
            )
        host.health.delivered()

    def _rounds(self, request: Request) -> Iterator[Request]:
        if request.first_round and self.host.is_origin and self.server.sends_when_ready:
            yield replace(
                request.without(b"done"), haves=request.haves[: request.first_round], raw=b""
            )
        yield request

    def _note_chain(self, reader: PackfileReader) -> None:
        for message in [each for each in reader.progress if each.startswith(peers.CHAIN_MESSAGE)]:
            reader.progress.remove(message)
            self.host.chain = peers.parse_ids(message.decode("latin-1"))
            if self.in_loop and not self.hits_only:
                raise Loop

    @property
    def in_loop(self) -> bool:
        return bool(self.via) and self.via[-1] in self.host.chain

    async def inventory(self, oids: list[bytes], object_format: str) -> list[bytes]:
        """Which of `oids` a plain Git server has. It acknowledges `have` lines of any type."""
        request = Request("fetch", object_format, haves=oids)
        if b"wait-for-done" in self.server.features:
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
        if not oids or not any(c.startswith(b"object-info") for c in self.server.capabilities):
            return {}
        request = Request(
            "object-info", object_format, arguments=[b"size", *oid_lines(b"oid", oids)]
        )
        reader, sizes = LinesReader(), dict.fromkeys(oids, 0)
        async with aclosing(self.command(request)) as chunks:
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

    def _peer_headers(self, request: Request) -> list[tuple[str, str]]:
        via = [(peers.VIA, ",".join(self.via))] if self.via else []
        tags = [(peers.TAGS, self.tags)] if self.tags else []
        listed = [(peers.LISTED, peers.format_places(self.listed))] if self.listed else []
        is_told = bool(self.via and request.first_round)
        first = [(peers.FIRST_ROUND, str(request.first_round))] * is_told
        flags = [peers.HITS_ONLY] * self.hits_only + [peers.HISTORY] * self.wants_history
        return via + tags + listed + first + flags

    async def _post(self, request: Request, encode: Callable[[], bytes]) -> AsyncGenerator[bytes]:
        host, target = self.host, f"{self.path}/{UPLOAD_PACK}"
        headers = [("Accept", "application/x-git-upload-pack-result"), FETCH_TYPE]
        headers += self._peer_headers(request)
        headers += [V2] * (self.server.version == request.version == 2)
        headers += [ACCEPT_GZIP] * (request.command == "ls-refs")
        if sum(map(len, (request.wants, request.haves, request.shallows, request.arguments))) > 24:
            body = await asyncio.to_thread(lambda: _compress(encode()))
            headers.append(("Content-Encoding", "gzip"))
        else:
            body = encode()
        waiter = self.via[-1] if self.via and not self.hits_only else None
        async with host.request(
            "POST", target, self.credentials, headers, body, waiter
        ) as response:
            await self._expect(response, "result")
            async for chunk in host.inflated(response):
                yield chunk

    async def _get_refs(self, headers: list[tuple[str, str]]) -> AsyncGenerator[bytes]:
        target, headers = f"{self.path}/{INFO_REFS}", [*headers, _NO_CACHE, ACCEPT_GZIP]
        async with self.host.request("GET", target, self.credentials, headers) as response:
            await self._expect(response, "advertisement")
            async for chunk in self.host.inflated(response):
                yield chunk

    async def _advertisement(self, keep: Callable[[Paused], None] | None) -> Advertisement:
        reader, start, found, asked = AdvertisementReader(), b"", None, time.monotonic()
        async with AsyncExitStack() as closing:
            chunks = await closing.enter_async_context(aclosing(self._get_refs([V2])))
            async for chunk in chunks:
                start += chunk
                with self.blaming_host():
                    found = found or reader.feed(chunk)
                if keep and found and found.version == 0:
                    keep(Paused(start, chunks, self.host.tasks, asked))
                    closing.pop_all()
                    break
                # A short answer is read to its end, which keeps the connection for the fetch.
                if len(start) > (_SHORT if found else 1024**2):
                    break
        if not found:
            raise self.host.down("its reply was cut off")
        return found

    async def _expect(self, response: aiohttp.ClientResponse, kind: str) -> None:
        await self.host.check(response)
        if response.content_type != f"application/x-git-upload-pack-{kind}":
            raise self.host.fault(
                LoginPage(
                    f"{self.host.title} answered with {response.content_type[:60]}, not as a "
                    "smart Git server; is it a login page?"
                )
            )

    def _redirected(self, refusal: Refusal) -> str:
        """Credentials follow a redirect only to another repository under the same base."""
        location = next((v for n, v in refusal.headers if n.lower() == "location"), None)
        if location and refusal.status in REDIRECTS:
            target = self.host.target_of(location, f"{self.path}/{INFO_REFS}")
            try:
                moved = parse_target(f"/{target}") if target else None
            except ProtocolError:
                moved = None
            if moved and moved.rest == INFO_REFS:
                return moved.repository
        raise refusal
