"""Repacks a history: what one commit reaches into a base, and all else into one more pack."""

from collections.abc import Container
from functools import partial
from pathlib import Path
from typing import NamedTuple

from cacheproxy.git.commands import ONE_THREAD, write_pack
from cacheproxy.git.lines import hex_lines
from cacheproxy.git.runner import Priority
from cacheproxy.protocol import pack
from cacheproxy.protocol.objects import OID_SIZE
from cacheproxy.store.base import Base, BasePack
from cacheproxy.store.history import History
from cacheproxy.store.items import Item
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread


class Pack(NamedTuple):
    size: int
    file: Path


class HistoryRepack:
    """Packs that arrive meanwhile are left as they are."""

    def __init__(self, store: Store, history: History, work: Item, packs: dict[Path, int]) -> None:
        self._store, self._history, self._work, self._packs = store, history, work, packs
        self._git = store.git(history, Priority.REPACK)
        self._oid_size = OID_SIZE[history.repository.object_format]

    @property
    def room_for_a_base(self) -> int:
        return sum(self._packs.values()) * 5 // 4

    def outside_the_base(self) -> list[Pack]:
        """The largest first."""
        base = self._history.base
        names = (base.commits.name, base.trees.name) if base else ()
        packs = (Pack(size, file) for file, size in self._packs.items() if file.name not in names)
        return sorted(packs, reverse=True)

    def has_its_base(self) -> bool:
        return len(self._packs) - len(self.outside_the_base()) == 2

    async def merge(self, packs: list[Pack]) -> None:
        """Into one, without what the others hold."""
        if len(files := [each.file for each in packs]) > 1:
            await self._replace(files, await self._ids([f for f in self._packs if f not in files]))

    async def write_base(self, commit: bytes, listing: bytes) -> Base:
        """`listing` is of the commits and trees that `commit` reaches, commits first."""
        store, history, work = self._store, self._history, self._work
        await store.room.grow(work, self.room_for_a_base)
        # A commit's line has no path, and so no space.
        cut = listing.rfind(b"\n", 0, listing.index(b" ")) + 1
        parts = []
        for lines in (listing[:cut], listing[cut:]):
            file = await store.histories.adopt(history, work, await self._write(lines))
            with store.disk.blaming_disk(history):
                parts.append(
                    await in_bulk_thread(BasePack.measure, file.name, file, self._oid_size)
                )
        await self._write_commit_graph(commit)
        return Base(commit, parts[0], parts[1], None)

    async def switch_to(self, base: Base) -> None:
        """Replies use the old base until now."""
        await self._store.histories.change(self._history, partial(self._history.set_base, base))

    async def merge_the_rest(self, base: Base) -> None:
        """All that is not in the new base."""
        history = self._history
        files = [history.pack_directory / each.name for each in (base.commits, base.trees)]
        old = [file for file in self._packs if file not in files]
        if len(old) > 1 or files[0] not in self._packs:
            await self._replace(old, await self._ids(files))

    async def _replace(self, old: list[Path], kept_elsewhere: Container[bytes]) -> None:
        ids = await self._ids(old)
        if rest := await in_bulk_thread(
            lambda: hex_lines(o for o in ids if o not in kept_elsewhere)
        ):
            size = sum(self._packs[file] for file in old) * rest.count(b"\n") // len(ids)
            await self._store.room.grow(self._work, size)
            await self._store.histories.adopt(self._history, self._work, await self._write(rest))
        await self._store.histories.change(self._history, partial(self._history.remove, old))

    async def _write(self, listing: bytes) -> Path:
        return await write_pack(self._git, listing, self._work.path, ONE_THREAD)

    async def _write_commit_graph(self, commit: bytes) -> None:
        """Afresh, and in the workspace, since git leaves its lock file if it is killed."""
        history, git = self._history, self._store.git(self._work, Priority.REPACK)
        command = ("-c", "core.commitGraph=true", "commit-graph", "write", "--stdin-commits")
        await self._store.histories.change(history, partial(history.commit_graph.unlink, True))
        await git.reading(history.path).run(*command, stdin=hex_lines([commit]))
        graph = self._work.path / "objects" / "info" / "commit-graph"
        adopt = partial(history.adopt_commit_graph, graph)
        await self._store.histories.change(history, adopt, self._work)

    async def _ids(self, packs: list[Path]) -> set[bytes]:
        def read() -> set[bytes]:
            indexes = (file.with_suffix(".idx").read_bytes() for file in packs)
            return set().union(*(pack.index_ids(index, self._oid_size) for index in indexes))

        with self._store.disk.blaming_disk(self._history):
            return await in_bulk_thread(read)
