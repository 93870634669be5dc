"""A clone as a base, which is copied as it lies, and a top-up of what the wants add to it."""

import os
from contextlib import ExitStack, suppress
from dataclasses import dataclass, replace
from pathlib import Path
from time import time
from typing import NamedTuple

from isal import isal_zlib

from cacheproxy.clone.scope import Scope
from cacheproxy.clone.walker import Selection, Walker
from cacheproxy.errors import ProtocolError
from cacheproxy.git.lines import edges, listed_objects, without
from cacheproxy.protocol import pack
from cacheproxy.protocol.objects import OID_SIZE
from cacheproxy.protocol.request import Request
from cacheproxy.store.base import Base, BasePack
from cacheproxy.store.files import FileRange, IndexFile, has_right_checksum, read_range
from cacheproxy.store.history import History
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread, side_by_side


class _Part(NamedTuple):
    pack: BasePack
    file: Path
    idx: Path


@dataclass(frozen=True)
class BaseFiles:
    """As much of a base as one scope needs. A repack or an eviction may delete the files."""

    history: History
    commit: bytes
    parts: tuple[_Part, ...]
    segment: int | None

    @property
    def objects(self) -> int:
        return sum(part.pack.objects for part in self.parts)

    @property
    def commits(self) -> int:
        return self.parts[0].pack.objects

    @property
    def size(self) -> int:
        return sum(part.pack.end - pack.HEADER_SIZE for part in self.parts)

    def open(self, stack: ExitStack) -> list[FileRange]:
        """The entries. Raises OSError if a file is gone."""
        return [FileRange(_open(stack, p.file), pack.HEADER_SIZE, p.pack.end) for p in self.parts]

    def note_use(self, store: Store) -> None:
        self.history.used = time()
        store.catalogue.pins.note_whole_use([self.segment] if self.segment else [])

    def are_intact(self, ranges: list[FileRange], writer: pack.Writer | None = None) -> bool:
        """Reads all of the entries, and adds them to the `writer`'s checksum."""
        for part, entries in zip(self.parts, ranges, strict=True):
            crc = 0
            for piece in read_range(*entries):
                crc = isal_zlib.crc32(writer.add(piece) if writer else piece, crc)
            if crc != part.pack.crc:
                return False
        return True

    def guides_are_intact(self) -> bool:
        """Checks the commit-graph and the .idx files with which the top-up was listed."""
        for file in (self.history.commit_graph, *(part.idx for part in self.parts)):
            try:
                if not has_right_checksum(file, self.history.repository.object_format):
                    return False
            except FileNotFoundError:  # there may be no graph, and a repack replaces the others
                pass
        return True


class OpenBase:
    """A base for one build, which can tell what it holds."""

    def __init__(self, files: BaseFiles, stack: ExitStack) -> None:
        oid_size = OID_SIZE[files.history.repository.object_format]
        self.files, self.ranges = files, files.open(stack)
        self._indexes = [IndexFile(_open(stack, part.idx), oid_size) for part in files.parts]

    def __contains__(self, oid: object) -> bool:
        return any(oid in index for index in self._indexes)


def find_base(store: Store, history: History, request: Request, scope: Scope) -> BaseFiles | None:
    """If the history has one for this kind of request. For a thread."""
    base = history.base
    if not base or not request.is_clone or request.deepens:
        return None
    parts = []
    for each in [base.commits, *[base.trees] * scope.trees]:
        file = history.pack_directory / each.name
        parts.append(_Part(each, file, file.with_suffix(".idx")))
    if not scope.blob_limit:
        return BaseFiles(history, base.commit, tuple(parts), None)
    if not scope.unfiltered or not base.blobs:
        return None
    # After a restart, an evicted segment's number can be given to another.
    segment, catalogue = int(base.blobs.name), store.catalogue
    expected = (
        segment,
        base.blobs.end + OID_SIZE[history.repository.object_format],
        base.blobs.objects,
    )
    if expected not in (
        (r.id, r.size, r.objects) for r in catalogue.segments_of(history.repository)
    ):
        return None
    files = catalogue.files_of(segment, history.repository, store.room.scratch(".idx"))
    return BaseFiles(history, base.commit, (*parts, _Part(base.blobs, *files)), segment)


def commits_among(history: History, base: Base, oids: list[bytes]) -> list[bytes]:
    """Those that are commits of the base, or none if a repack has replaced it. For a thread."""
    file = (history.pack_directory / base.commits.name).with_suffix(".idx")
    with suppress(OSError, ProtocolError), ExitStack() as stack:
        index = IndexFile(_open(stack, file), OID_SIZE[history.repository.object_format])
        return [oid for oid in oids if oid in index]
    return []


async def select_top_up(
    walker: Walker, asked: Selection, base: OpenBase, request: Request, scope: Scope
) -> Selection | None:
    """None unless the wants reach the base's commit: a reply never holds more than was asked."""
    commit = base.files.commit
    revisions = [*asked.revisions, b"^" + commit.hex().encode()]
    top_up = replace(asked, revisions=revisions, thin=True, on_base=True)
    (commits, others), _ = await side_by_side(
        walker.peel(request.wants), walker.list_objects(top_up, scope)
    )
    if commit not in commits and commit not in edges(top_up.listing):
        return None
    # Git takes the base to hold all that its edges reach, but a filtered base may lack a tagged
    # tree or blob.
    tagged = Selection(b"", [oid.hex().encode() for oid in others])
    if others and not scope.unfiltered:
        await walker.list_objects(tagged, scope)

    def exactly() -> None:
        """Git's walk looks only at its edges, and so lists some of what the base holds."""
        listing = without(top_up.listing, base)
        top_up.blobs = [oid for oid in top_up.blobs if oid not in base]
        more = (
            without(without(tagged.listing, base), dict(listed_objects(listing))) if others else b""
        )
        if more or not scope.trees:  # git would leave out an object that it finds at an edge
            listing = listing[sum(2 * len(edge) + 2 for edge in edges(listing)) :]
        top_up.listing = listing + more

    await in_bulk_thread(exactly)
    return top_up


def _open(stack: ExitStack, file: Path) -> int:
    fd = os.open(file, os.O_RDONLY)
    stack.callback(os.close, fd)
    return fd
