"""Where a missing LFS object comes from: siblings and parents that offer it, then the origin."""

import asyncio
import re
from collections.abc import AsyncGenerator, AsyncIterator, Callable
from contextlib import AbstractAsyncContextManager, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from functools import partial

import aiohttp

from cacheproxy import log
from cacheproxy.errors import BadHref, BadReply, CacheproxyError, Refusal, UpstreamDown
from cacheproxy.lfs.access import Access
from cacheproxy.lfs.batch import Batch, call
from cacheproxy.protocol import lfs
from cacheproxy.protocol.lfs import Action
from cacheproxy.store.lfs import LfsObjects
from cacheproxy.tasks import Tasks
from cacheproxy.upstream import hrefs, peers
from cacheproxy.upstream.encoding import ACCEPT_GZIP, inflate, is_gzip
from cacheproxy.upstream.headers import Credentials, Headers
from cacheproxy.upstream.host import Host
from cacheproxy.upstream.remote import Remote
from cacheproxy.upstream.storage import Storage, chunks

# A parent asks the origin before it answers, but must leave time for the download itself.
OFFER_PATIENCE = 5.0
# What storage answers to an href that has expired.
_EXPIRED = (400, 401, 403, 404, 410)


@dataclass(frozen=True)
class Body:
    start: int  # where in the object its first byte belongs
    end: int | None  # the object's size, if the headers tell
    chunks: AsyncIterator[bytes]


@dataclass(frozen=True)
class Source:
    host: Host
    # Takes the first byte that is wanted. The answer may begin earlier.
    open: Callable[[int], AbstractAsyncContextManager[Body]]


class Sources:
    def __init__(self, access: Access, storage: Storage, stored: LfsObjects, tasks: Tasks) -> None:
        self._access, self._storage, self._stored, self._tasks = access, storage, stored, tasks

    async def of(self, batch: Batch, oid: str) -> AsyncGenerator[Source]:
        for host, offers in self._offers(batch).items():
            if not host.health.error and (action := (await asyncio.shield(offers)).get(oid)):
                yield Source(host, partial(self._from_parent, batch, host, oid, action))
        yield Source(batch.remote.host, partial(self._from_origin, batch, oid))

    async def check(self, batch: Batch, oid: str) -> None:
        """Raises BadHref if it is known that no source will have the object."""
        try:
            if not (action := batch.actions.get(oid)):
                raise BadHref("the origin has given no href that can be used")
            await self._storage.check(batch.remote, action)
        except BadHref:
            for offers in self._offers(batch).values():
                if oid in await asyncio.shield(offers):
                    return
            raise

    def pass_over(self, batch: Batch, host: Host, error: CacheproxyError) -> None:
        log.warning("passed_over", upstream=host.url, path=batch.remote.path, error=str(error))

    def _offers(self, batch: Batch) -> dict[Host, asyncio.Task[dict[str, Action]]]:
        """All are asked at once, for the whole batch: each must first ask the origin."""
        if batch.offers is None:
            hosts = [h for h in batch.origin.parents if not (h.health.error or h.health.is_retired)]
            batch.offers = {host: self._tasks.spawn(self._ask(batch, host)) for host in hosts}
        # A reload may have removed one since, and it must get no more credentials.
        return {host: task for host, task in batch.offers.items() if not host.health.is_retired}

    async def _ask(self, batch: Batch, host: Host) -> dict[str, Action]:
        parent = Remote(host, batch.remote.path, batch.remote.credentials, via=batch.via)
        granted = batch.reply.granted.keys()
        missing = granted - await self._stored.holding(batch.url, granted)
        request = replace(batch.request.only(missing), transfers=("basic",))
        try:
            async with asyncio.timeout(OFFER_PATIENCE):
                reply, _ = await call(
                    parent, request, [*batch.headers, *_peer_headers(batch, host)]
                )
        except TimeoutError:
            self.pass_over(
                batch, host, UpstreamDown(f"{host.title} did not answer a batch in time")
            )
            return {}
        except CacheproxyError as error:
            self.pass_over(batch, host, error)
            return {}
        # A parent that passes LFS through gives the origin's hrefs, which are no use here.
        return {
            oid: action
            for oid, action in reply.granted.items()
            if action and (action.header(lfs.TICKET) or host.target_of(action.href, ""))
        }

    @asynccontextmanager
    async def _from_parent(
        self, batch: Batch, host: Host, oid: str, action: Action, start: int
    ) -> AsyncIterator[Body]:
        credentials = batch.remote.credentials
        headers = [*action.headers, *_range(start)]
        if action.header(lfs.TICKET):
            # Not its href, which is for its own clients, who may know it by another name.
            target = f"{batch.remote.path}/{lfs.DOWNLOADS}{oid}"
        else:
            target = host.target_of(action.href, "") or ""
            headers += hrefs.credentials_beside(action, credentials, with_login="?" not in target)
        headers += (peer := _peer_headers(batch, host))
        waiter = None if peers.HITS_ONLY in peer else batch.via[-1]
        async with host.request("GET", target, Credentials(), headers, None, waiter) as response:
            yield _body(response, chunks(host, response), host.title)

    @asynccontextmanager
    async def _from_origin(self, batch: Batch, oid: str, start: int) -> AsyncIterator[Body]:
        remote, storage = batch.remote, self._storage
        for is_renewed in (False, True):
            if is_renewed or not batch.actions.get(oid):
                with suppress(Refusal):  # which is for a batch, and would mislead a download
                    await self._access.ask(batch, [oid])
            if not (action := batch.actions.get(oid)):
                raise BadReply(f"{remote.host.title} gives no href for this LFS object any more")
            async with storage.get(remote, action, [*batch.headers, *_range(start)]) as response:
                if is_renewed or response.status not in _EXPIRED:
                    yield _body(response, chunks(remote.host, response), hrefs.shown(response.url))
                    return


def _peer_headers(batch: Batch, host: Host) -> Headers:
    hits_only = host.role == "sibling" or batch.via[-1] in host.chain
    return [(peers.VIA, ",".join(batch.via)), *[peers.HITS_ONLY] * hits_only]


def _range(start: int) -> Headers:
    """git-lfs takes gzip too, and so would move fewer bytes."""
    return [("Range", f"bytes={start}-") if start else ACCEPT_GZIP]


def _body(response: aiohttp.ClientResponse, pieces: AsyncIterator[bytes], server: str) -> Body:
    if response.status == 200 and is_gzip(response.headers):
        return Body(0, None, inflate(pieces, server))
    if response.status == 200:
        return Body(0, response.content_length, pieces)
    part = re.fullmatch(
        r"bytes (\d{1,18})-\d+/(\d{1,18})?\*?", response.headers.get("Content-Range", "")
    )
    if response.status == 206 and part:
        return Body(int(part[1]), int(part[2]) if part[2] else None, pieces)
    raise BadReply(f"{server} answers HTTP {response.status} for an LFS object")
