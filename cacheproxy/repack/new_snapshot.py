"""Writes the snapshot of a commit, if it has many files."""

import secrets
from contextlib import aclosing
from dataclasses import dataclass
from functools import partial
from typing import Self

from cacheproxy.errors import GitFailed
from cacheproxy.git.commands import BY_ID, ONE_THREAD, write_pack
from cacheproxy.git.lines import listed_ids, parse_ids, part_lines
from cacheproxy.git.runner import Priority
from cacheproxy.protocol.ids import IdArray, are_many, to_array
from cacheproxy.repack.segments import FirstLayer
from cacheproxy.store.base import BasePack
from cacheproxy.store.history import History
from cacheproxy.store.listing import Listing, whole_lines
from cacheproxy.store.scan import scan
from cacheproxy.store.scratch import Desk
from cacheproxy.store.snapshot import BLOBS, PREFIX, TREES, Snapshot, Table
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread

# A few trees that name each other often can make any number of paths.
_MAX_PATHS = 8_000_000
_ID_COLUMN = len("100644 blob ")
# A guess at a tree's entry in the pack, and a row's size in a table.
_TREE_BYTES, _ROW_BYTES = 500, 56


@dataclass(frozen=True)
class NewSnapshot:
    store: Store
    history: History
    commit: bytes
    tree: bytes
    trees: IdArray  # one for each path, as are the blobs
    blobs: IdArray

    @classmethod
    async def of(cls, store: Store, history: History, commit: bytes) -> Self | None:
        """None unless all its trees are here, and it is wide."""
        git, size = store.git(history, Priority.REPACK), len(commit)
        try:
            (tree,) = parse_ids(await git.run("rev-parse", f"{commit.hex()}^{{tree}}"))
            trees, blobs = bytearray(tree), bytearray()
            async with aclosing(whole_lines(git.stream("ls-tree", "-r", "-t", tree.hex()))) as text:
                async for lines in text:
                    more_trees, more_blobs = await in_bulk_thread(_split, lines, size)
                    trees += more_trees
                    blobs += more_blobs
                    if len(trees) + len(blobs) > _MAX_PATHS * size:
                        return None
        except GitFailed:
            return None
        new = cls(store, history, commit, tree, to_array(trees, size), to_array(blobs, size))
        return new if are_many(len(new.trees) + len(new.blobs)) else None

    async def write(self, desk: Desk, layer: FirstLayer | None) -> None:
        """`layer` has those of its blobs that are stored."""
        store, history, repository = self.store, self.history, self.history.repository
        git, object_format = store.git(history, Priority.REPACK), repository.object_format
        walk = git.stream("rev-list", "--objects", "--filter=blob:none", self.tree.hex())
        listing = await Listing(desk).add_all(walk)
        async with store.room.workspace(repository) as work:
            rows = listing.count + (len(self.blobs) if layer else 0)
            await desk.grow(work, listing.count * _TREE_BYTES + rows * _ROW_BYTES)
            written = await write_pack(git, listing.for_git(), work.path, BY_ID, ONE_THREAD)
            file = work.path / f"{PREFIX}{secrets.token_hex(8)}.pack"

            def describe() -> Snapshot:
                table = Table.of(self.trees, scan(written, object_format))
                file.with_suffix(TREES).write_bytes(table.encode(object_format))
                trees = BasePack.measure(file.name, written.rename(file), len(self.commit))
                if not layer or are_many((table := Table.of(self.blobs, layer.rows)).unstored):
                    return Snapshot(self.commit, self.tree, trees, None, 0)
                file.with_suffix(BLOBS).write_bytes(table.encode(object_format))
                return Snapshot(self.commit, self.tree, trees, layer.pack, layer.segment_size)

            with store.disk.blaming_disk(work):
                snapshot = await in_bulk_thread(describe)
            adopt = partial(history.set_snapshot, snapshot, work.path)
            await store.histories.change(history, adopt, work)


def _split(lines: bytes, oid_size: int) -> tuple[bytes, bytes]:
    """The ids of the trees, and of the blobs. Submodules are left out."""
    trees, rest = part_lines(lines, b"040000")
    blobs = part_lines(rest, b"160000")[1]
    return (
        listed_ids(trees, oid_size, _ID_COLUMN).tobytes(),
        listed_ids(blobs, oid_size, _ID_COLUMN).tobytes(),
    )
