"""One Git request and its answer: reading the body, writing the reply, and the log line."""

import asyncio
import io
import time
import zlib
from collections.abc import AsyncIterator, Awaitable, Callable, Iterable

from aiohttp import web

from cacheproxy import log
from cacheproxy.access.verdicts import Grant
from cacheproxy.config import Settings
from cacheproxy.errors import ProtocolError, TooLarge
from cacheproxy.metrics import Metrics
from cacheproxy.tally import Tally
from cacheproxy.units import format_size

# What aiohttp cannot know: the client left before the answer was complete.
CLIENT_GONE = 499
Handler = Callable[[web.Request], Awaitable[web.Response]]
_PIECE = 256 * 1024
NO_ACCESS = (401, 403, 404, 410)


class Exchange:
    def __init__(self, request: web.Request, settings: Settings) -> None:
        self.request = request
        self.kind = "other"
        self.grant: Grant | None = None
        self.repository = ""  # its URL, for a download of an LFS object, which has no grant
        self.relayed_to = ""  # its URL, once the origin has accepted a request that was relayed
        self.refused = False  # by the origin
        self.tally = Tally()
        self.error: tuple[str, str] | None = None  # reason and text
        self.response: web.StreamResponse | None = None
        self.preamble: bytes | None = None  # once a pack's sideband has begun, what led up to it
        self.patience = settings.client_timeout
        self._settings = settings
        self._started = time.monotonic()
        self.sent = 0

    @property
    def url(self) -> str:
        """Of the repository that the cache has answered for, if any."""
        return self.grant.repository.url if self.grant else self.repository

    async def chunks(self) -> AsyncIterator[bytes]:
        """The body as the client sent it, still compressed."""
        content = self.request.content
        try:
            while not content.at_eof():
                if not (chunk := content.read_nowait()):
                    async with asyncio.timeout(self.patience):
                        chunk = await content.readany()
                if chunk:
                    yield chunk
        except TimeoutError:
            raise ProtocolError("the request's body stopped arriving") from None
        except web.RequestPayloadError:
            raise ProtocolError("the request's body is malformed") from None

    async def read(self, take: Callable[[int], Awaitable[None]]) -> tuple[bytes, bytes]:
        """The body as sent, and inflated. `take` is told of the memory that they need."""
        limit = self._settings.max_request_size
        body = io.BytesIO()  # which, unlike a join, makes no second copy
        if (self.request.content_length or 0) > limit:
            raise _too_large(limit)
        async for chunk in self.chunks():
            body.write(chunk)
            if body.tell() > limit:
                raise _too_large(limit)
            if time.monotonic() - self._started > 2 * self.patience:
                raise ProtocolError("the request's body arrives too slowly")
            await take(len(chunk))
        raw = body.getvalue()
        encoding = self.request.headers.get("Content-Encoding", "identity").lower()
        if encoding == "identity":
            return raw, raw
        if encoding not in ("gzip", "x-gzip"):
            raise ProtocolError(f"unsupported Content-Encoding {encoding[:20]!r}")
        # Gzip ends with the inflated size; no more than that is kept in memory.
        if (stated := int.from_bytes(raw[-4:], "little")) <= limit:
            await take(stated)
        return raw, await asyncio.to_thread(_inflate, raw, stated, limit)

    def answer(self, status: int, headers: Iterable[tuple[str, str]], body: bytes) -> None:
        self.response = web.Response(status=status, headers=list(headers), body=body)
        self.sent = len(body)

    async def send(self, headers: Iterable[tuple[str, str]], body: bytes) -> None:
        """A body that may be large, so that the client's reading of it needs a time limit."""
        if len(body) <= _PIECE:
            return self.answer(200, headers, body)
        await self.begin(200, headers, len(body))
        for start in range(0, len(body), _PIECE):
            await self.write(body[start : start + _PIECE])

    async def begin(
        self, status: int, headers: Iterable[tuple[str, str]], length: int | None = None
    ) -> None:
        self.response = web.StreamResponse(status=status, headers=list(headers))
        self.response.content_length = length
        await self.response.prepare(self.request)

    async def write(self, data: bytes) -> None:
        assert self.response is not None
        self.sent += len(data)
        try:
            async with asyncio.timeout(self.patience):
                await self.response.write(data)
        except TimeoutError:
            raise ConnectionError("the client stopped reading") from None

    def abort(self) -> None:
        """Cuts the connection, so that half a reply cannot pass for a whole one."""
        if self.request.transport:
            self.request.transport.abort()

    def hang_up(self) -> None:
        """Like `abort`, but what has been written still arrives."""
        if self.request.transport:
            self.request.transport.close()

    def record(self, status: int, metrics: Metrics) -> None:
        seconds = time.monotonic() - self._started
        metrics.requests.labels(self.kind, status if 100 <= status < 600 else 0).inc()
        metrics.duration.labels(self.kind).observe(seconds)
        fields: dict[str, object] = {}
        objects, served = metrics.objects, metrics.served_bytes
        if self.tally.is_lfs:
            objects, served = metrics.lfs_objects, metrics.lfs_served_bytes
        if self.tally.objects:
            for result, counter in objects.items():
                fields[result] = count = self.tally.objects[result]
                if count:
                    counter.inc(count)
        for source, size in self.tally.bytes.items():
            served[source].inc(size)
        if self.tally.passed_on:
            metrics.not_cached.add(self.tally.passed_on, self.url or self.relayed_to)
        if reason := self.tally.passed_on or self.tally.not_kept:
            fields["not_cached"] = reason
        if self.error:
            metrics.errors.labels(self.error[0]).inc()
            fields["error"] = self.error[1]
        level = "warning" if self.error or status >= 500 else "info"
        _log_request(level, self.request, self.kind, status, self.sent, seconds, **fields)


def logged(handler: Handler, *, is_polled: bool = False) -> Handler:
    """For the routes that are not Git's. Probes and scrapes would drown out everything else."""

    async def log_it(request: web.Request) -> web.Response:
        started = time.monotonic()
        response = await handler(request)
        size, status = response.content_length or 0, response.status
        why = {"error": (response.text or "").strip()[:300]} if status >= 400 else {}
        level = "warning" if status >= 400 else "debug" if is_polled else "info"
        _log_request(level, request, "operations", status, size, time.monotonic() - started, **why)
        return response

    return log_it


def _log_request(
    level: str,
    request: web.Request,
    kind: str,
    status: int,
    size: int,
    seconds: float,
    **fields: object,
) -> None:
    log.event(
        level,
        "request",
        client=request.remote,
        method=request.method,
        path=request.rel_url.raw_path,  # without the query, where a token might be
        kind=kind,
        status=status,
        bytes=size,
        ms=round(seconds * 1000, 2),
        **fields,
    )


def _too_large(limit: int) -> TooLarge:
    return TooLarge(f"the request is larger than max_request_size, {format_size(limit)}")


def _inflate(raw: bytes, stated: int, limit: int) -> bytes:
    inflater, body, size = zlib.decompressobj(zlib.MAX_WBITS | 16), io.BytesIO(), 0
    try:
        while not inflater.eof and (part := inflater.decompress(raw, _PIECE)):
            raw, size = inflater.unconsumed_tail, size + len(part)
            if size > limit:
                raise _too_large(limit)
            if size <= stated <= limit:
                body.write(part)
    except zlib.error:
        raise ProtocolError("the request's body is not valid gzip") from None
    if not inflater.eof or inflater.unused_data:
        raise ProtocolError("the request's gzip body is truncated or has trailing bytes")
    return body.getvalue()
