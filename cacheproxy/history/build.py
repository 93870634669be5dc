"""Builds the reply to one clone or fetch: locally if that is sure to be right, else upstream."""

import asyncio
import re
from collections.abc import Mapping
from contextlib import ExitStack, aclosing, nullcontext, suppress

from cacheproxy import log
from cacheproxy.errors import (
    CacheproxyError,
    Damaged,
    GitFailed,
    NotKept,
    PassThrough,
    Refusal,
    TooManyObjects,
)
from cacheproxy.fetch.fills import Fills
from cacheproxy.history.assemble import Assembler
from cacheproxy.history.forward import forward
from cacheproxy.history.histories import Histories
from cacheproxy.history.intake import take_in
from cacheproxy.history.pull import Puller, notes_after, shallow_lines, whole_tips
from cacheproxy.history.reply import Reply
from cacheproxy.history.selection import Selection, Walker
from cacheproxy.history.shape import EVERY_BLOB, Shape
from cacheproxy.protocol.request import Request
from cacheproxy.store.history import Notes
from cacheproxy.upstream.origins import Route

_CORRUPT = re.compile(
    r"corrupt|inflate|does not match index|index file|too small|a git repo|packed-refs"
    r"|bad config|unable to unpack|failed to read delta|bad offset|hash mismatch"
)
_ABSENT = re.compile(
    r"not our ref|bad (tree )?object|Could not read|unable to (parse|read)|missing"
)


class _Cold(Exception):
    """Nothing here helps: the client's own request goes upstream, and its pack is taken in."""


