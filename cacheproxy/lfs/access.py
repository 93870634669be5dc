"""Asks the origin which LFS objects a caller may have.

Invariants: only the origin's answer to this caller's own credentials makes a permit, and for that
object in that repository alone. Only an outage makes one older than `auth_ttl` count.
"""

import asyncio
import time
from collections.abc import Collection

from cacheproxy.access.verdicts import STALL
from cacheproxy.config import Settings
from cacheproxy.errors import Busy, Denied, Refusal, UpstreamDown
from cacheproxy.lfs.batch import Batch, call
from cacheproxy.lfs.permits import Permits
from cacheproxy.metrics import Metrics
from cacheproxy.protocol.lfs import Reply
from cacheproxy.store.lfs import LfsObjects
from cacheproxy.tasks import Tasks


class Access:
    def __init__(
        self, settings: Settings, stored: LfsObjects, metrics: Metrics, tasks: Tasks
    ) -> None:
        self.permits = Permits(settings)
        self._running, self._max_running = 0, settings.max_connections
        self._settings, self._stored = settings, stored
        self._metrics, self._tasks = metrics, tasks

    async def decide(self, batch: Batch) -> None:
        """Fills in the batch's reply. Raises the origin's refusal, or why it could not be asked."""
        remote, oids = batch.remote, batch.request.sizes
        can_do_without = await self._needs_no_origin(batch) or bool(
            self.permits.challenge_for(remote)
        )
        try:
            batch.reply = await self._ask_unless_out(batch, oids, can_do_without)
        except UpstreamDown as error:
            if not (permitted := self.permits.in_outage(remote, oids)):
                raise self.permits.challenge_for(remote) or error from None
            message = f"cacheproxy: {error}"
            batch.reply = Reply.of_errors(batch.request, error.status, message, permitted)
            self._metrics.outage_grants.inc()

    async def confirm(self, batch: Batch, oid: str) -> None:
        """Before a download, which may begin long after its batch. Never raises a 401.

        git-lfs would repeat the download without end. After a 403 it sends a new batch.
        """
        remote, permits = batch.remote, self.permits
        if permits.current(remote, [oid]):
            return
        oids: Collection[str] = [oid]
        if 0 < self._settings.auth_ttl <= time.monotonic() - (batch.renewed or batch.asked):
            oids, batch.renewed = batch.request.sizes, time.monotonic()  # for those that follow
        try:
            reply = await self._ask_unless_out(batch, oids, bool(permits.in_outage(remote, [oid])))
            if oid in reply.granted:
                return
        except UpstreamDown:
            if not permits.in_outage(remote, [oid]):
                raise
            return self._metrics.outage_grants.inc()
        except Refusal as refusal:
            if refusal.status == 429:
                raise
        raise Denied("the origin no longer offers you this LFS object")

    async def ask(self, batch: Batch, oids: Collection[str]) -> Reply:
        """Keeps the new actions in the batch."""
        remote, asked = batch.remote, time.monotonic()
        try:
            reply, size = await call(remote, batch.request.only(oids), batch.headers)
        except Refusal as refusal:
            self.permits.record_refusal(remote, refusal)
            raise
        if batch.makes_permits:
            self.permits.record(remote, asked, oids, reply.granted)
        batch.actions |= dict.fromkeys(oids) | dict(reply.granted)
        batch.size = max(batch.size, size)
        return reply

    async def _needs_no_origin(self, batch: Batch) -> bool:
        """A slow origin is worth waiting for, unless all would be served without it."""
        oids = batch.request.sizes
        if len(self.permits.in_outage(batch.remote, oids)) < len(oids):
            return False
        return len(await self._stored.holding(batch.url, oids)) == len(oids)

    async def _ask_unless_out(
        self, batch: Batch, oids: Collection[str], can_do_without: bool
    ) -> Reply:
        """A caller whom an outage would let in does not wait long for a silent origin."""
        if not can_do_without:
            return await self.ask(batch, oids)
        host = batch.remote.host
        out = UpstreamDown(f"{host.title} is down: it did not answer in time")
        if self._running >= self._max_running:
            raise out if host.health.is_stalled else Busy("too many LFS batches are waiting")
        # It outlasts this wait: a late answer ends the outage, and a late refusal the permits.
        asking = self._tasks.spawn(self._ask_aside(batch, oids))
        while not host.health.is_stalled:
            if (await asyncio.wait([asking], timeout=STALL))[0]:
                return asking.result()
            host.health.note_silence(STALL)
        raise out

    async def _ask_aside(self, batch: Batch, oids: Collection[str]) -> Reply:
        self._running += 1
        try:
            return await self.ask(batch, oids)
        finally:
            self._running -= 1
