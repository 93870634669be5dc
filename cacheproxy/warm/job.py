"""One warm of one repository: refs, then commits and trees, then the blobs that are missing.

Invariant: the token's access is never recorded. No verdict is made, and no client sees the listing.
"""

import os
from collections.abc import Awaitable, Callable
from contextlib import ExitStack, suppress
from dataclasses import dataclass, field, replace
from functools import partial
from weakref import WeakKeyDictionary

from cacheproxy.access.verdicts import Grant
from cacheproxy.clone import noting
from cacheproxy.clone.cloning import WHOLE_HISTORY, Cloning
from cacheproxy.clone.pull import Puller
from cacheproxy.clone.replies import Replies
from cacheproxy.clone.scope import BLOBLESS
from cacheproxy.clone.walker import Walker
from cacheproxy.config import OriginSettings, read_secret
from cacheproxy.errors import MissingBases, NotKept, Oversized, Uncached
from cacheproxy.fetch.misses import batch_of_few
from cacheproxy.lfs.service import Lfs
from cacheproxy.metrics import Metrics
from cacheproxy.protocol import refs
from cacheproxy.protocol.ids import IdArray, Ids, to_list
from cacheproxy.protocol.request import Request
from cacheproxy.refs.listings import Listings
from cacheproxy.refs.spellings import Spellings
from cacheproxy.store.entry import Repository
from cacheproxy.store.history import History
from cacheproxy.store.notes import Notes
from cacheproxy.tasks import in_bulk_thread
from cacheproxy.upstream.headers import Credentials
from cacheproxy.upstream.origins import Origin, Route
from cacheproxy.upstream.remote import Remote
from cacheproxy.warm.files import Files
from cacheproxy.warm.lfs import LfsWarm, find_pointers
from cacheproxy.warm.targets import WarmedPath
from cacheproxy.warm.wanted import Cones, Wanted, choose_tips

# A client that wants one blob of a batch of this size waits for all of it.
BATCH = 2000
# Past this many batches, they grow. No client waits for a much larger one.
_MAX_BATCHES = 25


@dataclass
class Means:
    """What all jobs share."""

    cloning: Cloning
    replies: Replies
    spellings: Spellings
    listings: Listings
    metrics: Metrics
    cache_id: str
    give_way: Callable[[Origin], Awaitable[None]]
    wanted: Wanted
    lfs: Lfs
    # Each history's tips at its last warm.
    warmed: WeakKeyDictionary[History, list[bytes]] = field(default_factory=WeakKeyDictionary)


