"""One LFS object on its way from upstream into the store, and to all who ask for it meanwhile."""

import hashlib
from contextlib import aclosing

from isal import isal_zlib

from cacheproxy.errors import BadReply, CacheproxyError, NotKept, Oversized, UpstreamDown
from cacheproxy.lfs.batch import Batch
from cacheproxy.lfs.sources import Body, Source, Sources
from cacheproxy.store.lfs import lfs_repository
from cacheproxy.store.spooled_file import SpooledFile, reply_limit
from cacheproxy.store.store import Store

# An origin that breaks off is asked for the rest, until it has so often brought under so much.
_TRIES, _PROGRESS = 4, 64 * 1024


class WrongBytes(BadReply):
    def __init__(self) -> None:
        super().__init__("an upstream sent bytes that do not have this LFS object's SHA-256")


class Download(SpooledFile):
    def __init__(self, store: Store, batch: Batch, oid: str, patience: float) -> None:
        super().__init__(store, lfs_repository(batch.url), ".lfs", patience)
        self.length: int | None = None  # as told by the source of the first bytes
        # Readers get all that has arrived before they get this, so the spool does not hold it.
        self.error: CacheproxyError | None = None
        self._store, self._batch, self._oid = store, batch, oid
        self._hash, self._crc = hashlib.sha256(), 0

    async def fetch(self, sources: Sources) -> None:
        """Returns once the SHA-256 is right."""
        async with aclosing(sources.of(self._batch, self._oid)) as each:
            async for source in each:
                is_only_source = not self.spool.size
                try:
                    return await self._take_all(source)
                except NotKept:
                    raise
                except CacheproxyError as error:
                    if source.host.is_origin:
                        raise source.host.fault(error) from None
                    sources.pass_over(self._batch, source.host, error)
                    if isinstance(error, WrongBytes):
                        if is_only_source:
                            source.host.health.failed("it sends bad replies")
                        if self.spool.size:  # readers have them already
                            raise

    async def keep(self) -> None:
        if not self.lost:
            await self._flush()
        if self.lost:
            raise self.lost
        await self._store.lfs.adopt(self, self._oid, self._crc, self._room.items)

    async def _take_all(self, source: Source) -> None:
        tries_left = _TRIES
        while True:
            body, start = None, self.spool.size
            try:
                async with source.open(start) as body:
                    return await self._take(body)
            except UpstreamDown:
                if self.spool.size and self._hash.hexdigest() == self._oid:
                    return  # only the end of its framing is missing
                tries_left -= self.spool.size - start < _PROGRESS
                if not (tries_left and source.host.is_origin and body):
                    raise

    async def _take(self, body: Body) -> None:
        if (skip := self.spool.size - body.start) < 0:
            raise BadReply("an upstream sent another part of an LFS object than was asked for")
        if not self.spool.size:
            self.length = body.end
        if (body.end or 0) > reply_limit(self._room):
            self.lose_file(Oversized())  # before it has evicted anything
        async for chunk in body.chunks:
            chunk, skip = chunk[skip:], max(0, skip - len(chunk))
            if chunk:
                await self._add(chunk)
        if self._hash.hexdigest() != self._oid:
            raise WrongBytes

    async def _add(self, chunk: bytes) -> None:
        after = self._hash.copy()
        after.update(chunk)
        left = None if self.length is None else self.length - self.spool.size
        if left is not None and len(chunk) >= left and after.hexdigest() != self._oid:
            # With all but the last byte, git-lfs starts again. With fewer, it would build on them.
            if self.spool.size:
                await self.write(chunk[: max(0, left - 1)])
            raise WrongBytes
        self._hash, self._crc = after, isal_zlib.crc32(chunk, self._crc)
        await self.write(chunk)
