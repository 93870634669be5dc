"""The LFS objects that are being downloaded: one download for each, however many ask."""

import asyncio
from collections.abc import AsyncGenerator, Iterator
from contextlib import contextmanager, suppress
from functools import partial

from cacheproxy import log
from cacheproxy.config import Settings
from cacheproxy.errors import CacheproxyError, Dropped, NotKept
from cacheproxy.lfs.batch import Batch
from cacheproxy.lfs.download import Download
from cacheproxy.lfs.sources import Sources
from cacheproxy.sharing import InFlight, Share
from cacheproxy.store.store import Store
from cacheproxy.tasks import Tasks

# With more than this running, a download ends when its last client leaves. The others are bounded
# by their clients' connections.
MAX_UNATTENDED = 256


class Downloads:
    def __init__(self, settings: Settings, store: Store, sources: Sources, tasks: Tasks) -> None:
        self._patience, self._store, self._sources = settings.client_timeout, store, sources
        self._in_flight: InFlight[tuple[str, str], Download] = InFlight(tasks)

    def __len__(self) -> int:
        return len(self._in_flight.running)

    def is_running(self, batch: Batch, oid: str) -> bool:
        return (batch.url, oid) in self._in_flight.joinable

    @contextmanager
    def share(self, batch: Batch, oid: str, *, may_join: bool) -> Iterator[Share[Download]]:
        """Joins the object's download, or starts one. `read` then gives it from its start."""
        key, in_flight = (batch.url, oid), self._in_flight
        if not (share := in_flight.join(key) if may_join else None):
            download = Download(self._store, batch, oid, self._patience)
            download.when_lost = partial(in_flight.close, download)
            share = in_flight.start([key], download, self._run(download))
        spool = share.work.spool
        spool.attach(share)
        try:
            yield share
        finally:
            spool.detach(share)
            if not spool.has_readers and not spool.finished and len(self) > MAX_UNATTENDED:
                in_flight.stop(share.work)

    async def fetch(self, batch: Batch, oid: str) -> int:
        """For no client. Returns the bytes that came from upstream for it."""
        with self.share(batch, oid, may_join=True) as share:
            running = self._in_flight.running[share.work]
            async for _ in self.read(share):
                if share.work.lost:
                    break
        await asyncio.wait([running])
        if share.work.lost:
            raise share.work.lost
        return share.work.spool.size * share.leads

    @staticmethod
    async def read(share: Share[Download]) -> AsyncGenerator[bytes]:
        async for data in share.work.spool.read(share):
            yield data
        with share.waiting():
            if share.work.error:
                raise share.work.error

    async def _run(self, download: Download) -> None:
        room = self._store.room
        try:
            with room.items.using(download):
                try:
                    await self._fetch_and_keep(download)
                finally:
                    self._in_flight.close(download)
                    if not download.spool.finished:
                        download.error = download.error or Dropped()
                        download.spool.finish()
                    await download.close()
        finally:
            await room.discard(download)

    async def _fetch_and_keep(self, download: Download) -> None:
        try:
            await download.fetch(self._sources)
            download.spool.finish()
            await download.keep()
            with suppress(CacheproxyError):
                await self._store.room.make_room()
        except NotKept as why:
            download.lost = download.lost or why
            self._store.note_not_kept(download.repository, download.lost)
        except CacheproxyError as error:
            download.error = error
            log.warning("lfs_failed", repository=download.repository.url, error=str(error))
