"""Checks a repository's stored packs after git has failed on them, and drops what is damaged.

Git also fails where a history has a hole, which is no damage. So its failure only prompts a check.
"""

import asyncio
import errno
import sqlite3
import time
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from cachetools import LRUCache

from cacheproxy.errors import CacheproxyError, GitFailed
from cacheproxy.git.lines import hex_lines
from cacheproxy.git.runner import Priority
from cacheproxy.sharing import InFlight
from cacheproxy.store.entry import Repository
from cacheproxy.store.files import has_right_checksum
from cacheproxy.store.history import History
from cacheproxy.store.store import Store
from cacheproxy.tasks import Tasks, in_bulk_thread

# After a check that found nothing, a suspicion is ignored for this many times as long as it took.
_REST = 50
_MAX_RUNNING, _MAX_RESTING = 4, 4096
_CLIENT_WAIT = 2.0


@dataclass(eq=False)
class _Check:
    sound: bool = True
    done: asyncio.Event = field(default_factory=asyncio.Event)


class Checks:
    def __init__(self, store: Store, tasks: Tasks) -> None:
        self._store = store
        self._in_flight: InFlight[Repository, _Check] = InFlight(tasks)
        self._resting: LRUCache[Repository, float] = LRUCache(_MAX_RESTING)

    @property
    def running(self) -> int:
        return len(self._in_flight.running)

    def suspect(self, repository: Repository) -> None:
        if self.running < _MAX_RUNNING and self._resting.get(repository, 0.0) < time.monotonic():
            self._start(repository, Priority.REPACK)

    async def is_sound(self, repository: Repository) -> bool | None:
        """Whether the history is; if not, it is dropped. None if a client cannot wait for that."""
        check = self._start(repository, Priority.INTAKE)
        with suppress(TimeoutError):
            async with asyncio.timeout(_CLIENT_WAIT):
                await check.done.wait()
            return check.sound
        return None

    def _start(self, repository: Repository, priority: Priority) -> _Check:
        if share := self._in_flight.join(repository):
            return share.work
        check = _Check()
        return self._in_flight.start(
            [repository], check, self._run(check, repository, priority)
        ).work

    async def _run(self, check: _Check, repository: Repository, priority: Priority) -> None:
        store, began = self._store, time.monotonic()
        try:
            if history := store.histories.get(repository):
                with store.room.items.using(history, counts_as_use=False):
                    damage = await self._damage_in(history, priority)
                if damage:
                    await store.room.discard(history, damage)
            check.sound = bool(history and not history.gone)
            check.done.set()
            await in_bulk_thread(self._check_segments, repository)
            if check.sound:
                self._resting[repository] = began + (time.monotonic() - began) * _REST
        except CacheproxyError:  # the disk, or a purge: nothing is known to be damaged
            pass
        finally:
            check.done.set()

    async def _damage_in(self, history: History, priority: Priority) -> str | None:
        def wrong_checksum() -> str | None:
            packs = list(history.packs())
            for file in (
                *packs,
                *(pack.with_suffix(suffix) for pack in packs for suffix in (".idx", ".rev")),
                history.commit_graph,
            ):
                if _is_damaged(file, history.repository):
                    return f"the checksum of {file.name} is wrong"
            return None

        def check_snapshot() -> None:
            files = history.snapshot.files(history.path) if history.snapshot else []
            if damaged := [file for file in files if _is_damaged(file, history.repository)]:
                history.snapshot = None  # the next rebuild makes another
                self._store.disk.note_damage(damaged[0].name, "its checksum is wrong")

        await in_bulk_thread(check_snapshot)
        if damage := await in_bulk_thread(wrong_checksum):
            return damage
        git, notes = self._store.git(history, priority), await asyncio.to_thread(history.notes)
        walk = ("rev-list", "--stdin", "--quiet")
        try:
            await git.over(history.objects).run(
                *walk, "--objects", "--filter=blob:none", stdin=hex_lines(notes.whole)
            )
            await git.run(*walk, stdin=hex_lines(notes.treeless))
        except GitFailed as error:
            if "ut of memory" not in str(error):
                return f"it lacks what its notes name: {error}"
        return None

    def _check_segments(self, repository: Repository) -> None:
        catalogue = self._store.catalogue
        with suppress(sqlite3.Error, OSError):
            for row in catalogue.segments_of(repository):
                if _is_damaged(Path(catalogue.segments.path(row.id)), repository):
                    catalogue.report_damage(row.id, "its checksum is wrong")
                elif any(_is_damaged(f, repository) for f in catalogue.pack_indexes.files(row.id)):
                    catalogue.pack_indexes.remove(row.id)


def _is_damaged(file: Path, repository: Repository) -> bool:
    try:
        return not has_right_checksum(file, repository.object_format)
    except OSError as error:  # one that is absent was repacked or evicted meanwhile
        return error.errno == errno.EIO
