"""Builds the reply to one clone or fetch: survey, decide, get what is missing, and pack."""

import math
import re
from contextlib import ExitStack, suppress
from functools import partial

from cacheproxy import log
from cacheproxy.clone import noting
from cacheproxy.clone.assemble import Assembly
from cacheproxy.clone.cloning import BLOBS_BY_ID, Cloning
from cacheproxy.clone.decide import (
    Decision,
    Facts,
    Link,
    Step,
    Tried,
    decide,
    has_the_clients_files,
)
from cacheproxy.clone.downloads import LARGE_OBJECTS, Download
from cacheproxy.clone.forward import Forward
from cacheproxy.clone.forwarded import Forwarded, check_entries
from cacheproxy.clone.order import Order
from cacheproxy.clone.pull import Puller
from cacheproxy.clone.reply import Reply, State
from cacheproxy.clone.scope import kind_of
from cacheproxy.clone.survey import Survey, Surveyor
from cacheproxy.clone.walker import Walker
from cacheproxy.errors import (
    BadReply,
    CacheproxyError,
    Damaged,
    GitFailed,
    MissingBases,
    NotKept,
    OverBudget,
    Refusal,
    RemoteError,
    ShallowOrigin,
    Uncached,
    UpstreamDown,
)
from cacheproxy.fetch.misses import batch_of_few
from cacheproxy.git.lines import parse_ids
from cacheproxy.protocol.ids import are_many
from cacheproxy.protocol.response import PACKFILE
from cacheproxy.upstream.remote import REDIRECTS

# What git, JGit and Gerrit say to a want that they do not allow.
_REFUSED_WANT = re.compile(r"not our ref|not valid|unadvertised")
# The client's own request would be refused alike.
_FINAL = (401, 429, *REDIRECTS)
# Seconds for which a reply may be repeated. An upstream's that is not stored may grow out of date.
_NOT_AT_ALL, _A_WHILE, _ALWAYS = 0.0, 600.0, math.inf
# The client's pack waits for a pull to end. So a pull gives way to a forward if it has more objects
# than this for each stored one that it spares the WAN. Not before a negotiation's last round, since
# each further round would begin that pull again.
_PULLED_PER_STORED = 2


