"""Fetches missing objects into the store, pack by pack.

Each pack is verified and stored before anything is sent on, so a parent that dies in mid-pack,
or has only a part, costs the client nothing but time.
"""

import math
from collections.abc import AsyncGenerator, Sequence
from contextlib import AsyncExitStack, aclosing
from dataclasses import replace

from cacheproxy.errors import (
    BadReply,
    CacheproxyError,
    Loop,
    NotKept,
    OverBudget,
    Refusal,
    RemoteError,
    UpstreamDown,
)
from cacheproxy.git.runner import Priority
from cacheproxy.protocol import ids, pack
from cacheproxy.protocol.ids import are_many, less
from cacheproxy.protocol.objects import COMMIT, TAG
from cacheproxy.protocol.request import lazy_fetch
from cacheproxy.store.entry import Repository
from cacheproxy.store.rows import Rows
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_thread_for
from cacheproxy.upstream.host import Host
from cacheproxy.upstream.origins import Route
from cacheproxy.upstream.remote import Remote

_LARGE_FILL = 20_000


class Misses:
    """Wants that are struck off as packs are stored."""

    def __init__(
        self, store: Store, repository: Repository, wants: Sequence[bytes], budget: float = math.inf
    ) -> None:
        self.budget = budget
        self.missing = wants
        self.size = 0
        self.are_commits = False  # so this is a clone, and no segment may hold it
        self._store, self._repository = store, repository
        self._doubted: set[Host] = set()  # failed on many wants, without saying why

    async def from_parents(self, route: Route) -> None:
        async for parent in route.parents():
            try:
                async with parent.host.fills.take(self._repository):
                    await self._from_parent(parent)
            except (NotKept, OverBudget):
                raise
            except CacheproxyError as error:
                route.pass_over(parent.host, error)
            if self.are_commits or not self.missing:
                return

    async def fetch(self, remote: Remote, wants: Sequence[bytes]) -> None:
        """In batches that the host will take."""
        while wants and not self.are_commits:
            batch = wants[
                : batch_of_few(remote) if remote.host in self._doubted else remote.host.batch
            ]
            try:
                with remote.blaming_host():
                    request = lazy_fetch(batch, self._repository.object_format)
                    await self._receive(remote.pack(request))
            except CacheproxyError as error:
                if not self.may_take_fewer(remote, error, len(batch)):
                    raise
            else:
                wants = wants[len(batch) :]

    def may_take_fewer(self, remote: Remote, error: CacheproxyError, wants: int) -> bool:
        """True if the request may have been too large for the host. The next will be smaller."""
        status = error.status if isinstance(error, Refusal) else None
        if status == 413 and wants > 1:
            remote.host.batch = min(batch_of_few(remote), (wants + 1) // 2)
            return True
        # Past its limit, `git http-backend` just ends its answer, and proxies vary.
        is_unexplained = status == 400 or isinstance(error, UpstreamDown | RemoteError | BadReply)
        if is_unexplained and are_many(wants) and "not our ref" not in str(error):
            self._doubted.add(remote.host)
            return True
        return False

    async def _from_parent(self, parent: Remote) -> None:
        try:
            await self.fetch(parent, self.missing)
        except (RemoteError, Loop):
            # One id that it cannot get fails the whole request, so ask for what it has.
            if parent.host.chain:
                await self.fetch(replace(parent, hits_only=True), self.missing)
                return
            wants, step = self.missing, batch_of_few(parent)
            for start in range(0, len(wants), step):
                batch = list(wants[start : start + step])
                await self.fetch(
                    parent, await parent.inventory(batch, self._repository.object_format)
                )

    async def _receive(self, pieces: AsyncGenerator[bytes]) -> None:
        unwrapper, incoming, start = pack.Unwrapper(self._repository.object_format), None, b""
        async with AsyncExitStack() as stack:
            async for piece in await stack.enter_async_context(aclosing(pieces)):
                entries, start = unwrapper.feed(piece), start + piece
                if entries and not incoming:
                    if pack.starts_with_history(entries):
                        self.are_commits = True
                        return
                    opening = self._store.incoming(self._repository, priority(unwrapper.count))
                    incoming = await stack.enter_async_context(opening)
                if incoming:
                    if incoming.size + len(start) > self.budget:
                        raise OverBudget
                    await incoming.write(start)
                    start = b""
            unwrapper.finish()
            if not incoming:
                return
            await incoming.verify()
            stored = await incoming.entries()
            self.are_commits = has_commits(stored)
            if not self.are_commits:
                came = await incoming.ids()
                await self._store.add(incoming.work, incoming.path, stored)
                self.missing = await in_thread_for(len(self.missing), less, self.missing, came)
                self.size += unwrapper.size


def priority(objects: int | None) -> Priority:
    return Priority.LARGE_FILL if objects and objects > _LARGE_FILL else Priority.FILL


def has_commits(rows: Rows) -> bool:
    return bool(((rows["type"] == COMMIT) | (rows["type"] == TAG)).any())


def batch_of_few(remote: Remote) -> int:
    """Wants for a request whose size every known host takes."""
    return min(remote.host.batch, ids.MANY)
