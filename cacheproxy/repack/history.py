"""Repacks a history: what one commit reaches into a base, and all else into one more pack."""

from collections.abc import Iterable
from contextlib import ExitStack
from functools import partial
from pathlib import Path
from typing import NamedTuple

from cacheproxy.git.commands import ONE_THREAD, write_pack
from cacheproxy.git.lines import hex_lines
from cacheproxy.git.runner import Priority
from cacheproxy.protocol.ids import Ids, to_lines
from cacheproxy.protocol.objects import OID_SIZE
from cacheproxy.store.base import Base, BasePack
from cacheproxy.store.files import IndexFile, held_by, objects_in, open_file
from cacheproxy.store.history import History
from cacheproxy.store.items import Item
from cacheproxy.store.listing import Listing
from cacheproxy.store.scratch import Desk
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread

# So that only a part of all ids is in memory at a time.
_BY_FIRST_BYTE = [range(start, start + 16) for start in range(0, 256, 16)]


class Pack(NamedTuple):
    size: int
    file: Path


class HistoryRepack:
    """Packs that arrive meanwhile are left as they are."""

    def __init__(
        self, store: Store, history: History, work: Item, desk: Desk, packs: dict[Path, int]
    ) -> None:
        self.desk = desk
        self._store, self._history, self._work, self._packs = store, history, work, packs
        self._git = store.git(history, Priority.REPACK)
        self._oid_size = OID_SIZE[history.repository.object_format]

    @property
    def room_for_a_base(self) -> int:
        return sum(self._packs.values()) * 5 // 4

    def outside_the_base(self) -> list[Pack]:
        """The largest first."""
        base = self._history.base
        names = [each.name for each in base.in_history] if base else []
        packs = (Pack(size, file) for file, size in self._packs.items() if file.name not in names)
        return sorted(packs, reverse=True)

    def has_its_base(self) -> bool:
        base = self._history.base
        return bool(
            base and len(self._packs) - len(self.outside_the_base()) == len(base.in_history)
        )

    async def holds_all(self, oids: Ids) -> bool:
        with self._store.disk.blaming_disk(self._history):
            return await in_bulk_thread(self._holds_all, oids)

    async def merge(self, packs: list[Pack]) -> None:
        """Into one, without what the others hold."""
        if len(files := [each.file for each in packs]) > 1:
            await self._replace(files, [file for file in self._packs if file not in files])

    async def write_base(self, commit: bytes, commits: Listing, trees: Listing | None) -> Base:
        """The listings are of what `commit` reaches."""
        store, history, work = self._store, self._history, self._work
        await store.room.grow(work, self.room_for_a_base)
        parts = []
        for lines in [commits, trees] if trees else [commits]:
            file = await store.histories.adopt(history, work, await self._write(lines))
            with store.disk.blaming_disk(history):
                parts.append(
                    await in_bulk_thread(BasePack.measure, file.name, file, self._oid_size)
                )
        await self._write_commit_graph(commit)
        return Base(commit, parts[0], parts[1] if trees else None, None)

    async def switch_to(self, base: Base) -> None:
        """Replies use the old base until now."""
        await self._store.histories.change(self._history, partial(self._history.set_base, base))

    async def merge_the_rest(self, base: Base) -> None:
        """All that is not in the new base."""
        history = self._history
        files = [history.pack_directory / each.name for each in base.in_history]
        old = [file for file in self._packs if file not in files]
        if len(old) > 1 or files[0] not in self._packs:
            await self._replace(old, files)

    async def _replace(self, old: list[Path], kept: list[Path]) -> None:
        rest, store = Listing(self.desk), self._store
        with store.disk.blaming_disk(self._history):
            for firsts in _BY_FIRST_BYTE:
                await rest.add(await in_bulk_thread(self._only_in, old, kept, firsts))
            objects = await in_bulk_thread(lambda: sum(map(objects_in, old)))
        if rest.count:
            size = sum(self._packs[file] for file in old) * rest.count // objects
            await store.room.grow(self._work, size)
            await store.histories.adopt(self._history, self._work, await self._write(rest))
        await store.histories.change(self._history, partial(self._history.remove, old))

    async def _write(self, listing: Listing) -> Path:
        git = self._git.over(listing.count)
        return await write_pack(git, listing.for_git(), self._work.path, ONE_THREAD)

    async def _write_commit_graph(self, commit: bytes) -> None:
        """Afresh, and in the workspace, since git leaves its lock file if it is killed."""
        history, git = self._history, self._store.git(self._work, Priority.REPACK)
        command = ("-c", "core.commitGraph=true", "commit-graph", "write", "--stdin-commits")
        await self._store.histories.change(history, partial(history.commit_graph.unlink, True))
        await git.reading(history.path).run(*command, stdin=hex_lines([commit]))
        graph = self._work.path / "objects" / "info" / "commit-graph"
        adopt = partial(history.adopt_commit_graph, graph)
        await self._store.histories.change(history, adopt, self._work)

    def _only_in(self, old: list[Path], kept: list[Path], firsts: range) -> bytes:
        """A line for each id that begins with one of these bytes."""
        with ExitStack() as stack:
            parts = [index.ids(first) for index in self._open(stack, old) for first in firsts]
            ids = Ids.unpack(bytearray().join(part.tobytes() for part in parts), self._oid_size)
            return to_lines(ids.array[~held_by(self._open(stack, kept), ids.array)])

    def _holds_all(self, oids: Ids) -> bool:
        with ExitStack() as stack:
            return bool(held_by(self._open(stack, self._packs), oids.array).all())

    def _open(self, stack: ExitStack, packs: Iterable[Path]) -> list[IndexFile]:
        return [IndexFile(open_file(stack, p.with_suffix(".idx")), self._oid_size) for p in packs]
