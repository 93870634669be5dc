"""Builds the reply to one clone or fetch: locally if that is right and cheap, else upstream."""

import asyncio
import re
import time
from contextlib import aclosing
from functools import partial

from cacheproxy import log
from cacheproxy.clone import gap
from cacheproxy.clone.assemble import Assembler
from cacheproxy.clone.downloads import Turn
from cacheproxy.clone.forward import Forward
from cacheproxy.clone.forwarded import Forwarded, check_entries
from cacheproxy.clone.histories import BLOBS_BY_ID, Histories
from cacheproxy.clone.pull import Puller
from cacheproxy.clone.reply import Reply
from cacheproxy.clone.scope import EVERY_BLOB, Scope, kind_of
from cacheproxy.clone.selection import Selection, Walker
from cacheproxy.errors import (
    CacheproxyError,
    Damaged,
    GitFailed,
    NotKept,
    PassThrough,
    Refusal,
    RemoteError,
    ShallowOrigin,
    Uncached,
    UpstreamDown,
)
from cacheproxy.fetch.fills import Fills
from cacheproxy.protocol.request import Request
from cacheproxy.protocol.response import PACKFILE
from cacheproxy.refs.tags import Tags
from cacheproxy.refs.tips import Tips
from cacheproxy.tasks import in_bulk_thread
from cacheproxy.upstream.origins import Route
from cacheproxy.upstream.remote import REDIRECTS

_CORRUPT = re.compile(
    r"corrupt|inflate|does not match index|index file|too small|a git repo|packed-refs"
    r"|bad config|unable to unpack|failed to read delta|bad offset|hash mismatch"
)
_ABSENT = re.compile(
    r"not our ref|bad (tree )?object|Could not read|unable to (parse|read)|missing"
)
# What git, JGit and Gerrit say to a want that they do not allow.
_REFUSED_WANT = re.compile(r"not our ref|not valid|unadvertised")
# The client's own request would be refused alike.
_FINAL = (401, 429, *REDIRECTS)
# An upstream's answer that git could not check against the history is repeated only this long.
_UNCHECKED_FOR = 600.0


class _NotHere(Exception):
    """The client's own request goes upstream, and its pack is taken in if that can be done."""


