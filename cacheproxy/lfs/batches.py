"""Answers a batch: tickets for what the cache can send, and the origin's words for the rest."""

import asyncio
import time
from collections import Counter
from collections.abc import Collection

from cachetools import TTLCache

from cacheproxy import log
from cacheproxy.config import Settings
from cacheproxy.errors import BadHref
from cacheproxy.lfs.access import Access
from cacheproxy.lfs.batch import Batch
from cacheproxy.lfs.sources import Sources
from cacheproxy.lfs.tickets import LIFETIME, Tickets
from cacheproxy.metrics import Metrics
from cacheproxy.store.lfs import LfsObjects
from cacheproxy.upstream.remote import Remote

_MAX_FAILURES = 50_000
_QUICK_TO_ENCODE = 500  # objects


class Batches:
    def __init__(
        self,
        settings: Settings,
        metrics: Metrics,
        access: Access,
        tickets: Tickets,
        sources: Sources,
        stored: LfsObjects,
    ) -> None:
        self._settings, self._metrics = settings, metrics
        self._access, self._tickets, self._sources, self._stored = access, tickets, sources, stored
        self._asking: dict[bytes, asyncio.Event] = {}
        # For each caller and object: downloads through the cache that failed, and await a retry.
        self._failures: TTLCache[tuple[bytes, str], int] = TTLCache(_MAX_FAILURES, LIFETIME)

    async def answer(self, batch: Batch, base: str) -> bytes:
        """`base` is the URL of the repository's downloads on this cache."""
        request = batch.request
        asked = sorted(request.sizes.items()), request.ref, sorted(request.transfers)
        key = Remote.digest((batch.remote.fingerprint, asked, batch.hits_only, batch.via))
        # Jobs that start together send the same batches, whose answers are not small.
        if asking := self._asking.get(key):
            await asking.wait()
        if found := self._tickets.find(key):
            name, earlier = found
            if self._is_reusable(earlier):
                oids, _ = await self._choose(earlier)
                if len(oids) == len(batch.request.sizes):
                    return await _encode(earlier, name, oids, base)
        asking = self._asking.setdefault(key, asyncio.Event())
        try:
            await self._access.decide(batch)
            oids, refusals = await self._choose(batch)
            name = self._tickets.hold(key, batch) if oids else ""
        finally:
            asking.set()
            if self._asking.get(key) is asking:
                del self._asking[key]
        self._leave_to_client(batch, refusals)
        return await _encode(batch, name, oids, base)

    def note_failure(self, batch: Batch, oid: str) -> None:
        """git-lfs will send a batch for it again, and then gets the origin's own href."""
        key = batch.remote.fingerprint, oid
        self._failures[key] = self._failures.get(key, 0) + 1

    def _is_reusable(self, batch: Batch) -> bool:
        oids = batch.request.sizes
        is_young = time.monotonic() - batch.asked < self._settings.auth_ttl / 2
        return is_young and len(self._access.permits.current(batch.remote, oids)) == len(oids)

    async def _choose(self, batch: Batch) -> tuple[set[str], dict[str, BadHref]]:
        """The objects that get a ticket, and why each of the other granted ones does not."""
        granted, caller = batch.reply.granted.keys(), batch.remote.fingerprint
        chosen, refusals = await self._stored.holding(batch.url, granted), {}
        for oid in () if batch.hits_only else granted - chosen:
            try:
                if (caller, oid) in self._failures and batch.actions.get(oid):
                    raise BadHref("its download through the cache has just failed")
                await self._sources.check(batch, oid)
                chosen.add(oid)
            except BadHref as why:
                refusals[oid] = why
        return chosen, refusals

    def _leave_to_client(self, batch: Batch, refusals: dict[str, BadHref]) -> None:
        caller = batch.remote.fingerprint
        for oid in refusals:
            if (count := self._failures.pop((caller, oid), 0)) > 1:
                self._failures[caller, oid] = count - 1
        # In an outage there is no href to leave; those objects get its error.
        reasons = Counter(str(why) for oid, why in refusals.items() if oid in batch.actions)
        self._metrics.not_cached.add(BadHref.uncached, batch.url, reasons.total())
        for why, count in reasons.most_common(3):
            log.warning("lfs_not_cached", repository=batch.url, objects=count, why=why)


async def _encode(batch: Batch, name: str, oids: Collection[str], base: str) -> bytes:
    def encode() -> bytes:
        return batch.reply.encode({oid: Tickets.issue(name, oid) for oid in oids}, base, LIFETIME)

    is_quick = len(batch.request.sizes) <= _QUICK_TO_ENCODE
    return encode() if is_quick else await asyncio.to_thread(encode)
