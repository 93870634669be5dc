"""Takes in an upstream's pack: commits, trees and tags go to the history, blobs to a segment."""

import asyncio
import os
import re
from collections.abc import AsyncGenerator, Mapping
from pathlib import Path

import aiofiles
import aiofiles.os

from cacheproxy.clone.lending import alternates, lend, stored_pack
from cacheproxy.clone.scope import EVERY_BLOB, Scope
from cacheproxy.clone.selection import Walker, hex_lines, revision_lines, tag_targets
from cacheproxy.errors import BadReply, Dropped
from cacheproxy.store.children import Input, Lane
from cacheproxy.store.items import Item
from cacheproxy.store.scan import check_depth, scan
from cacheproxy.store.spooled_file import BLOCK
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread

# No search for new deltas: the entries are copied as they came.
_COPY = ("pack-objects", "--quiet", "--delta-base-offset", "--window=0", "--depth=4095")


class Intake:
    """Of one pack, in an empty workspace. Raises GitFailed unless git accepts all of it."""

    def __init__(self, store: Store, walker: Walker, work: Item, lane: Lane) -> None:
        self._store, self._work, self._lane = store, work, lane
        self._history, self._children = walker.history, walker.children
        self._source = work.path / "objects" / "pack" / "pack-source.pack"

    async def verify(self, pack: Path, bases: list[bytes]) -> None:
        """`bases` are those of a thin pack's deltas, which the history and the store supply."""
        store, repository = self._store, self._history.repository
        if not bases:
            try:
                await asyncio.to_thread(os.link, pack, self._source)
            except FileNotFoundError:
                raise Dropped from None
            await self._git("index-pack", str(self._source))
            return
        async with store.workspace(repository) as lent:
            await lend(
                store, self._children, lent, stored_pack(store, repository, bases), self._lane
            )
            await store.grow(self._work, lent.size + await aiofiles.os.path.getsize(pack))
            complete = ("index-pack", "--stdin", "--fix-thin", str(self._source))
            await self._git(
                *complete, stdin=_read(pack), env=alternates(self._history.path, lent.path)
            )

    async def check_whole(
        self, wants: list[bytes], scope: Scope, boundary: list[bytes], whole: list[bytes] | None
    ) -> None:
        """A sound pack may still lack objects.

        A clone's must stand alone. A fetch's adds to the history, of which `whole` are the tips.
        """
        env = None if whole is None else alternates(self._history.path)
        # Peeled to commits, since a filter may leave out what other tags point at.
        names = "".join(f"{want.hex()}\n{want.hex()}^{{commit}}\n" for want in wants).encode()
        check = ("cat-file", "--buffer", "--batch-check=%(objectname)")
        lines = (await self._git(*check, stdin=names, env=env)).splitlines(True)
        if any(line.endswith(b" missing\n") for line in lines[::2]):
            raise BadReply("an upstream sent other objects than were asked for")
        commits = b"".join(line for line in lines[1::2] if not line.endswith(b" missing\n"))
        if boundary:
            await asyncio.to_thread((self._work.path / "shallow").write_bytes, hex_lines(boundary))
        walk = ["rev-list", "--stdin", "--quiet", *["--objects"] * scope.trees]
        if scope.trees and (scope.blob_limit < EVERY_BLOB or whole is not None):
            walk.append("--filter=blob:none")
        await self._git(*walk, stdin=commits + revision_lines([], whole or []), env=env)

    async def keep(self, wants: list[bytes]) -> set[bytes]:
        """Returns the ids of the blobs."""
        store, history, source = self._store, self._history, self._source
        check = "--batch-check=%(objecttype) %(objectname)"
        listing = await self._git(
            "cat-file", "--batch-all-objects", "--unordered", "--buffer", check
        )
        blobs, tags, others = await in_bulk_thread(_sort, listing)
        del listing
        # Git will not walk from a ref or a tag to a blob that it cannot read.
        if tags:
            text = await self._git("cat-file", "--batch", stdin=tags)
            wants = [*wants, *await in_bulk_thread(tag_targets, text)]
        others += tags + hex_lines(oid for oid in wants if oid in blobs)
        await store.grow(self._work, source.stat().st_size)
        if blobs:
            await self._keep_blobs(blobs)
            source = await self._copy(others)
        await store.disk.run_on_files(history.adopt, source, of=[history, self._work])
        return blobs

    async def _keep_blobs(self, blobs: set[bytes]) -> None:
        store, work, repository = self._store, self._work, self._history.repository
        segment = await self._copy(await in_bulk_thread(hex_lines, blobs))
        index = segment.with_suffix(".idx")
        entries = await in_bulk_thread(scan, segment, index, repository.object_format)
        await in_bulk_thread(check_depth, entries, store.settings.max_delta_depth)
        if not self._history.gone:  # purged meanwhile
            # The segment's room passes from the workspace to the store without a gap.
            moved = min(self._source.stat().st_size, segment.stat().st_size)
            store.release(-moved)
            store.items.resize(work, work.size - moved)
            await store.add(repository, segment, entries, moved, of=[work])

    async def _copy(self, oids: bytes) -> Path:
        name = await self._git(*_COPY, str(self._work.path / "part"), stdin=oids)
        return self._work.path / f"part-{name.decode().strip()}.pack"

    async def _git(
        self, *args: str, stdin: Input = b"", env: Mapping[str, str] | None = None
    ) -> bytes:
        return await self._children.run(
            self._work.path, *args, stdin=stdin, lane=self._lane, env=env
        )


async def _read(file: Path) -> AsyncGenerator[bytes]:
    async with aiofiles.open(file, "rb") as stream:
        while piece := await stream.read(BLOCK):
            yield piece


def _sort(listing: bytes) -> tuple[set[bytes], bytes, bytes]:
    blobs, tags, others = set(), bytearray(), bytearray()
    for match in re.finditer(rb"(\w+) (\w+\n)", listing):
        if match[1] == b"blob":
            blobs.add(bytes.fromhex(match[2].decode()))
        else:
            (tags if match[1] == b"tag" else others).extend(match[2])
    return blobs, bytes(tags), bytes(others)
