"""Writes the pack of a reply that is built here: the base, what git packs, and copied blobs."""

import asyncio
from collections.abc import Iterator, Mapping, Sequence
from contextlib import AsyncExitStack
from itertools import chain, islice

from cacheproxy.clone.base_files import OpenBase
from cacheproxy.clone.decide import is_small_pull
from cacheproxy.clone.lister import Lister
from cacheproxy.clone.reply import Reply
from cacheproxy.clone.scope import Scope
from cacheproxy.clone.survey import Survey
from cacheproxy.clone.walker import Walker
from cacheproxy.errors import Damaged
from cacheproxy.fetch.packing import Packed, search_options, show_to_git, start_packing
from cacheproxy.fetch.search import NO_SEARCH, WASTE, Search, choose, is_small
from cacheproxy.git.lines import hex_lines
from cacheproxy.git.runner import Git
from cacheproxy.protocol import pack
from cacheproxy.protocol.ids import Ids
from cacheproxy.protocol.objects import OID_SIZE
from cacheproxy.store.listing import Listing
from cacheproxy.store.plan import Either, plan
from cacheproxy.store.render import render
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread, in_thread_for, side_by_side, to_the_end

# This many pieces of the copied blobs are made while git packs, ahead of the pack's header.
_EARLY_PIECES = 12
# For many blobs, which git finds by a walk of its own.
_ALL = Search({}, everything=True)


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
        # Waiting for a turn may end in passing the request on, which would waste a large pull.
        self._queued = is_small_pull(pulled, walker.history.objects)
        self._beside = survey.delta_bases or ()

    async def tags_of(self, targets: Mapping[bytes, bytes], wants: Sequence[bytes]) -> list[bytes]:
        """For `include-tag`: those whose targets are in the reply, and that are not wanted."""
        survey = self._survey

        def not_wanted() -> dict[bytes, bytes]:
            wanted = set(wants)
            return {tag: oid for tag, oid in targets.items() if tag not in wanted}

        if not (unwanted := await in_thread_for(len(targets) + len(wants), not_wanted)):
            return []
        listed = await self._selection.listing.among(unwanted.values())
        sent = Either(listed, survey.blobs, survey.many or (), survey.base or ())
        return await in_bulk_thread(lambda: [tag for tag, oid in unwanted.items() if oid in sent])

    async def write(self, reply: Reply, tags: list[bytes]) -> None:
        survey, count = self._survey, len(self._survey.blobs)
        wanted = await self._selection.wanted() if self._scope.depth == 1 else []
        self.search = await in_thread_for(count + len(wanted), self._choose_search, wanted)
        async with AsyncExitStack() as stack:
            (copies, pieces), packed = await side_by_side(
                in_thread_for(count, self._copy), self._start_git(stack, tags)
            )
            if survey.many and not self.search.everything:
                packed.append(await survey.many.start(stack, queued=self._queued))
            based = survey.base.files.objects if survey.base else 0
            objects = based + sum(part.objects for part in packed) + copies
            writer = pack.Writer(objects, self._object_format)
            reply.begin(self._selection.preamble, base=survey.base.files if survey.base else None)
            await reply.write(writer.header)
            if survey.base:
                await self._add_base(survey.base, writer)
            for part in packed:
                async for piece in part.entries:
                    await reply.write(writer.add(piece))
        hashed = (writer.add(piece) for piece in pieces)
        while copies and (piece := await asyncio.to_thread(next, hashed, b"")):
            await reply.write(piece)
        await reply.write(writer.trailer())

    def _choose_search(self, wanted: list[bytes]) -> Search:
        versions = self._scope.depth != 1 or len(set(wanted)) > 1
        survey, blobs = self._survey, self._survey.blobs
        if survey.facts.thin:  # only git can make deltas on the client's files
            return _ALL if survey.many else Search.of_all(blobs)
        if many := survey.many:
            return _ALL if versions and many.orphaned + many.scattered > WASTE else NO_SEARCH
        if base := survey.base:
            size = base.files.size
            return choose(
                survey.reader, blobs, versions=True, beside=self._beside, beside_size=size
            )
        if is_small(blobs):
            scattered = len({entry.segment for entry in blobs.values()}) > 1
            if scattered or any(e.base and e.base not in blobs for e in blobs.values()):
                return Search.of_all(blobs)
        # A shallow pull comes without bitmaps, so the origin has just compared those versions.
        compared = self._scope.depth > 1 and self._pulled > survey.facts.objects / 2
        return choose(survey.reader, blobs, versions=versions and not compared)

    def _copy(self) -> tuple[int, Iterator[bytes]]:
        """The number of blobs that git does not pack, and their entries."""
        survey, searched = self._survey, self.search.families
        blobs = {oid: entry for oid, entry in survey.blobs.items() if oid not in searched}
        contents = plan(survey.reader, blobs, Either(searched, self._beside))
        pieces = render(survey.reader, contents)
        return len(contents.entries), chain(list(islice(pieces, _EARLY_PIECES)), pieces)

    async def _start_git(self, stack: AsyncExitStack, tags: list[bytes]) -> list[Packed]:
        survey, git, search = self._survey, self._walker.git, self.search
        searched = {oid: survey.blobs[oid] for oid in search.families}
        shown, listing = None, self._selection.listing
        if searched:
            shown = await show_to_git(stack, self._store, survey.reader, searched)
        elif survey.many and search.everything:
            shown = await survey.many.show_to_git(stack)
        if shown:
            git = git.reading(shown.path)
            if search.everything:
                listing = await self._with_paths(git)
            else:
                await listing.add(search.listing())
        await listing.add(hex_lines(tags))
        options = search_options(searched, thin=bool(listing.edges), hurried=search.is_old_checkout)
        return [await start_packing(stack, git, listing, options, queued=self._queued)]

    async def _with_paths(self, git: Git) -> Listing:
        """By their paths, git finds the versions of a file, and the client's or the base's too."""
        survey, lister = self._survey, Lister(self._walker, most=self._queued)
        listing = await lister.list_with_paths(self._selection, git)
        if survey.base:
            return await listing.where(survey.base.lacks)
        if self._scope.unfiltered:
            return listing
        size = OID_SIZE[self._object_format]
        too_large = await in_bulk_thread(
            survey.many.left_out
            if survey.many
            else lambda: Ids.of(self._selection.blobs, size) - survey.blobs
        )
        return await listing.where(lambda oids: ~too_large.holds(oids))

    async def _add_base(self, base: OpenBase, writer: pack.Writer) -> None:
        """Its readers send it from the files meanwhile. Without a trailer, no client takes it."""

        def add() -> bool:
            return base.files.are_intact(base.opened, writer) and base.files.guides_are_intact()

        with self._store.disk.blaming_disk(base.files.history):
            if not await to_the_end(in_bulk_thread(add)):
                raise Damaged("a stored pack was damaged, and is dropped; try again")
