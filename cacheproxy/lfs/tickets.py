"""The batches whose downloads are under way, and the tickets by which those are asked for.

A ticket is a batch's random name and a keyed hash of one oid. It is good only at that batch's
repository, and only while the batch is held: that is in memory alone, since it has credentials.
"""

import asyncio
import hmac
import secrets
import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field

from cachetools import LRUCache

from cacheproxy.errors import Denied
from cacheproxy.lfs.batch import Batch
from cacheproxy.upstream.remote import Remote

# git-lfs asks again after this long, but only 8 times, and a hundred large objects can take hours.
LIFETIME = 3600
# It begins a batch's downloads at once, so one without any for this long is finished.
IDLE = 60.0
_MEMORY = 64 * 1024**2
_SWEEP_EVERY = 5.0


@dataclass(eq=False)
class _Held:
    batch: Batch
    name: str = field(default_factory=lambda: secrets.token_hex(16))
    users: int = 0
    used: float = field(default_factory=time.monotonic)

    @property
    def has_run_out(self) -> bool:
        now = time.monotonic()
        return now - self.batch.asked > LIFETIME or (not self.users and now - self.used > IDLE)

    def memory(self) -> int:
        """About what it takes as Python's objects, with what parents may offer."""
        batch = self.batch
        secret = sum(len(value) for _, value in batch.remote.credentials.headers)
        each = 1000 * (1 + len(batch.origin.parents))
        return min(_MEMORY, 8000 + secret + 2 * batch.size + each * len(batch.request.sizes))


class Tickets:
    def __init__(self) -> None:
        self._held = LRUCache[str, _Held](_MEMORY, _Held.memory)
        self._newest: dict[bytes, str] = {}

    def hold(self, key: bytes, batch: Batch) -> str:
        """Returns its name. `find` gives it for the same key."""
        held = _Held(batch)
        self._held[held.name], self._newest[key] = held, held.name
        return held.name

    def find(self, key: bytes) -> tuple[str, Batch] | None:
        held = self._held.get(self._newest.get(key, ""))
        if not held or held.has_run_out:
            return None
        held.used = time.monotonic()
        return held.name, held.batch

    @staticmethod
    def issue(name: str, oid: str) -> str:
        return f"{name}.{Remote.digest((name, oid)).hex()}"

    @contextmanager
    def redeem(self, ticket: str, remote: Remote, oid: str) -> Iterator[Batch]:
        """The request's own credentials play no part."""
        name = ticket.partition(".")[0]
        is_genuine = ticket.isascii() and hmac.compare_digest(ticket, self.issue(name, oid))
        held = self._held.get(name) if is_genuine else None
        if not held or held.has_run_out or held.batch.url != remote.url:
            raise Denied("this LFS ticket has run out, or is not for this object; send a new batch")
        held.users += 1
        try:
            yield held.batch
        finally:
            held.users, held.used = held.users - 1, time.monotonic()

    async def sweep(self) -> None:
        while True:
            await asyncio.sleep(_SWEEP_EVERY)
            # In the order of their use, since a look-up counts as one.
            for held in sorted(self._held.values(), key=lambda each: each.used):
                if self._held[held.name].has_run_out:
                    del self._held[held.name]
            self._newest = {key: name for key, name in self._newest.items() if name in self._held}
