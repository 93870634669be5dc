"""Replies by request, so that identical requests are built once and a repeat is a file copy."""

import asyncio
import hashlib
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from cacheproxy.clone.build import Build
from cacheproxy.clone.histories import Histories
from cacheproxy.clone.reply import Reply
from cacheproxy.errors import CacheproxyError, PassThrough, Uncached
from cacheproxy.fetch.fills import Fills
from cacheproxy.protocol.request import Request
from cacheproxy.refs.tags import Tags
from cacheproxy.refs.tips import Tips
from cacheproxy.store.entry import Repository
from cacheproxy.store.spooled_file import reply_limit
from cacheproxy.tasks import Tasks, cancel, in_bulk_thread
from cacheproxy.upstream.origins import Route

_MAX_BUILDS = 256
_MAX_KEPT = 1024
# Replies are made of what is stored anyway, and a push soon outdates them.
_KEEP_FOR = 3600.0
_CHECK_EVERY = 60.0


class Replies:
    def __init__(self, histories: Histories, fills: Fills, tips: Tips, tasks: Tasks) -> None:
        self._histories, self._store = histories, histories.store
        self._fills, self._tips, self._tasks = fills, tips, tasks
        self._by_request: dict[bytes, Reply] = {}
        self.building: dict[Reply, tuple[Build, asyncio.Task[None]]] = {}

    @contextmanager
    def sharing(
        self,
        route: Route,
        repository: Repository,
        request: Request,
        tags: Tags,
        *,
        alone: bool,
    ) -> Iterator[tuple[Reply, str, object]]:
        """The reply, this request's role in it, and its name as a reader of the spool."""
        key, reader = _key(repository, request, tags), object()
        reply = None if alone else self._by_request.get(key)
        if reply and reply.complete and not reply.gone and not reply.untouched():
            self._discard(reply, damage="its file has changed")
        if reply and reply.expires < time.monotonic():
            self._discard(reply)
        if not reply or reply.gone or reply.lost or (reply.spool.finished and not reply.complete):
            reply, role = self._start(key, route, repository, request, tags), "own"
        else:
            role = "repeat" if reply.complete else "shared"
        with self._store.items.using(reply):
            if role != "repeat":
                reply.spool.attach(reader)
            try:
                yield reply, role, reader
            finally:
                reply.spool.detach(reader)
                self._stop_if_unwanted(key, reply)
                if role == "repeat" and time.monotonic() - reply.checked > _CHECK_EVERY:
                    reply.checked = time.monotonic()
                    self._tasks.spawn(self._check(reply))

    def cancel(self, matches: Callable[[Repository], bool]) -> None:
        for reply, (_, task) in self.building.items():
            if matches(reply.repository):
                cancel(task)

    async def expire(self) -> None:
        while True:
            await asyncio.sleep(60)
            self._trim()

    def _start(
        self,
        key: bytes,
        route: Route,
        repository: Repository,
        request: Request,
        tags: Tags,
    ) -> Reply:
        if len(self.building) >= _MAX_BUILDS:
            raise PassThrough(Uncached.BUSY, "too many clones are being built")
        reply = self._by_request[key] = Reply(self._store, repository)
        build = Build(self._histories, self._fills, self._tips, route, request, tags, reply)
        self.building[reply] = build, self._tasks.spawn(self._run(key, build, reply))
        return reply

    def _stop_if_unwanted(self, key: bytes, reply: Reply) -> None:
        if reply in self.building and not (reply.spool.has_readers or reply.spool.finished):
            build, task = self.building[reply]
            if not build.downloading:
                if self._by_request.get(key) is reply:
                    del self._by_request[key]
                cancel(task)

    async def _run(self, key: bytes, build: Build, reply: Reply) -> None:
        keep = False
        try:
            with self._store.items.using(reply):
                keep = await build.run() and reply.complete
        except CacheproxyError as error:
            reply.fail(error)
        finally:
            reply.fail(CacheproxyError("the cache stopped building this reply; try again"))
            del self.building[reply]
            if not keep and self._by_request.get(key) is reply:
                del self._by_request[key]
            await reply.close()
            if not keep or self._by_request.get(key) is not reply:
                await self._store.discard(reply)
            self._trim()

    async def _check(self, reply: Reply) -> None:
        """After a copy, not before: the client checks too, and this only spares the next one."""
        if not await in_bulk_thread(reply.intact):
            self._discard(reply, damage="its CRC is wrong")

    def _trim(self) -> None:
        self._by_request = {key: r for key, r in self._by_request.items() if not r.gone}
        idle = sorted((r for r in self._by_request.values() if not r.users), key=lambda r: r.used)
        excess = sum(r.size for r in self._by_request.values()) - reply_limit(self._store.settings)
        for number, reply in enumerate(idle):
            if excess > 0 or len(idle) - number > _MAX_KEPT or time.time() - reply.used > _KEEP_FOR:
                excess -= reply.size
                self._discard(reply)

    def _discard(self, reply: Reply, damage: str | None = None) -> None:
        reply.complete = False
        self._tasks.spawn(self._store.discard(reply, damage))


def _key(repository: Repository, request: Request, tags: Tags) -> bytes:
    """Holds no credential: each caller has a verdict, and the reply follows from ids alone."""
    arguments = sorted(set(request.arguments) - {b"no-progress"})
    parts = (repository, request.version, request.dialect, arguments, tags.digest)
    digest = hashlib.blake2b(repr(parts).encode())
    for oids in (sorted(request.wants), request.haves, sorted(request.shallows)):
        digest.update(b"%d:%b" % (len(oids), b"".join(oids)))
    return digest.digest()