class Job:
    def __init__(self, means: Means, target: WarmedPath) -> None:
        self.target = target
        self.repository = Repository(target.url, "")  # until the origin has said more
        self.objects = self.size = 0
        self._means, self._cloning, self._store = means, means.cloning, means.cloning.store
        self._every_version = target.origin.settings.warm_history
        self._pointers: dict[str, int] = {}

    async def run(self) -> None:
        try:
            await self._run()
        except BaseException:
            if self._pointers:  # the next warm must find them again, though no file has changed
                self._means.wanted.note_loss(self.repository)
            raise

    async def _run(self) -> None:
        await self._means.give_way(self.target.origin)
        route, prefixes = await self._route(), (refs.HEAD, refs.BRANCHES, refs.TAGS)
        request = refs.request(self.repository.object_format, *prefixes, peel=True)
        listed = await self._means.listings.refs(route.remote, request)
        every, tips = await in_bulk_thread(choose_tips, listed, self.target.rules)
        if not every:
            return
        self._means.listings.tips.learn(self.repository.url, listed)
        await self._cloning.downloads.wait_for_intake(self.repository)
        repacks = self._cloning.repacks
        with ExitStack() as stack:
            async with self._cloning.walker(self.repository) as walker:
                history = walker.history
                has_walked = self._means.wanted.has_walked(history)
                brings_all = self._every_version and () in tips and not has_walked
                # It is to end with a rebuild, so one in its middle would be done for nothing.
                if holds_back := not history.base or (brings_all and not history.base.blobs):
                    stack.enter_context(repacks.held_back(self.repository))
                unseen = await self._fill(walker, route, every, tips)
            if holds_back:  # one that has begun all the same may take in every blob
                await repacks.wait_for_the_running(self.repository)
        base = history.base
        if not tips:
            branches = ", ".join(dict.fromkeys(rule.branch for rule in self.target.rules))
            raise NotKept(Uncached.NO_HISTORY, f"no branch matches {branches}")
        lacks_blobs = brings_all and self.objects > 0 and not (base and base.blobs)
        if lacks_blobs or not base:  # one that is a few pushes old costs only a longer top-up
            await repacks.hurry(self.repository, skip_rest=lacks_blobs)
        if self.objects:
            await self._means.replies.prebuild(route, self.repository, listed)
        give_way = partial(self._means.give_way, self.target.origin)
        await LfsWarm(self._means.lfs, self._store, route, give_way, self._count).run(
            self._pointers
        )
        if unseen:
            raise NotKept(Uncached.NO_HISTORY, f"no directory {os.fsdecode(min(unseen))} is there")

    async def _route(self) -> Route:
        origin = self.target.origin
        credentials = await in_bulk_thread(warm_credentials, origin.settings)

        async def ask(remote: Remote) -> Grant:
            found = await remote.discover()
            origin.admit(found.path)
            repository = Repository(found.url, found.server.object_format)
            return Grant(found.path, repository, found.server)

        caller = Remote(origin.host, self.target.path, credentials)
        grant = await self._means.spellings.resolve(caller, await ask(caller), ask)
        self.repository = grant.repository
        remote = Remote(origin.host, grant.path, credentials, grant.advertisement)
        parents = [each for each in origin.parents if each.role == "parent" or not credentials]
        return Route(replace(origin, parents=parents), remote, (self._means.cache_id,))

    async def _fill(
        self, walker: Walker, route: Route, every: list[bytes], chosen: dict[Cones, list[bytes]]
    ) -> set[bytes]:
        """Returns the directories that none of their tips has."""
        puller, history = self._cloning.puller(walker, route), walker.history
        try:
            whole = await self._pull(walker, puller, every, chosen)
        finally:
            self._count(puller.objects, puller.size)
        every_version, unseen = self._every_version and whole, set[bytes]()
        for cones, tips in chosen.items():
            async with self._means.wanted.at_tips(walker, cones, tips) as files:
                blobs = await self._fetch(route, files)
                if self.target.origin.settings.warm_lfs:
                    self._pointers |= await find_pointers(self._store, self.repository, blobs)
            unseen |= files.unseen
            if every_version:
                async with self._means.wanted.in_every_version(walker, cones, tips) as files:
                    await self._fetch(route, files)
        self._means.warmed[history] = tips = chosen.get((), [])

        def noted(notes: Notes) -> Notes:
            for tip in tips:
                notes = noting.with_files(notes, [tip], 1, [] if every_version else [tip])
            return notes

        await puller.edit_notes(noted)
        return unseen

    async def _pull(
        self, walker: Walker, puller: Puller, every: list[bytes], chosen: dict[Cones, list[bytes]]
    ) -> bool:
        """A clone wants every branch and tag. False if only the tips' own trees can be kept."""
        cloning, repository, notes = self._cloning, self.repository, await walker.notes()
        # Where older versions of the files are stored, the new ones come as deltas. Not for some
        # directories alone, since such a pull brings the others too.
        tips = chosen.get((), [])
        depth = 0 if self._every_version else 1
        # Of a tip that is here, the few files that may be missing follow by id.
        present = await walker.types(tips) if depth else {}
        new = [tip for tip in tips if tip not in present]
        moved = set(self._means.warmed.get(walker.history, ())).difference(tips) if depth else ()
        if new and (notes.with_files or (depth and notes.shallow_files)):
            async with cloning.downloads.in_background(
                repository, shallow=bool(depth)
            ) as puller.download:
                with suppress(MissingBases):
                    await puller.with_files(new, depth, moved=list(moved))
        if not cloning.declined(repository, WHOLE_HISTORY):
            try:
                async with cloning.downloads.in_background(
                    repository, shallow=False
                ) as puller.download:
                    await puller.whole(every, BLOBLESS)
                if puller.objects:
                    cloning.served(repository, BLOBLESS)
                return True
            except NotKept as why:
                if not why.lasting:
                    raise
                self._store.note_not_kept(repository, why)
                cloning.decline(repository, WHOLE_HISTORY, why)
        async with cloning.downloads.in_background(repository, shallow=True) as puller.download:
            held = (await walker.notes()).shallow
            if wants := [tip for tips in chosen.values() for tip in tips if tip not in held]:
                request = Request("fetch", wants=wants, arguments=[b"deepen 1"])
                await puller.shallow(request, replace(BLOBLESS, depth=1))
        return False

    async def _fetch(self, route: Route, files: Files) -> IdArray:
        """Returns all their blobs."""
        if not len(blobs := await in_bulk_thread(files.blobs)):
            return blobs
        size, repository = blobs.itemsize, self.repository
        wanted = await in_bulk_thread(lambda: Ids.unpack(bytearray(blobs.tobytes()), size))
        absent = await self._store.missing(repository, wanted)
        missing = await in_bulk_thread(lambda: blobs[Ids.of(absent, size).holds(blobs)])
        step = max(BATCH, min(len(missing) // _MAX_BATCHES, batch_of_few(route.remote)))
        for start in range(0, len(missing), step):
            if self.size > self._store.room.max_segment:  # it would begin to evict itself
                raise Oversized
            await self._means.give_way(self.target.origin)
            batch = to_list(missing[start : start + step])
            fetched = await self._cloning.fills.fetch(route, repository, batch)
            self._count(fetched.misses, fetched.sizes["upstream"])
        return blobs

    def _count(self, objects: int, size: int) -> None:
        self.objects += objects
        self.size += size
        self._means.metrics.warm_objects.inc(objects)
        self._means.metrics.warm_bytes.inc(size)


def warm_credentials(settings: OriginSettings) -> Credentials:
    """The file is read each time, since some hosts' tokens last only an hour."""
    file = settings.warm_token_file
    if not (token := read_secret(file, "warm_token_file") if file else settings.warm_token):
        return Credentials()
    return Credentials.basic(settings.warm_user or "x-access-token", token)
