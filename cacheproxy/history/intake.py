"""Takes in a clone's pack: commits, trees and tags go to the history, blobs to a segment."""

import asyncio
import os
import re
from pathlib import Path

from cacheproxy.errors import BadReply
from cacheproxy.history.selection import Walker, hex_lines
from cacheproxy.history.shape import EVERY_BLOB, Shape
from cacheproxy.store.children import Children
from cacheproxy.store.scan import check_depth, scan
from cacheproxy.store.store import Store

# No search for new deltas: the entries are copied as they came.
_COPY = ("pack-objects", "--quiet", "--delta-base-offset", "--window=0", "--depth=4095")


async def take_in(
    store: Store, walker: Walker, pack: Path, wants: list[bytes], shape: Shape, boundary: list[str]
) -> set[bytes]:
    """Returns the ids of the blobs. Raises GitFailed unless git accepts the whole pack."""
    history, children = walker.history, walker.children
    repository = history.repository
    async with store.workspace(repository) as work:
        source = work.path / "objects" / "pack" / "pack-source.pack"
        await asyncio.to_thread(os.link, pack, source)
        await children.run(work.path, "index-pack", str(source), lane="background")
        await _check_whole(children, work.path, wants, shape, boundary)
        check = "--batch-check=%(objecttype) %(objectname)"
        everything = ("cat-file", "--batch-all-objects", "--unordered", "--buffer", check)
        listing = await children.run(work.path, *everything, lane="background")
        blobs, tags, others = await asyncio.to_thread(_sort, listing)
        del listing
        # Git will not walk from a ref or a tag to a blob that it cannot read.
        if tags:
            text = await children.run(
                work.path, "cat-file", "--batch", stdin=tags, lane="background"
            )
            targets = re.findall(rb"^object (\w+)\ntype blob$", text, re.MULTILINE)
            wants = wants + [bytes.fromhex(target.decode()) for target in targets]
        others += tags + hex_lines(oid for oid in wants if oid in blobs)
        size = source.stat().st_size
        if blobs:
            await store.grow(work, size)
            segment = await _copy(children, work.path, hex_lines(blobs))
            index = segment.with_suffix(".idx")
            entries = await asyncio.to_thread(scan, segment, index, repository.object_format)
            await asyncio.to_thread(check_depth, entries, store.settings.max_delta_depth)
            if not history.gone:  # purged meanwhile
                # The segment's room passes from the workspace to the store without a gap.
                moved = min(size, segment.stat().st_size)
                store.release(-moved)
                store.tenants.resize(work, size - moved)
                await store.add(repository, segment, entries, moved)
            source = await _copy(children, work.path, others)
        else:
            await store.grow(work, size)
        await store.writer.run(history.adopt, source)
    await store.remeasure(history)
    return blobs


async def _check_whole(
    children: Children, git_dir: Path, wants: list[bytes], shape: Shape, boundary: list[str]
) -> None:
    """A sound pack may still lack objects, and its reply would be repeated to everyone."""
    # Peeled to commits, since a filter may leave out what other tags point at.
    names = "".join(f"{want.hex()}\n{want.hex()}^{{commit}}\n" for want in wants).encode()
    check = ("cat-file", "--buffer", "--batch-check=%(objectname)")
    lines = (await children.run(git_dir, *check, stdin=names, lane="background")).splitlines(True)
    if any(line.endswith(b" missing\n") for line in lines[::2]):
        raise BadReply("an upstream sent other objects than were asked for")
    commits = b"".join(line for line in lines[1::2] if not line.endswith(b" missing\n"))
    if boundary:
        await asyncio.to_thread((git_dir / "shallow").write_text, "\n".join(boundary) + "\n")
    walk = ["rev-list", "--stdin", "--quiet", *["--objects"] * shape.trees]
    if shape.trees and shape.blob_limit < EVERY_BLOB:
        walk.append("--filter=blob:none")
    await children.run(git_dir, *walk, stdin=commits, lane="background")


def _sort(listing: bytes) -> tuple[set[bytes], bytes, bytes]:
    blobs, tags, others = set(), bytearray(), bytearray()
    for match in re.finditer(rb"(\w+) (\w+\n)", listing):
        if match[1] == b"blob":
            blobs.add(bytes.fromhex(match[2].decode()))
        else:
            (tags if match[1] == b"tag" else others).extend(match[2])
    return blobs, bytes(tags), bytes(others)


async def _copy(children: Children, git_dir: Path, oids: bytes) -> Path:
    name = await children.run(git_dir, *_COPY, str(git_dir / "part"), stdin=oids, lane="background")
    return git_dir / f"part-{name.decode().strip()}.pack"
