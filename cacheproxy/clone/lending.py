"""Lets git read stored blobs for a while, as the bases of deltas."""

import asyncio
from collections.abc import AsyncGenerator
from contextlib import aclosing
from pathlib import Path

import aiofiles

from cacheproxy.store.children import Children, Lane
from cacheproxy.store.entry import Repository
from cacheproxy.store.items import Item
from cacheproxy.store.render import render_pack
from cacheproxy.store.store import Store


def alternates(*git_dirs: Path) -> dict[str, str]:
    """The environment in which git reads these repositories' objects too."""
    # Quoted, since git splits the list at colons.
    paths = (f"{each}/objects".replace("\\", "\\\\").replace('"', '\\"') for each in git_dirs)
    return {"GIT_ALTERNATE_OBJECT_DIRECTORIES": ":".join(f'"{path}"' for path in paths)}


async def stored_pack(
    store: Store, repository: Repository, oids: list[bytes]
) -> AsyncGenerator[bytes]:
    """Of those that are stored."""
    with store.reader(repository) as reader:
        pieces = render_pack(reader, oids)
        while piece := await asyncio.to_thread(next, pieces, b""):
            yield piece


async def lend(
    store: Store, children: Children, work: Item, pieces: AsyncGenerator[bytes], lane: Lane
) -> None:
    """Makes a pack part of the workspace."""
    file = work.path / "objects" / "pack" / f"pack-{work.size}.pack"
    await save(store, work, pieces, file)
    await children.run(work.path, "index-pack", str(file), lane=lane)


async def save(store: Store, work: Item, pieces: AsyncGenerator[bytes], file: Path) -> None:
    with store.disk.blaming_disk(work):
        async with aclosing(pieces), aiofiles.open(file, "xb") as out:
            async for piece in pieces:
                await store.grow(work, len(piece))
                await out.write(piece)