class Build:
    def __init__(self, cloning: Cloning, order: Order) -> None:
        self.reply = Reply(cloning.store, cloning.settings, order.repository)
        self._cloning, self._store, self._order = cloning, cloning.store, order
        self._repository, self._request, self._scope = order.repository, order.request, order.scope
        self._shallow = order.scope.cut or (
            bool(order.request.shallows) and not order.scope.from_boundary
        )
        self._tried = Tried()
        self._download: Download | None = None
        self._forwarded = False

    @property
    def is_downloading(self) -> bool:
        """What comes is of use to others, so the build goes on if its clients leave."""
        return bool(self._download and not self._download.over)

    async def run(self) -> float:
        """Returns for how many seconds the reply may be repeated."""
        cloning, repository = self._cloning, self._repository
        if reason := self._order.passed_on:
            return await self._give_up(reason, "its objects cannot be stored")
        if why := cloning.declined(repository, kind_of(self._request)):
            self.reply.lose_file(why)
            return await self._give_up(why.uncached, str(why))
        try:
            await cloning.downloads.wait_for_intake(
                repository, for_fetch=not self._request.is_clone
            )
            async with cloning.walker(repository) as walker:
                return await self._answer(walker)
        except CacheproxyError as error:
            if not self._can_go_on_after(error):
                raise
            reason, text = error.uncached, str(error)
        finally:
            self._end_download()
        return await self._give_up(reason, text)

    async def prebuild(self) -> float:
        """Likewise, if all is here and the reply is no second copy of the whole history."""
        async with self._cloning.walker(self._repository) as walker:
            surveyor = Surveyor(self._store, walker, self._order)
            with ExitStack() as stack:
                survey = await surveyor.survey(stack)
                if survey.selection and not survey.missing and (survey.base or self._scope.depth):
                    return await self._pack(
                        walker, self._cloning.puller(walker, self._order.route), survey
                    )
        return _NOT_AT_ALL

    async def _answer(self, walker: Walker) -> float:
        """Each step but the last is taken only so often, which `decide` sees to."""
        surveyor = Surveyor(self._store, walker, self._order)
        puller = self._cloning.puller(walker, self._order.route)
        if self._order.ends_in_a_pack:
            surveyor.when_long = self.reply.begin  # so that keepalives can flow
        while True:
            with ExitStack() as stack:
                arrivals = walker.history.arrivals
                surveyor.pulled = self._tried.pulled or 0
                survey = await surveyor.survey(stack)
                decision = await self._decide(walker, survey.facts, arrivals)
                if decision.step is Step.PACK and await self._fetch_by_id(surveyor, survey):
                    return await self._pack(walker, puller, survey)
            match decision.step:
                case Step.WAIT:
                    self._tried.waits += 1
                    downloads = self._cloning.downloads
                    await downloads.wait(self._repository, shallow=self._shallow, for_client=True)
                case Step.PULL | Step.PULL_WITH_FILES:
                    await self._pull(puller, decision.step, survey.facts)
                case Step.FORWARD:
                    return await self._forward(walker, survey.facts)
                case Step.PASS_ON:
                    if survey.facts.long_walk:
                        self._consider_a_repack(walker.history.objects)
                    return await self._pass_on(decision)

    async def _decide(self, walker: Walker, facts: Facts, arrivals: int) -> Decision:
        """A step that downloads has the history to itself from here on."""
        cloning, repository, remote = self._cloning, self._repository, self._order.route.remote
        if self._tried.pulled and not (facts.walked or facts.long_walk):
            await self._explain_the_hole()
        if remote.server.filters and not cloning.declined(repository, BLOBS_BY_ID):
            facts.max_by_id = batch_of_few(remote)
        changed = walker.history.arrivals != arrivals and not self._tried.waits
        facts.busy = changed or cloning.downloads.is_busy(repository, shallow=self._shallow)
        facts.worth_waiting = cloning.downloads.is_worth_waiting(repository, shallow=self._shallow)
        facts.wants_a_base = bool(facts.long_walk) and self._wants_a_base()
        decision = decide(self._request, self._scope, facts, self._tried)
        if decision.step in (Step.PULL, Step.PULL_WITH_FILES, Step.FORWARD):
            self._download = cloning.downloads.begin(repository, shallow=self._shallow)
        return decision

    async def _explain_the_hole(self) -> None:
        """A pull has brought what the notes said was missing, and a walk still fails."""
        if self._shallow and not self._request.is_clone:
            return  # below a client's own commits, a shallow history is expected to have holes
        is_sound = await self._cloning.checks.is_sound(self._repository)
        if is_sound is False:
            raise Damaged("the history was damaged, and is dropped; try again")
        if is_sound and self._shallow:
            raise ShallowOrigin

    async def _pull(self, puller: Puller, step: Step, facts: Facts) -> None:
        request, scope, upstream = self._request, self._scope, self.reply.upstream
        puller.download, puller.include_tags = self._download, b"include-tag" in request.arguments
        puller.client = request
        if self._order.ends_in_a_pack and request.is_clone and not request.deepens:
            # So that the client sees progress during a long pull.
            puller.when_begun = partial(self.reply.begin, PACKFILE)
        if b"done" in request.arguments and scope.unfiltered and not scope.cut:
            puller.budget = max(LARGE_OBJECTS, _PULLED_PER_STORED * facts.stored)
        haves = [have for have in request.haves if have in facts.known]
        wants = [*request.wants, *request.shallows * scope.from_boundary]
        whole = haves[:1] if facts.link is Link.WHOLE else []
        self._tried.pulled = 0
        try:
            if step is Step.PULL_WITH_FILES:
                await puller.with_files(wants, scope.depth)
            elif whole or scope.by_date or (request.is_clone and not scope.depth):
                await puller.whole(wants, scope, whole)
            else:
                await puller.shallow(request, scope, haves)
            self._tried.pulled, self._tried.pulled_bytes = puller.objects, puller.size
            if not (puller.objects or facts.walked or facts.long_walk):
                await self._explain_the_hole()
        except OverBudget:
            self._tried.gave_way = True
        except MissingBases as why:
            self._tried.gave_way = True
            log.info("not_pulled", repository=self._repository.url, why=str(why))
        finally:
            upstream.objects, upstream.size = puller.objects, puller.size
            self._end_download()

    async def _fetch_by_id(self, surveyor: Surveyor, survey: Survey) -> bool:
        """The missing blobs. False if they cannot be had so."""
        if not survey.missing or not self.reply.spool.has_readers:
            return True
        assert survey.selection
        self._tried.by_id = True
        if self._order.ends_in_a_pack:
            self.reply.begin(survey.selection.preamble)  # so that keepalives can flow
        try:
            fetched = await self._cloning.fills.fetch(
                self._order.route, self._repository, survey.missing
            )
        except (RemoteError, Refusal, UpstreamDown) as error:
            if isinstance(error, Refusal) and error.status in _FINAL:
                raise
            if isinstance(error, RemoteError) and _REFUSED_WANT.search(str(error)):
                why = NotKept(Uncached.UPSTREAM_ERROR, "the origin refuses wants for blobs")
                self._cloning.decline(self._repository, BLOBS_BY_ID, why)
            return False
        self.reply.upstream.objects += fetched.count
        self.reply.upstream.size += fetched.sizes.total()
        await surveyor.find_blobs(survey)
        return not survey.missing

    async def _pack(self, walker: Walker, puller: Puller, survey: Survey) -> float:
        cloning, reply, selection = self._cloning, self.reply, survey.selection
        worked_on = survey.worked_on
        assert selection
        if not selection.revisions:
            reply.begin(selection.preamble, has_pack=False)
            await reply.finish(with_file=False)
            return _NOT_AT_ALL
        if not (reply.spool.has_readers or self._order.prebuilt):
            return _NOT_AT_ALL
        assembly = Assembly(self._store, walker, survey, self._scope, self._tried.pulled or 0)
        tags = await self._included_tags(walker, puller, assembly)
        too_large = "reply", kind_of(self._request)
        if why := cloning.declined(self._repository, too_large):
            reply.lose_file(why)
        if self._order.ends_in_a_pack:
            reply.begin(selection.preamble)  # so that keepalives can flow while git searches
        with self._store.runner.foreground:
            await assembly.write(reply, tags)
        await reply.finish()
        if reply.lost:
            self._store.note_not_kept(self._repository, reply.lost)
            if reply.lost.lasting:
                cloning.decline(self._repository, too_large, reply.lost)
        cloning.served(self._repository, self._scope)
        if assembly.search or are_many(worked_on) or not (survey.base or self._shallow):
            self._consider_a_repack(worked_on)
        boundary = parse_ids(b" ".join(selection.shallows))
        with_files = self._brings_all_files(survey.facts)
        with suppress(NotKept):
            await puller.edit_notes(
                partial(noting.after_packing, self._request, self._scope, boundary, with_files)
            )
        return _ALWAYS

    def _consider_a_repack(self, objects: int) -> None:
        """For a reply that took work on so many."""
        self._cloning.repacks.consider(self._repository, objects if self._wants_a_base() else 0)

    def _wants_a_base(self) -> bool:
        """Only the default branch's clones gain by one."""
        request, head = self._request, self._cloning.head_of(self._repository.url)
        is_servable = self._scope.unfiltered or not self._scope.blob_limit
        return request.is_clone and is_servable and (not head or head in request.wants)

    def _brings_all_files(self, facts: Facts) -> bool:
        return self._scope.unfiltered and has_the_clients_files(self._request, facts)

    async def _included_tags(
        self, walker: Walker, puller: Puller, assembly: Assembly
    ) -> list[bytes]:
        """The annotated tags, as the origin lists them, of what is being sent."""
        targets = self._order.tags.targets
        if not (tags := await assembly.tags_of(targets, self._request.wants)):
            return []
        present, before = await walker.types(tags), (puller.objects, puller.size)
        if absent := {tag: targets[tag] for tag in tags if tag not in present}:
            await puller.tags(absent)
            self.reply.upstream.objects += puller.objects - before[0]
            self.reply.upstream.size += puller.size - before[1]
        return await walker.tag_objects(tags)

    async def _forward(self, walker: Walker, facts: Facts) -> float:
        reply, download = self.reply, self._download
        assert download
        # Without its file, a reply goes at its slowest reader's pace, and will not be taken in.
        reply.when_lost = self._end_download
        if reply.lost:
            self._end_download()
        preamble = await self._ask_upstream(download)
        if reply.lost:
            raise reply.lost
        if not (reply.opening and reply.opening.has_pack):
            return _A_WHILE
        with self._store.disk.blaming_disk(walker.history, reply):
            forwarded = Forwarded(self._cloning, walker, self._order, reply, download)
            if not await forwarded.take_in(preamble, self._brings_all_files(facts)):
                return _A_WHILE
        self._cloning.served(self._repository, self._scope)
        return _ALWAYS

    async def _pass_on(self, decision: Decision) -> float:
        assert decision.uncached
        reply = self.reply
        self._note_passing_on(decision.uncached, decision.why)
        if decision.uncached is Uncached.NO_HISTORY:
            self._cloning.checks.suspect(self._repository)
        await self._ask_upstream(None)
        if reply.state is State.IN_FILE and reply.opening and reply.opening.has_pack:
            with self._store.disk.blaming_disk(reply):
                await check_entries(reply)
        return _A_WHILE

    async def _give_up(self, reason: Uncached, why: str) -> float:
        self._note_passing_on(reason, why)
        self.reply.may_evict = False  # its file only spares slow readers
        await self._ask_upstream(None)
        return _NOT_AT_ALL

    async def _ask_upstream(self, download: Download | None) -> bytes:
        self._forwarded = True
        return await Forward(self._order, self.reply, download).run()

    def _can_go_on_after(self, error: CacheproxyError) -> bool:
        """Records the failure, and says whether an upstream can still answer instead."""
        reply, repository = self.reply, self._repository
        # Once a download has lost its file, that is why it is not kept, however it ends.
        cause = reply.lost if reply.lost and self._forwarded else error
        if isinstance(cause, GitFailed | Damaged | BadReply):
            self._cloning.checks.suspect(repository)
        if not reply.upstream.passed_on:
            if isinstance(cause, NotKept) and cause.lasting:
                self._cloning.decline(repository, kind_of(self._request), cause)
            if self._forwarded and (reply.lost or reply.spool.finished):
                self._store.note_not_kept(repository, cause)
        is_final = isinstance(error, Refusal) and error.status in _FINAL
        return reply.can_restart and reply.spool.has_readers and not (self._forwarded or is_final)

    def _note_passing_on(self, reason: Uncached, why: str) -> None:
        self.reply.upstream.passed_on = reason
        log.info("not_local", repository=self._repository.url, reason=reason, why=why)

    def _end_download(self) -> None:
        if self._download:
            self._download.end()
