"""Takes in a verified pack: commits, trees and tags go to the history, and blobs to a segment."""

import asyncio
import re
from collections.abc import AsyncIterator
from contextlib import AsyncExitStack, asynccontextmanager
from dataclasses import replace

from cacheproxy.clone.scope import Scope
from cacheproxy.errors import ProtocolError
from cacheproxy.git.commands import COPY_ONLY, object_types, write_pack
from cacheproxy.git.lines import hex_lines, revision_lines, tag_targets
from cacheproxy.git.runner import Priority
from cacheproxy.store.history import History
from cacheproxy.store.incoming import IDX_BYTES, ROW_BYTES, Incoming
from cacheproxy.store.items import Item
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread


@asynccontextmanager
async def open_intake(
    store: Store, history: History, priority: Priority, *, thin: bool, blobs: bool
) -> AsyncIterator["Intake"]:
    """A `thin` pack's deltas rest on the history, and on the stored blobs if it has `blobs`."""
    async with AsyncExitStack() as stack:
        bases_in: list[Item] = [history] * thin
        if thin and blobs:
            reader = stack.enter_context(store.reader(history.repository))
            bases_in.append(await stack.enter_async_context(store.readable(reader)))
        opening = store.incoming(history.repository, priority, bases_in)
        incoming = await stack.enter_async_context(opening)
        incoming.bytes_per_object = IDX_BYTES
        yield Intake(store, history, incoming)


class Intake:
    """Of one pack. Raises GitFailed unless git accepts all of it."""

    def __init__(self, store: Store, history: History, incoming: Incoming) -> None:
        self.incoming = incoming
        self._store, self._history, self._work = store, history, incoming.work
        self._alone = replace(incoming.git, alternates=())  # sees this pack and nothing else

    async def types_of(self, wants: list[bytes]) -> dict[bytes, bytes]:
        types = await object_types(self.incoming.git, wants)
        if len(types) < len(set(wants)):
            raise ProtocolError("it holds other objects than were asked for")
        return types

    async def check_whole(
        self, wants: list[bytes], scope: Scope, boundary: list[bytes], whole: list[bytes] | None
    ) -> None:
        """A sound pack may still lack objects.

        A clone's must stand alone. A fetch's adds to the history, of which `whole` are the tips.
        """
        git = self.incoming.git
        # Peeled to commits, since a filter may leave out what other tags point at.
        commits = await object_types(git, wants, suffix=b"^{commit}")
        if boundary:
            await asyncio.to_thread((self._work.path / "shallow").write_bytes, hex_lines(boundary))
        walk = ["rev-list", "--stdin", "--quiet", *["--objects"] * scope.trees]
        if scope.trees and not (scope.unfiltered and whole is None):
            walk.append("--filter=blob:none")
        await git.run(*walk, stdin=revision_lines(commits, whole or []))

    async def keep_as_history(self) -> None:
        """For a pack that a filter has kept free of blobs."""
        await self._store.histories.adopt(self._history, self._work, self.incoming.path)
        self._store.on_growth(self._history.repository)

    async def keep(self, wants: list[bytes]) -> set[bytes]:
        """Returns the ids of the blobs."""
        store, work, git = self._store, self._work, self._alone
        check = "--batch-check=%(objecttype) %(objectname)"
        listing = await git.run("cat-file", "--batch-all-objects", "--unordered", "--buffer", check)
        blobs, tags, others = await in_bulk_thread(_sort, listing)
        del listing
        size = await self.incoming.read(lambda: self.incoming.path.stat().st_size)
        if not blobs:
            await store.room.grow(work, max(0, size - work.size))
            await self.keep_as_history()
            return blobs
        # Git will not walk from a ref or a tag to a blob that it cannot read.
        if tags:
            text = await git.run("cat-file", "--batch", stdin=tags)
            wants = [*wants, *await in_bulk_thread(tag_targets, text)]
        others += tags + hex_lines(oid for oid in wants if oid in blobs)
        await store.room.grow(work, size + len(blobs) * ROW_BYTES)
        copying = asyncio.ensure_future(write_pack(git, others, work.path, *COPY_ONLY))
        try:
            segment = await write_pack(
                git, await in_bulk_thread(hex_lines, blobs), work.path, *COPY_ONLY
            )
            entries = await self.incoming.entries(segment)
            if not self._history.gone:  # purged meanwhile
                await store.add(work, segment, entries)
            # The history last, so that whoever finds the commits finds their blobs.
            await store.histories.adopt(self._history, work, await copying)
        finally:
            copying.cancel()
            await asyncio.gather(copying, return_exceptions=True)
        store.on_growth(self._history.repository)
        return blobs


def _sort(listing: bytes) -> tuple[set[bytes], bytes, bytes]:
    blobs, tags, others = set(), bytearray(), bytearray()
    for match in re.finditer(rb"(\w+) (\w+\n)", listing):
        if match[1] == b"blob":
            blobs.add(bytes.fromhex(match[2].decode()))
        else:
            (tags if match[1] == b"tag" else others).extend(match[2])
    return blobs, bytes(tags), bytes(others)