class Build:
    def __init__(
        self,
        histories: Histories,
        fills: Fills,
        tips: Tips,
        route: Route,
        request: Request,
        tags: Tags,
        reply: Reply,
    ) -> None:
        self._histories, self._store, self._fills = histories, histories.store, fills
        self._route, self._request, self._tags, self._reply = route, request, tags, reply
        self._repository, self._tips = reply.repository, tips
        self._turn: Turn | None = None
        self._known = set[bytes]()  # the client's commits that the history has

    @property
    def downloading(self) -> bool:
        """What comes is of use to others, so the build goes on if its clients leave."""
        return bool(self._turn and not self._turn.over)

    async def run(self) -> bool:
        """True if the reply may be repeated."""
        reply, kind = self._reply, kind_of(self._request)
        try:
            if not (scope := Scope.of(self._request)):
                raise PassThrough(Uncached.ORIGIN_ONLY, "only the origin applies this filter")
            if why := self._histories.declined(self._repository, kind):
                reply.lose_file(why)
                raise PassThrough(why.uncached, str(why))
            await self._histories.turns.intake_done(self._repository)
            async with self._histories.open(self._repository) as walker:
                return await self._answer(walker, scope)
        except CacheproxyError as error:
            # Once a download has lost its file, that is why it is not kept, however it ends.
            cause = reply.lost if reply.lost and reply.forwarded else error
            if isinstance(cause, NotKept) and cause.lasting and not reply.passed_on:
                self._histories.decline(self._repository, kind, cause)
            if reply.forwarded and not reply.passed_on and (reply.lost or reply.spool.finished):
                self._store.note_not_kept(self._repository, cause)
            if reply.forwarded or not reply.can_restart or not reply.spool.has_readers:
                raise
            if isinstance(error, Refusal) and error.status in _FINAL:
                raise
            self._pass_on(error.uncached, str(error))
        reply.may_evict = False  # its file only spares slow readers
        await Forward(self._route, self._request, self._tags, reply, None).run()
        return False

    async def _answer(self, walker: Walker, scope: Scope) -> bool:
        try:
            try:
                return await self._locally(walker, scope)
            except GitFailed as error:
                await self._drop_if(_CORRUPT, walker, error)
                raise
        except _NotHere:
            return await self._forward_and_take_in(walker, scope)
        finally:
            self._end_turn()

    async def _locally(self, walker: Walker, scope: Scope) -> bool:
        request, reply = self._request, self._reply
        puller = Puller(self._store, walker, self._route, None)
        if scope.blob_limit == EVERY_BLOB:
            puller.with_blobs |= bool(self._histories.declined(self._repository, BLOBS_BY_ID))
        assembler = Assembler(self._store, self._fills, walker, self._route)
        selection = await self._select(walker, puller, scope)
        if not selection.revisions:
            reply.begin(selection.preamble, has_pack=False)
            await reply.finish()
            return False
        tags = await self._tags_to_include(walker, puller, selection)
        if 0 < scope.blob_limit < EVERY_BLOB:
            selection.blobs = await self._small_blobs(walker, assembler, selection, scope)
        self._end_turn()
        self._histories.grown(walker, scope)
        if not reply.spool.has_readers:
            return False
        if why := self._histories.declined(
            self._repository, too_large := ("reply", kind_of(request))
        ):
            reply.lose_file(why)
        if _ends_in_a_pack(request):
            reply.begin(selection.preamble)  # so that keepalives can flow while blobs are fetched
        try:
            async with aclosing(assembler.pack(request, selection, tags)) as pieces:
                async for piece in pieces:
                    if not reply.spool.size:
                        reply.begin(selection.preamble)
                    await reply.write(piece)
        except (RemoteError, Refusal, UpstreamDown) as error:
            if reply.spool.size or (isinstance(error, Refusal) and error.status in _FINAL):
                raise
            if isinstance(error, RemoteError) and _REFUSED_WANT.search(str(error)):
                why = NotKept(Uncached.UPSTREAM_ERROR, "the origin refuses wants for blobs")
                self._histories.decline(self._repository, BLOBS_BY_ID, why)
            raise _NotHere from error
        finally:
            objects, sizes = assembler.tally.objects, assembler.tally.bytes
            reply.fetched_objects = puller.objects + objects.total() - objects["hit"]
            reply.fetched_bytes = puller.size + sizes.total() - sizes["cache"]
        await reply.finish()
        if reply.lost:
            self._store.note_not_kept(self._repository, reply.lost)
            if reply.lost.lasting:
                self._histories.decline(self._repository, too_large, reply.lost)
        return True

    async def _select(self, walker: Walker, puller: Puller, scope: Scope) -> Selection:
        """Tries what is here; pulls what it lacks; tries again."""
        request, turns = self._request, self._histories.turns
        shallow = self._is_shallow(scope)
        for may_wait in (True, True, False):
            if selection := await self._try(walker, scope):
                return selection
            if not (request.is_clone or self._known):
                raise _NotHere
            # Another request's download may bring what is missing.
            if not (
                may_wait and await turns.wait(self._repository, shallow=shallow, for_client=True)
            ):
                break
        if not (turn := self._take_turn(scope)):
            raise _NotHere
        puller.turn = turn
        if _ends_in_a_pack(request) and request.is_clone and not request.deepens:
            # So that the client sees progress during a long pull.
            puller.when_begun = partial(self._reply.begin, PACKFILE)
        if not await self._pull(walker, puller, scope):
            raise _NotHere
        try:
            return await walker.select(request, scope)
        except GitFailed as error:
            await self._drop_if(_CORRUPT, walker, error)
            # Below a client's own commits, a shallow history is expected to have holes.
            if not shallow:
                await self._drop_if(_ABSENT, walker, error)
            elif request.is_clone and _ABSENT.search(str(error)):
                raise ShallowOrigin from error
            raise _NotHere from error

    async def _try(self, walker: Walker, scope: Scope) -> Selection | None:
        try:
            if await asyncio.to_thread(walker.history.pack_sizes):
                self._known = await gap.known_commits(walker, self._request)
                if self._can_try(scope):
                    return await gap.select(walker, self._request, scope)
        except GitFailed as error:
            await self._drop_if(_CORRUPT, walker, error)
        return None

    def _can_try(self, scope: Scope) -> bool:
        unknown = [have for have in self._request.haves if have not in self._known]
        ahead = self._tips.any_in(self._repository.url, unknown)
        return gap.can_try(self._request, scope, self._known, ahead=ahead)

    async def _pull(self, walker: Walker, puller: Puller, scope: Scope) -> bool:
        request = self._request
        try:
            if not request.is_clone:
                return self._can_try(scope) and await gap.pull_for_fetch(
                    walker, puller, request, scope, self._known
                )
            holds = scope.blob_limit == EVERY_BLOB and await asyncio.to_thread(
                self._store.catalogue.holds, self._repository
            )
            return await gap.pull_for_clone(walker, puller, request, scope, holds_blobs=holds)
        except GitFailed as error:
            await self._drop_if(_CORRUPT, walker, error)
            await self._drop_if(_ABSENT, walker, error)  # it lacks what its notes name
            raise
        except NotKept as why:
            if why.uncached != Uncached.NO_HISTORY:
                raise
            self._store.note_not_kept(self._repository, why)
            return False

    def _is_shallow(self, scope: Scope) -> bool:
        return scope.cut or (bool(self._request.shallows) and not scope.from_boundary)

    def _take_turn(self, scope: Scope) -> Turn | None:
        turns = self._histories.turns
        self._turn = turns.take_now(self._repository, shallow=self._is_shallow(scope))
        return self._turn

    def _end_turn(self) -> None:
        if self._turn:
            self._turn.end()

    def _pass_on(self, reason: Uncached, why: str) -> None:
        self._reply.passed_on = reason
        log.event("not_local", repository=self._repository.url, reason=reason, why=why)

    async def _drop_if(self, signs: re.Pattern[str], walker: Walker, error: GitFailed) -> None:
        if signs.search(str(error)):
            await self._store.discard(walker.history, damage=str(error))
            raise Damaged("the history was damaged, and is dropped; try again") from error

    async def _tags_to_include(self, walker: Walker, puller: Puller, selection: Selection) -> bytes:
        """`include-tag`: the annotated tags, as the origin lists them, of what is being sent."""
        if not (targets := self._tags.targets):
            return b""
        wanted = set(self._request.wants)

        def choose() -> list[bytes]:
            names = {target.hex().encode() for target in targets.values()}
            sent = names.intersection(m[0] for m in re.finditer(rb"(?m)^\w+", selection.listing))
            sent_ids = {bytes.fromhex(oid.decode()) for oid in sent}
            sent_ids |= set(targets.values()).intersection(selection.blobs)
            return [t for t, target in targets.items() if target in sent_ids and t not in wanted]

        if not (tags := await in_bulk_thread(choose)):
            return b""
        present = await walker.types(tags)
        if absent := {tag: targets[tag] for tag in tags if tag not in present}:
            await puller.tags(absent)
        return await walker.tag_objects(tags)

    async def _small_blobs(
        self, walker: Walker, assembler: Assembler, selection: Selection, scope: Scope
    ) -> list[bytes]:
        found = await assembler.stored(selection.blobs)
        large = (await asyncio.to_thread(walker.history.notes)).large
        unseen = (oid for oid in selection.blobs if oid not in found)
        # Asking for a blob by id would bring it whatever its size.
        if any(large.get(oid.hex(), 0) < scope.blob_limit for oid in unseen):
            raise _NotHere
        return [oid for oid, entry in found.items() if entry.size < scope.blob_limit]

    async def _forward_and_take_in(self, walker: Walker, scope: Scope) -> bool:
        store, reply, request, turn = self._store, self._reply, self._request, None
        if not (request.is_clone or self._known):
            self._pass_on(Uncached.NO_HISTORY, "none of the commits that the client named is here")
        elif not (turn := self._turn if self.downloading else self._take_turn(scope)):
            self._pass_on(Uncached.BUSY, "another download of this history is under way")
        # Without its file, a reply goes at its slowest reader's pace, and will not be taken in.
        reply.when_lost = self._end_turn
        if reply.lost:
            self._end_turn()
        preamble = await Forward(self._route, request, self._tags, reply, turn).run()
        if reply.lost and turn:
            raise reply.lost
        if not (reply.has_pack and request.is_clone and turn):
            reply.expires = time.monotonic() + _UNCHECKED_FOR
        with store.disk.blaming_disk(walker.history, reply):
            if reply.complete and reply.has_pack and turn:
                await Forwarded(store, walker, self._route, request, scope, reply, turn).take_in(
                    preamble
                )
                self._histories.grown(walker, scope)
            elif reply.complete and reply.has_pack:
                await check_entries(reply)
        return True


def _ends_in_a_pack(request: Request) -> bool:
    """Its preamble can then go out early: no upstream would negotiate otherwise."""
    return request.version == 2 and b"done" in request.arguments
