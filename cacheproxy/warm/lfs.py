"""Brings the LFS objects that a warm's stored pointer files name."""

import asyncio
from collections.abc import Awaitable, Callable, Mapping

from cacheproxy.errors import CacheproxyError, NotKept, Uncached
from cacheproxy.lfs.batch import Batch
from cacheproxy.lfs.service import Lfs
from cacheproxy.protocol import lfs
from cacheproxy.protocol.ids import IdArray, to_list
from cacheproxy.store.entry import Repository
from cacheproxy.store.spooled_file import reply_limit
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread
from cacheproxy.upstream.origins import Route
from cacheproxy.upstream.remote import Remote

_LOOK_UP = 5000
_BATCH, _AT_ONCE = 100, 8  # as git-lfs does


async def find_pointers(store: Store, repository: Repository, blobs: IdArray) -> dict[str, int]:
    """Sizes by oid. Like git-lfs, this goes by the content and not by .gitattributes."""
    found: dict[str, int] = {}
    with store.reader(repository, counts_as_use=False) as reader:

        def read(oids: IdArray) -> None:
            entries = sorted(reader.find(to_list(oids)).values())
            small = (each for each in entries if each.size in lfs.POINTER_SIZES)
            found.update(filter(None, (lfs.parse_pointer(reader.content(each)) for each in small)))

        for start in range(0, len(blobs), _LOOK_UP):
            await in_bulk_thread(read, blobs[start : start + _LOOK_UP])
    return found


class LfsWarm:
    def __init__(
        self,
        parts: Lfs,
        store: Store,
        route: Route,
        give_way: Callable[[], Awaitable[None]],
        count: Callable[[int, int], None],
    ) -> None:
        """`count` is told of the objects and the bytes that have come."""
        self._lfs, self._room, self._route = parts, store.room, route
        self._give_way, self._count = give_way, count
        remote = route.remote
        self._remote = Remote(remote.host, lfs.endpoint_of(remote.path), remote.credentials)
        self._failures: list[str] = []

    async def run(self, pointers: Mapping[str, int]) -> None:
        """One object's failure does not keep the others from coming."""
        wanted = {oid: size for oid, size in pointers.items() if size <= reply_limit(self._room)}
        if sum(wanted.values()) > self._room.max_segment:  # it would begin to evict itself
            raise NotKept(Uncached.TOO_LARGE, "its LFS objects would take over half of max_size")
        stored = await self._lfs.stored.holding(self._remote.url, wanted)
        missing, request = [oid for oid in wanted if oid not in stored], lfs.Request(wanted)
        for start in range(0, len(missing), _BATCH):
            await self._give_way()
            await self._fetch(request.only(missing[start : start + _BATCH]))
        if failures := self._failures:
            why = f"{len(failures)} of the LFS objects did not come; the first: {failures[0]}"
            raise NotKept(Uncached.UPSTREAM_ERROR, why)

    async def _fetch(self, request: lfs.Request) -> None:
        route = self._route
        batch = Batch(route.origin, self._remote, request, route.via, makes_permits=False)
        batch.reply = await self._lfs.access.ask(batch, request.sizes)
        self._failures += ["the origin does not offer it"] * (
            len(request.sizes) - len(batch.reply.granted)
        )
        left = list(batch.reply.granted)

        async def work() -> None:
            while left:
                try:
                    if size := await self._lfs.downloads.fetch(batch, left.pop()):
                        self._count(1, size)
                except CacheproxyError as error:
                    self._failures.append(str(error))

        await asyncio.gather(*(work() for _ in range(_AT_ONCE)))
