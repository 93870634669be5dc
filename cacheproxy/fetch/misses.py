"""Takes missing objects from parents.

Their packs are verified and stored before anything is passed on, so a parent that dies in
mid-reply, or has only a part, costs the client nothing but time.
"""

import math
from collections.abc import AsyncGenerator
from contextlib import aclosing
from dataclasses import replace

from cacheproxy.errors import (
    CacheproxyError,
    IsHistory,
    Loop,
    NotKept,
    OverBudget,
    Refusal,
    RemoteError,
)
from cacheproxy.protocol import pack
from cacheproxy.protocol.objects import COMMIT, TAG
from cacheproxy.protocol.request import lazy_fetch
from cacheproxy.store.entry import Repository
from cacheproxy.store.incoming import Incoming
from cacheproxy.store.store import Store
from cacheproxy.upstream.origins import Route
from cacheproxy.upstream.remote import Remote


class Misses:
    """Wants that are struck off as packs are stored."""

    def __init__(
        self, store: Store, repository: Repository, wants: list[bytes], budget: float = math.inf
    ) -> None:
        self.budget = budget
        self.missing = wants
        self.size = 0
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
            if not self.missing:
                return

    async def fetch(self, remote: Remote, wants: list[bytes]) -> None:
        """In batches that the host will take."""
        while wants:
            batch = wants[: remote.host.batch]
            try:
                with remote.blaming_host():
                    request = lazy_fetch(batch, self._repository.object_format)
                    await self.receive(remote.pack(request))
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

    async def receive(self, pieces: AsyncGenerator[bytes]) -> None:
        unwrapper, incoming = pack.Unwrapper(self._repository.object_format), None
        size = 0
        try:
            async with aclosing(pieces):
                async for piece in pieces:
                    if data := unwrapper.feed(piece):
                        if not incoming:
                            if pack.starts_with_history(data):
                                raise IsHistory
                            incoming = Incoming(self._store, self._repository, unwrapper.count or 0)
                        size += len(data)
                        if size > self.budget:
                            raise OverBudget
                        await incoming.write(data)
            unwrapper.finish()
            if incoming:
                stored = await incoming.verify()
                entries = await incoming.entries()
                if any(entry.type in (COMMIT, TAG) for entry in entries):
                    raise IsHistory
                await incoming.commit(entries)
                self.missing = [oid for oid in self.missing if oid not in stored]
                self.size += size
        finally:
            if incoming:
                await incoming.close()


def halve_batch(remote: Remote, refusal: Refusal, wants: int) -> bool:
    """True if the request was too large for the host, and a smaller one is worth a try."""
    if refusal.status != 413 or wants < 2:
        return False
    remote.host.batch = min(remote.host.batch, (wants + 1) // 2)
    return True
