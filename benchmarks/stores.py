"""Fill a cache directory with numbered blobs, through the code that takes in an upstream's pack."""

import asyncio
import gc
import hashlib
import struct
import zlib
from collections.abc import Mapping
from functools import partial
from pathlib import Path

from cacheproxy.config import Settings
from cacheproxy.demo.git import git
from cacheproxy.git.runner import Priority
from cacheproxy.metrics import Metrics
from cacheproxy.protocol import pack
from cacheproxy.protocol.objects import BLOB, COMMIT, TREE
from cacheproxy.store.entry import Repository
from cacheproxy.store.history import History
from cacheproxy.store.notes import Notes
from cacheproxy.store.store import Store

_SEGMENT = 500_000
_FILES = 100  # in a history's one commit
_CONTENT = b"blob number %011d\n"
_SIZE = len(_CONTENT % 0)
# One stored deflate block: setting up a compressor would cost more than all the rest.
_ENTRY_HEAD = pack.entry_header(BLOB, _SIZE) + struct.pack("<3sHH", b"x\1\1", _SIZE, _SIZE ^ 0xFFFF)


def blob_id(number: int, object_format: str) -> str:
    return _object_id(b"blob", _CONTENT % number, object_format).hex()


def add_blobs(directory: Path, blobs: Mapping[Repository, range]) -> None:
    """Each repository gets the blobs with those numbers, and a history if it has none."""
    store = Store(Settings(cache_dir=directory), Metrics())
    gc.disable()  # it would walk each segment's entries again and again
    try:
        asyncio.run(_add(store, blobs))
    finally:
        gc.enable()
        store.close()


async def _add(store: Store, blobs: Mapping[Repository, range]) -> None:
    for repository, numbers in blobs.items():
        for start in range(0, len(numbers), _SEGMENT):
            await _add_segment(store, repository, numbers[start : start + _SEGMENT])
        async with store.histories.open(repository) as history:
            if not history.packs():
                await store.histories.change(
                    history, partial(_add_commit, history, numbers[:_FILES])
                )


async def _add_segment(store: Store, repository: Repository, numbers: range) -> None:
    contents = (_CONTENT % number for number in numbers)
    entries = b"".join(_ENTRY_HEAD + each + zlib.adler32(each).to_bytes(4) for each in contents)
    writer = pack.Writer(len(numbers), repository.object_format)
    async with store.incoming(repository, Priority.FILL) as incoming:
        await incoming.write(writer.header + writer.add(entries) + writer.trailer())
        await incoming.verify()
        await store.add(incoming.work, incoming.path, await incoming.entries())


def _add_commit(history: History, numbers: range) -> None:
    object_format = history.repository.object_format
    tree = b"".join(
        b"100644 %011d\0" % number + bytes.fromhex(blob_id(number, object_format))
        for number in numbers
    )
    who = "Bench <bench@example.com> 0 +0000"
    tree_id = _object_id(b"tree", tree, object_format).hex()
    commit = f"tree {tree_id}\nauthor {who}\ncommitter {who}\n\nImport\n".encode()
    writer = pack.Writer(2, object_format)
    entries = b"".join(
        writer.add(pack.entry_header(type_, len(content)) + zlib.compress(content))
        for type_, content in ((COMMIT, commit), (TREE, tree))
    )
    whole = writer.header + entries + writer.trailer()
    git("--git-dir", history.path, "-c", "core.fsync=none", "index-pack", "--stdin", stdin=whole)
    history.edit_notes(lambda _: Notes(whole=[_object_id(b"commit", commit, object_format)]))


def _object_id(type_: bytes, content: bytes, object_format: str) -> bytes:
    return hashlib.new(object_format, b"%b %d\0%b" % (type_, len(content), content)).digest()
