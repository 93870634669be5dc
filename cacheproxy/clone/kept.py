"""Replies kept for a repeat. They are second copies of stored objects, so few stay long."""

import asyncio
import math
import time
from collections import defaultdict
from collections.abc import Callable, Hashable
from dataclasses import dataclass

from cacheproxy.clone.order import Order
from cacheproxy.clone.reading import Reading
from cacheproxy.clone.reply import Reply
from cacheproxy.store.entry import Repository
from cacheproxy.store.spooled_file import reply_limit
from cacheproxy.store.store import Store
from cacheproxy.tasks import Tasks, in_bulk_thread

_MAX_KEPT = 1024
# Seconds since the last use: after which a repository's replies must fit its share, and go.
IDLE, _EXPIRED = 10.0, 3600.0
_SHARE = 1 / 4  # of what is stored of the repository
_TRIM_EVERY, _CHECK_EVERY = 2.0, 60.0


@dataclass(eq=False)
class _Kept:
    key: bytes
    reply: Reply
    expires: float
    kind: Hashable  # if the newest of its kind is spared
    checked: float = -math.inf


class KeptReplies:
    def __init__(self, store: Store, tasks: Tasks, suspect: Callable[[Repository], None]) -> None:
        self._store, self._tasks, self._suspect = store, tasks, suspect
        self._by_key: dict[bytes, _Kept] = {}

    def add(self, key: bytes, reply: Reply, order: Order, seconds: float) -> None:
        if old := self._by_key.get(key):
            self._drop(old)
        is_shallow_clone = order.scope.depth and order.request.is_clone
        kind = order.scope if is_shallow_clone or reply.irreplaceable else None
        self._by_key[key] = _Kept(key, reply, time.monotonic() + seconds, kind)
        self._trim_to_the_limits()

    def find(self, key: bytes) -> Reply | None:
        if not (kept := self._by_key.get(key)):
            return None
        if kept.reply.gone or kept.expires < time.monotonic():
            self._drop(kept)
        elif not kept.reply.is_untouched():
            self._drop(kept, damage="its file has changed")
        return kept.reply if key in self._by_key else None

    def after_reading(self, key: bytes, reading: Reading) -> None:
        opening, kept = reading.reply.opening, self._by_key.get(key)
        if opening and opening.base:
            opening.base.note_use(self._store)
        if not kept or kept.reply is not reading.reply:
            return
        if reading.is_stale:
            self._drop(kept)
        elif reading.is_repeat and time.monotonic() - kept.checked > _CHECK_EVERY:
            kept.checked = time.monotonic()
            self._tasks.spawn(self._check(kept))

    async def trim(self) -> None:
        while True:
            await asyncio.sleep(_TRIM_EVERY)
            self._trim_to_the_limits()
            for repository, idle in self._idle_copies().items():
                history = self._store.histories.get(repository)
                stored = sum(row.size for row in await self._store.segments_of(repository))
                room = (stored + (history.size if history else 0)) * _SHARE
                for kept in idle:
                    if kept.reply.size <= room:
                        room -= kept.reply.size
                    elif not kept.reply.users:
                        self._drop(kept)

    def _idle_copies(self) -> dict[Repository, list[_Kept]]:
        """The newest first, without the newest shallow clone of each kind, which CI repeats.

        Nor the newest that cannot be built again, nor those that expire, which may not be stored.
        """
        idle, spared = defaultdict[Repository, list[_Kept]](list), set[Hashable]()
        for kept in sorted(self._by_key.values(), key=lambda each: -each.reply.used):
            reply = kept.reply
            if kept.kind and (reply.repository, kept.kind) not in spared:
                spared.add((reply.repository, kept.kind))
            elif kept.expires == math.inf and time.time() - reply.used > IDLE:
                idle[reply.repository].append(kept)
        return idle

    def _trim_to_the_limits(self) -> None:
        now, all_kept = time.time(), sorted(self._by_key.values(), key=lambda each: each.reply.used)
        excess = sum(kept.reply.size for kept in all_kept) - reply_limit(self._store.room)
        for number, kept in enumerate(all_kept):
            reply, too_many = kept.reply, excess > 0 or len(all_kept) - number > _MAX_KEPT
            outdated = now - reply.used > _EXPIRED or kept.expires < time.monotonic()
            if reply.gone or (not reply.users and (too_many or outdated)):
                excess -= reply.size
                self._drop(kept)

    async def _check(self, kept: _Kept) -> None:
        """After a copy, not before: the client checks too, and this only spares the next one."""
        if not await in_bulk_thread(kept.reply.is_intact):
            self._drop(kept, damage="its CRC is wrong")
            self._suspect(kept.reply.repository)

    def _drop(self, kept: _Kept, damage: str | None = None) -> None:
        if self._by_key.get(kept.key) is kept:
            del self._by_key[kept.key]
        self._tasks.spawn(self._store.room.discard(kept.reply, damage))
