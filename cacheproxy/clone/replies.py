"""Replies by request, so that identical requests are built once and a repeat is a file copy."""

import asyncio
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cacheproxy.clone.build import Build
from cacheproxy.clone.cloning import Cloning
from cacheproxy.clone.kept import KeptReplies
from cacheproxy.clone.order import Order
from cacheproxy.clone.reading import Reading
from cacheproxy.clone.reply import State
from cacheproxy.clone.usual import UsualClones
from cacheproxy.errors import CacheproxyError
from cacheproxy.protocol.refs import Ref
from cacheproxy.sharing import InFlight, Share
from cacheproxy.store.entry import Repository
from cacheproxy.tasks import Tasks
from cacheproxy.upstream.origins import Route

_MAX_BUILDS = 256


class Replies:
    def __init__(self, cloning: Cloning, kept: KeptReplies, tasks: Tasks) -> None:
        self._cloning, self._room, self._kept = cloning, cloning.store.room, kept
        self._in_flight: InFlight[bytes, Build] = InFlight(tasks)
        self._usual = UsualClones()

    @property
    def building(self) -> int:
        return len(self._in_flight.running)

    def can_take(self, order: Order) -> bool:
        if self.building < _MAX_BUILDS:
            return True
        return order.key in self._in_flight.joinable or bool(self._kept.find(order.key))

    @contextmanager
    def read(self, order: Order, may_join: bool) -> Iterator[Reading]:
        key = order.key
        self._usual.note(order)
        joined = self._in_flight.join(key) if may_join else None
        build = joined.work if joined else None
        reply = (build.reply if build else self._kept.find(key)) if may_join else None
        if leads := not reply or reply.gone or bool(reply.lost) or reply.state is State.ENDED:
            build = self._start(key, order)
            reply = build.reply
        assert reply
        reading = Reading(Share(reply, leads), is_repeat=reply.state is State.IN_FILE)
        with self._room.items.using(reply):
            if not reading.is_repeat:
                reply.spool.attach(reading)
            try:
                yield reading
            finally:
                reply.spool.detach(reading)
                if build:
                    self._after_reading(build, reading)
                self._kept.after_reading(key, reading)

    async def prebuild(self, route: Route, repository: Repository, listed: list[Ref]) -> None:
        """After a warm, so that the first of each usual clone of the new refs is a repeat."""
        for order in self._usual.orders(route, repository, listed):
            key = order.key
            if key not in self._in_flight.joinable and not self._kept.find(key):
                await asyncio.wait([self._in_flight.running[self._start(key, order)]])

    def cancel(self, matches: Callable[[Repository], bool]) -> None:
        for build in [each for each in self._in_flight.running if matches(each.reply.repository)]:
            self._in_flight.stop(build)

    def _start(self, key: bytes, order: Order) -> Build:
        build = Build(self._cloning, order)
        return self._in_flight.start([key], build, self._run(key, build, order)).work

    def _after_reading(self, build: Build, reading: Reading) -> None:
        spool = build.reply.spool
        if reading.is_stale:
            self._in_flight.close(build)
        if not (spool.has_readers or spool.finished or build.is_downloading):
            self._in_flight.stop(build)

    async def _run(self, key: bytes, build: Build, order: Order) -> None:
        reply, repeatable_for = build.reply, 0.0
        try:
            with self._room.items.using(reply):
                repeatable_for = await (build.prebuild() if order.prebuilt else build.run())
        except CacheproxyError as error:
            reply.fail(error)
        finally:
            reply.fail(CacheproxyError("the cache stopped building this reply; try again"))
            is_newest = self._in_flight.joinable.get(key) is build
            keep = repeatable_for and is_newest and reply.state is State.IN_FILE
            if keep:
                self._kept.add(key, reply, order, repeatable_for)
            self._in_flight.close(build)
            await reply.close()
            if not keep:
                await self._room.discard(reply)
