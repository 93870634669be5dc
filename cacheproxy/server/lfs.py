"""The two LFS routes that the cache answers: a batch of downloads, and one object by its ticket."""

import asyncio
import json
from collections.abc import AsyncIterator
from contextlib import aclosing, suppress

from cacheproxy.config import Settings
from cacheproxy.errors import (
    CacheproxyError,
    Denied,
    KeepsRefusing,
    NotFound,
    SharedWorkFailed,
    Uncached,
    UpstreamDown,
)
from cacheproxy.lfs.batch import Batch
from cacheproxy.lfs.service import Lfs
from cacheproxy.protocol import lfs
from cacheproxy.protocol.paths import Target, normalise
from cacheproxy.server.exchange import Exchange
from cacheproxy.server.lfs_hit import OBJECT, send_stored
from cacheproxy.server.lfs_urls import OwnUrls
from cacheproxy.server.limits import Limits
from cacheproxy.server.own_url import url_for_hrefs
from cacheproxy.server.relay import relay
from cacheproxy.sharing import TRIES
from cacheproxy.upstream import peers
from cacheproxy.upstream.origins import Origin, Origins
from cacheproxy.upstream.remote import Remote

_JSON = (("Content-Type", lfs.MEDIA_TYPE), ("Cache-Control", "no-store"))
# Some 10,000 objects; git-lfs sends 100. A larger batch passes through.
MAX_BATCH = 1024**2
_QUICK_TO_PARSE = 64 * 1024
_MAX_AGENT = 512
# git-lfs leaves after 30 s of silence. Told of a failure before that, it retries at the origin.
SILENCE = 25.0


class LfsRoutes:
    def __init__(self, settings: Settings, parts: Lfs, limits: Limits, cache_id: str) -> None:
        self._settings, self._lfs, self._limits, self._id = settings, parts, limits, cache_id
        self._urls = OwnUrls()

    async def handle(
        self, exchange: Exchange, origin: Origin, remote: Remote, target: Target
    ) -> None:
        exchange.kind, method, rest = "lfs", exchange.request.method, target.rest
        if rest.startswith(lfs.DOWNLOADS) and method in ("GET", "HEAD"):
            return await self._download(exchange, remote, rest.removeprefix(lfs.DOWNLOADS))
        raw, reason = None, Uncached.LFS
        # The body counts for as long as it is held, since nothing has vouched for its sender.
        with self._limits.body() as take:
            if rest == lfs.BATCH and method == "POST" and self._is_worth_reading(exchange):
                raw, _ = await exchange.read(take)
                if request := await _parse(raw):
                    if await self._batch(exchange, origin, remote, target, request):
                        return
                    reason = Uncached.LFS_URL
            exchange.tally.passed_on = reason
            await relay(exchange, origin, remote, rest, body=raw)

    def _is_worth_reading(self, exchange: Exchange) -> bool:
        """git-lfs never compresses a batch."""
        request = exchange.request
        is_small = (request.content_length or 0) <= MAX_BATCH
        return self._settings.cache_lfs and is_small and "Content-Encoding" not in request.headers

    async def _batch(
        self,
        exchange: Exchange,
        origin: Origin,
        remote: Remote,
        target: Target,
        request: lfs.Request,
    ) -> bool:
        """False if there is no telling by which URL the client reaches this cache."""
        headers = exchange.request.headers
        via, hits_only = peers.parse_via(headers, self._id)
        # Another cache knows the URL, and takes only the ticket from an action.
        here = "" if via else url_for_hrefs(exchange.request, self._settings)
        caller = remote.fingerprint, exchange.request.remote
        if not via and not self._urls.is_usable(here, caller):
            return False
        agent = headers.get("User-Agent", "")[:_MAX_AGENT]
        batch = Batch(origin, remote, request, (*via, self._id), agent * agent.isascii(), hits_only)
        base = f"{here}/{target.repository}/{lfs.DOWNLOADS}"
        try:
            answer = await self._lfs.batches.answer(batch, base)
        except KeepsRefusing:
            # After a 401, git-lfs 3.3 asks a credential helper that forgets nothing without end.
            why = "the origin keeps refusing these credentials; `git fetch` drops a stale password"
            raise Denied(why) from None
        if here and lfs.TICKET.encode() in answer:
            self._urls.note_tickets(here, caller)
        await exchange.send(_JSON, answer)
        return True

    async def _download(self, exchange: Exchange, remote: Remote, oid: str) -> None:
        headers, parts = exchange.request.headers, self._lfs
        exchange.tally.is_lfs = True
        with parts.tickets.redeem(headers.get(lfs.TICKET, ""), remote, oid) as batch:
            self._urls.note_download(url_for_hrefs(exchange.request, self._settings))
            await parts.access.confirm(batch, oid)
            exchange.repository = batch.url
            hits_only = batch.hits_only or peers.parse_via(headers, self._id)[1]
            if hits_only or not parts.downloads.is_running(batch, oid):
                async with parts.stored.open(batch.url, oid) as opened:
                    if opened:
                        return await send_stored(exchange, parts.stored, opened)
            if hits_only:
                raise NotFound("this LFS object is not stored here")
            try:
                await self._miss(exchange, batch, oid)
            except CacheproxyError:
                parts.batches.note_failure(batch, oid)
                raise

    async def _miss(self, exchange: Exchange, batch: Batch, oid: str) -> None:
        """From the first byte: git-lfs accepts that, but would not wait long for its range."""
        downloads, tally = self._lfs.downloads, exchange.tally
        for may_join in TRIES:
            with (
                downloads.share(batch, oid, may_join=may_join) as share,
                suppress(SharedWorkFailed),
            ):
                result, source = ("miss", "upstream") if share.leads else ("coalesced",) * 2
                async with aclosing(downloads.read(share)) as pieces:
                    while piece := await _next(pieces):
                        if exchange.response is None:
                            await exchange.begin(200, OBJECT, share.work.length)
                            if exchange.request.method == "HEAD":
                                return
                            tally.objects[result] = 1
                        tally.bytes[source] += len(piece)
                        await exchange.write(piece)
                if exchange.response is None:
                    exchange.answer(200, OBJECT, b"")
                return
            if exchange.response is not None:
                raise SharedWorkFailed


def sent_to_origin(exchange: Exchange, origins: Origins) -> bool:
    """Redirects a batch that is not served here, since git-lfs cannot fall back by itself."""
    request = exchange.request
    if request.method != "POST" or not request.raw_path.endswith("/objects/batch"):
        return False
    origin, path = origins.resolve(normalise(request.raw_path.lstrip("/")))
    exchange.kind = "lfs"
    exchange.answer(307, [("Location", f"{origin.host.url}/{path}")], b"")
    return True


def report(exchange: Exchange, error: CacheproxyError) -> None:
    """In the form that git-lfs shows to its user."""
    exchange.answer(error.status, _JSON, json.dumps({"message": f"cacheproxy: {error}"}).encode())


async def _next(pieces: AsyncIterator[bytes]) -> bytes:
    try:
        async with asyncio.timeout(SILENCE):
            return await anext(pieces, b"")
    except TimeoutError:
        raise UpstreamDown("no upstream sends this LFS object in time") from None


async def _parse(body: bytes) -> lfs.Request | None:
    if len(body) <= _QUICK_TO_PARSE:
        return lfs.parse_request(body)
    return await asyncio.to_thread(lfs.parse_request, body) if len(body) <= MAX_BATCH else None
