"""Fetches missing objects into the store, pack by pack.

Each pack is verified and stored before anything is sent on, so a parent that dies in mid-pack,
or has only a part, costs the client nothing but time.
"""

import math
from collections.abc import AsyncGenerator
from contextlib import AsyncExitStack, aclosing
from dataclasses import replace

from cacheproxy.errors import CacheproxyError, Loop, NotKept, OverBudget, Refusal, RemoteError
from cacheproxy.git.runner import Priority
from cacheproxy.protocol import pack
from cacheproxy.protocol.objects import COMMIT, TAG
from cacheproxy.protocol.request import lazy_fetch
from cacheproxy.store.entry import Entry, Repository
from cacheproxy.store.store import Store
from cacheproxy.upstream.origins import Route
from cacheproxy.upstream.remote import Remote

_LARGE_FILL = 20_000


class Misses:
    """Wants that are struck off as packs are stored."""

    def __init__(
        self, store: Store, repository: Repository, wants: list[bytes], budget: float = math.inf
    ) -> None:
        self.budget = budget
        self.missing = wants
        self.size = 0
        self.are_commits = False  # so this is a clone, and no segment may hold it
        self._store, self._repository = store, repository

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

    async def fetch(self, remote: Remote, wants: list[bytes]) -> None:
        """In batches that the host will take."""
        while wants and not self.are_commits:
            batch = wants[: remote.host.batch]
            try:
                with remote.blaming_host():
                    request = lazy_fetch(batch, self._repository.object_format)
                    await self._receive(remote.pack(request))
            except Refusal as refusal:
                if not halve_batch(remote, refusal, len(batch)):
                    raise
            else:
                wants = wants[len(batch) :]

    async def _from_parent(self, parent: Remote) -> None:
        try:
            await self.fetch(parent, self.missing)
        except (RemoteError, Loop):
            # One id that it cannot get fails the whole request, so ask for what it has.
            if parent.host.chain:
                await self.fetch(replace(parent, hits_only=True), self.missing)
                return
            wants, step = self.missing, parent.host.batch
            for start in range(0, len(wants), step):
                batch = wants[start : start + step]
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
                ids = await incoming.ids()
                await self._store.add(incoming.work, incoming.path, stored)
                self.missing = [oid for oid in self.missing if oid not in ids]
                self.size += unwrapper.size


def priority(objects: int | None) -> Priority:
    return Priority.LARGE_FILL if objects and objects > _LARGE_FILL else Priority.FILL


def has_commits(entries: list[Entry]) -> bool:
    return any(entry.type in (COMMIT, TAG) for entry in entries)


def halve_batch(remote: Remote, refusal: Refusal, wants: int) -> bool:
    """True if the request was too large for the host, and a smaller one is worth a try."""
    if refusal.status != 413 or wants < 2:
        return False
    remote.host.batch = min(remote.host.batch, (wants + 1) // 2)
    return True
