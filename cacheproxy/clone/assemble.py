"""Writes the pack of a reply that is built here: the base, what git packs, and copied blobs."""

import asyncio
from collections.abc import Container, Iterator, Mapping
from contextlib import AsyncExitStack
from itertools import chain, islice

from cacheproxy.clone.reply import Reply
from cacheproxy.clone.scope import Scope
from cacheproxy.clone.survey import Survey
from cacheproxy.clone.top_up import OpenBase
from cacheproxy.clone.walker import Walker
from cacheproxy.errors import Damaged
from cacheproxy.fetch.packing import Packed, show_to_git, start_packing
from cacheproxy.fetch.search import NO_SEARCH, Search, choose, is_small
from cacheproxy.git.lines import hex_lines, listed_among, without
from cacheproxy.git.runner import Git
from cacheproxy.protocol import pack
from cacheproxy.store.plan import plan
from cacheproxy.store.render import render
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread, in_thread_for, side_by_side, to_the_end

# This many pieces of the copied blobs are made while git packs, ahead of the pack's header.
_EARLY_PIECES = 12


class Assembly:
    def __init__(
        self, store: Store, walker: Walker, survey: Survey, scope: Scope, pulled: int
    ) -> None:
        """`pulled` is the number of objects that have just come for this reply."""
        assert survey.selection
        self.search = NO_SEARCH
        self._store, self._walker, self._survey, self._scope = store, walker, survey, scope
        self._selection, self._pulled = survey.selection, pulled
        self._object_format = walker.history.repository.object_format

    async def tags_of(self, targets: Mapping[bytes, bytes], wants: list[bytes]) -> list[bytes]:
        """For `include-tag`: those whose targets are in the reply, and that are not wanted."""
        survey, wanted = self._survey, set(wants)

        def choose_tags() -> list[bytes]:
            unwanted = {tag: target for tag, target in targets.items() if tag not in wanted}
            sought = set(unwanted.values())
            sent = listed_among(self._selection.listing, sought)
            sent |= {oid for oid in sought if oid in survey.blobs or oid in (survey.base or ())}
            return [tag for tag, target in unwanted.items() if target in sent]

        return await in_bulk_thread(choose_tags) if targets else []

    async def write(self, reply: Reply, tags: list[bytes]) -> None:
        survey, count = self._survey, len(self._survey.blobs)
        self.search = await in_thread_for(count, self._choose_search)
        async with AsyncExitStack() as stack:
            (copies, pieces), packed = await side_by_side(
                in_thread_for(count, self._copy), self._start_git(stack, tags)
            )
            based = survey.base.files.objects if survey.base else 0
            writer = pack.Writer(based + packed.objects + copies, self._object_format)
            reply.begin(self._selection.preamble, base=survey.base.files if survey.base else None)
            await reply.write(writer.header)
            if survey.base:
                await self._add_base(survey.base, writer)
            async for piece in packed.entries:
                await reply.write(writer.add(piece))
        hashed = (writer.add(piece) for piece in pieces)
        while copies and (piece := await asyncio.to_thread(next, hashed, b"")):
            await reply.write(piece)
        await reply.write(writer.trailer())

    def _choose_search(self) -> Search:
        survey, blobs = self._survey, self._survey.blobs
        if survey.facts.thin:  # only git can make deltas on the client's files
            return Search.of_all(blobs)
        if base := survey.base:
            return choose(
                survey.reader, blobs, versions=True, beside=base, beside_size=base.files.size
            )
        if is_small(blobs):
            scattered = len({entry.segment for entry in blobs.values()}) > 1
            if scattered or any(e.base and e.base not in blobs for e in blobs.values()):
                return Search.of_all(blobs)
        tips = {line for line in self._selection.revisions if not line.startswith(b"^")}
        versions = self._scope.depth != 1 or len(tips) > 1
        # A shallow pull comes without bitmaps, so the origin has just compared those versions.
        compared = self._scope.depth > 1 and self._pulled > survey.facts.objects / 2
        return choose(survey.reader, blobs, versions=versions and not compared)

    def _copy(self) -> tuple[int, Iterator[bytes]]:
        """The number of blobs that git does not pack, and their entries."""
        survey, searched = self._survey, self.search.families
        blobs = {oid: entry for oid, entry in survey.blobs.items() if oid not in searched}
        contents = plan(survey.reader, blobs, _Either(searched, survey.base or ()))
        pieces = render(survey.reader, contents)
        return len(contents.entries), chain(list(islice(pieces, _EARLY_PIECES)), pieces)

    async def _start_git(self, stack: AsyncExitStack, tags: list[bytes]) -> Packed:
        survey, git, listing = self._survey, self._walker.git, self._selection.listing
        searched = {oid: survey.blobs[oid] for oid in self.search.families}
        if searched:
            git = git.reading((await show_to_git(stack, self._store, survey.reader, searched)).path)
            listing = (
                await self._with_paths(git)
                if self.search.everything
                else listing + self.search.listing()
            )
        listing += hex_lines(tags)
        return await start_packing(
            stack, git, listing, self._object_format, searched, hurried=self.search.is_old_snapshot
        )

    async def _with_paths(self, git: Git) -> bytes:
        """By their paths, git finds the versions of a file, and the client's or the base's too."""
        survey, listing = self._survey, await self._walker.list_with_paths(self._selection, git)
        if survey.base:
            return await in_bulk_thread(without, listing, survey.base)
        if self._scope.unfiltered:
            return listing
        too_large = set(self._selection.blobs) - survey.blobs.keys()
        return await in_bulk_thread(without, listing, too_large)

    async def _add_base(self, base: OpenBase, writer: pack.Writer) -> None:
        """Its readers send it from the files meanwhile. Without a trailer, no client takes it."""

        def add() -> bool:
            return base.files.are_intact(base.ranges, writer) and base.files.guides_are_intact()

        with self._store.disk.blaming_disk(base.files.history):
            if not await to_the_end(in_bulk_thread(add)):
                raise Damaged("a stored pack was damaged, and is dropped; try again")


class _Either:
    def __init__(self, *containers: Container[bytes]) -> None:
        self._containers = containers

    def __contains__(self, oid: object) -> bool:
        return any(oid in each for each in self._containers)