class Build:
    def __init__(
        self,
        histories: Histories,
        fills: Fills,
        route: Route,
        request: Request,
        tags: Mapping[bytes, bytes],
        reply: Reply,
    ) -> None:
        self._histories, self._store, self._fills = histories, histories.store, fills
        self._route, self._request, self._tags, self._reply = route, request, tags, reply
        self._repository = reply.repository
        self._turn = ExitStack()

    async def run(self) -> bool:
        """True if git has verified all that the reply holds, so that it may be kept."""
        shape = Shape.of(self._request)
        if shape and not self._histories.declined(self._repository, shape):
            try:
                await self._histories.intake_done(self._repository)
                async with self._histories.open(self._repository) as walker:
                    try:
                        await self._locally(walker, shape)
                    except _Cold:
                        return await self._forward_and_take_in(walker, shape)
                    except GitFailed as error:
                        await self._drop_if(_CORRUPT, walker, error)
                        raise
                    finally:
                        self._turn.close()
                    return True
            except CacheproxyError as error:
                if isinstance(error, NotKept) and error.lasting:
                    self._histories.decline(self._repository, shape, error)
                if self._reply.forwarded or not self._reply.can_restart:
                    raise
                if isinstance(error, Refusal) and error.status in (401, 429):
                    raise
                log.event("not_local", repository=self._repository.url, why=str(error))
        if shape and self._histories.declined(self._repository, shape):
            self._reply.lose_file(NotKept("it was too large the last time"))
        await forward(self._route, self._request, self._reply)
        return False

    async def _locally(self, walker: Walker, shape: Shape) -> None:
        request, reply = self._request, self._reply
        puller = Puller(self._store, walker, self._route)
        assembler = Assembler(self._store, self._fills, walker, self._route)
        selection = await self._select(walker, puller, shape)
        if not selection.revisions:
            reply.begin(selection.preamble, has_pack=False)
            return await reply.finish()
        tags = await self._tags_to_include(walker, puller, selection)
        if 0 < shape.blob_limit < EVERY_BLOB:
            selection.blobs = await self._small_blobs(walker, assembler, selection, shape)
        self._turn.close()
        self._histories.grown(walker, shape)
        if request.version == 2 and b"done" in request.arguments:
            reply.begin(selection.preamble)  # so that keepalives can flow while blobs are fetched
        try:
            async with aclosing(assembler.pack(request, selection, tags)) as pieces:
                async for piece in pieces:
                    if not reply.spool.size:
                        reply.begin(selection.preamble)
                    await reply.write(piece)
        finally:
            objects, sizes = assembler.tally.objects, assembler.tally.bytes
            reply.fetched_objects = puller.objects + objects.total() - objects["hit"]
            reply.fetched_bytes = puller.size + sizes.total() - sizes["cache"]
        await reply.finish()

    async def _select(self, walker: Walker, puller: Puller, shape: Shape) -> Selection:
        """Tries what is here; pulls what it lacks; tries again."""
        request = self._request
        if not shape.from_boundary and (selection := await self._try(walker, shape)):
            return selection
        notes = await asyncio.to_thread(walker.history.notes)
        whole = bool(whole_tips(notes, shape))
        # To cut by date, git reads the commits beyond the cut too, so it needs the whole history.
        by_date = bool(request.values(b"deepen-since"))
        if shape.cut:
            shallow = not (by_date and whole)
        else:
            shallow = bool(request.shallows) and not shape.from_boundary and not whole
        if not whole and not shape.cut:
            await self._refuse_if_history_would_be_waited_for(walker, notes, shape)
        waited = self._histories.turn_taken(self._repository, shallow=shallow)
        self._turn.push(await self._histories.take_turn(self._repository, shallow=shallow))
        if waited:
            if not shape.from_boundary and (selection := await self._try(walker, shape)):
                return selection
            notes = await asyncio.to_thread(walker.history.notes)
        related = whole_tips(notes, shape) or (shallow and notes.shallow)
        if self._is_clone and not related and not await self._blobs_would_repeat(shape):
            raise _Cold
        if by_date and shallow:
            raise PassThrough("the history is not here")
        try:
            if not shallow:
                await puller.whole(request.wants + request.shallows * shape.from_boundary, shape)
                relative = b"deepen-relative" in request.arguments
                if relative and await walker.beyond(request.wants, request.shallows):
                    raise PassThrough("the new boundary depends on the origin's other refs")
                return await walker.select(request, shape)
            await puller.shallow(request, shape)
            if selection := await self._try(walker, shape):
                return selection
            if not shape.cut:
                raise PassThrough("the history here does not reach the client's")
            await puller.shallow(request, shape, afresh=True)
            return await walker.select(request, shape)
        except GitFailed as error:
            await self._drop_if(_CORRUPT, walker, error)
            # Below a client's own commits, a shallow history is expected to have holes.
            if not shallow:
                await self._drop_if(_ABSENT, walker, error)
            elif self._is_clone and _ABSENT.search(str(error)):
                raise NotKept("the origin's own repository is shallow", lasting=True) from error
            raise

    @property
    def _is_clone(self) -> bool:
        return not self._request.haves and not self._request.shallows

    async def _try(self, walker: Walker, shape: Shape) -> Selection | None:
        try:
            if await asyncio.to_thread(walker.history.pack_sizes):
                return await walker.select(self._request, shape)
        except GitFailed as error:
            await self._drop_if(_CORRUPT, walker, error)
        return None

    async def _refuse_if_history_would_be_waited_for(
        self, walker: Walker, notes: Notes, shape: Shape
    ) -> None:
        """A small fetch is quicker passed on than served after all of the history has come."""
        request = self._request
        if b"deepen-relative" in request.arguments:
            raise PassThrough("the history is not here")
        if shape.from_boundary or self._is_clone:
            return
        boundary = request.shallows
        if boundary and notes.shallow and len(await walker.types(boundary)) == len(boundary):
            return
        self._histories.pull_later(self._repository, self._route, request.wants, shape)
        raise PassThrough("the history is not here")

    async def _blobs_would_repeat(self, shape: Shape) -> bool:
        if shape.blob_limit != EVERY_BLOB:
            return False
        return await asyncio.to_thread(self._store.catalogue.holds, self._repository)

    async def _drop_if(self, signs: re.Pattern[str], walker: Walker, error: GitFailed) -> None:
        if signs.search(str(error)):
            await self._store.discard(walker.history, damage=str(error))
            raise Damaged("the history was damaged, and is dropped; try again") from error

    async def _tags_to_include(self, walker: Walker, puller: Puller, selection: Selection) -> bytes:
        """`include-tag`: the annotated tags, as the origin lists them, of what is being sent."""
        if not self._tags:
            return b""
        wanted = set(self._request.wants)

        def choose() -> list[bytes]:
            targets = {target.hex().encode() for target in self._tags.values()}
            sent = targets.intersection(m[0] for m in re.finditer(rb"(?m)^\w+", selection.listing))
            sent_ids = {bytes.fromhex(oid.decode()) for oid in sent}
            sent_ids |= set(self._tags.values()).intersection(selection.blobs)
            return [t for t, target in self._tags.items() if target in sent_ids and t not in wanted]

        if not (tags := await asyncio.to_thread(choose)):
            return b""
        present = await walker.types(tags)
        if absent := [tag for tag in tags if tag not in present]:
            await puller.tags(absent)
        return await walker.tag_objects(tags)

    async def _small_blobs(
        self, walker: Walker, assembler: Assembler, selection: Selection, shape: Shape
    ) -> list[bytes]:
        found = await assembler.stored(selection.blobs)
        large = (await asyncio.to_thread(walker.history.notes)).large
        unseen = (oid for oid in selection.blobs if oid not in found)
        # Asking for a blob by id would bring it whatever its size.
        if any(large.get(oid.hex(), 0) < shape.blob_limit for oid in unseen):
            raise _Cold if self._is_clone else PassThrough("some blobs' sizes are not known")
        return [oid for oid, entry in found.items() if entry.size < shape.blob_limit]

    async def _forward_and_take_in(self, walker: Walker, shape: Shape) -> bool:
        reply, request = self._reply, self._request
        # Without its file, a reply goes at its slowest reader's pace, and will not be taken in.
        reply.when_lost = self._turn.close
        preamble = await forward(self._route, request, reply, keeping=True)
        if reply.count > self._store.settings.max_clone_objects:
            raise TooManyObjects
        if reply.lost:
            raise reply.lost
        if not reply.complete:
            return False
        notes, unshallowed = notes_after(request, shape, preamble)
        with self._histories.taking_in(self._repository) if shape.blob_limit else nullcontext():
            try:
                blobs = await take_in(
                    self._store, walker, reply.path, request.wants, shape, shallow_lines(preamble)
                )
            except OSError as error:
                if walker.history.gone or reply.gone:
                    raise NotKept("it was purged meanwhile") from error
                raise self._store.writer.disk_fault(error) from error
            puller = Puller(self._store, walker, self._route)
            await puller.note(request.wants, notes, unshallowed)
            if 0 < shape.blob_limit < EVERY_BLOB:
                with suppress(GitFailed):
                    listed = (await walker.select(request, shape)).blobs
                    large = {oid.hex(): shape.blob_limit for oid in listed if oid not in blobs}
                    await puller.note([], Notes(large=large), set())
        self._histories.grown(walker, shape)
        return True
