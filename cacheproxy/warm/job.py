"""One warm of one repository: refs, then commits and trees, then the blobs that are missing.

Invariant: the token's access is never recorded. No verdict is made, and no client sees the listing.
"""

import base64
from collections.abc import Awaitable, Callable
from contextlib import suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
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
from cacheproxy.git.lines import revision_lines
from cacheproxy.git.runner import Priority
from cacheproxy.metrics import Metrics
from cacheproxy.protocol import refs
from cacheproxy.protocol.refs import Ref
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
from cacheproxy.warm.files import CHANGES, TREE, Files
from cacheproxy.warm.targets import WarmedPath

# A client that wants one blob of a batch waits for all of it.
_BATCH = 2000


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
    # Each history's tips at its last warm, and those whose files were fetched in every version.
    warmed: WeakKeyDictionary[History, list[bytes]] = field(default_factory=WeakKeyDictionary)
    walked: WeakKeyDictionary[History, list[bytes]] = field(default_factory=WeakKeyDictionary)


class Job:
    def __init__(self, means: Means, target: WarmedPath) -> None:
        self.target = target
        self.repository = Repository(target.url, "")  # until the origin has said more
        self.objects = self.size = 0
        self._means, self._cloning, self._store = means, means.cloning, means.cloning.store
        self._every_version = target.origin.settings.warm_history

    async def run(self) -> None:
        await self._means.give_way(self.target.origin)
        route, prefixes = await self._route(), (refs.HEAD, refs.BRANCHES, refs.TAGS)
        request = refs.request(self.repository.object_format, *prefixes, peel=True)
        listed = await self._means.listings.refs(route.remote, request)
        every, tips = await in_bulk_thread(_choose, listed, self.target.branches)
        if not every:
            return
        self._means.listings.tips.learn(self.repository.url, listed)
        await self._cloning.downloads.wait_for_intake(self.repository)
        async with self._cloning.walker(self.repository) as walker:
            is_first = self._every_version and walker.history not in self._means.walked
            await self._fill(walker, route, every, tips)
            base = walker.history.base
        if not tips:
            raise NotKept(
                Uncached.NO_HISTORY, f"no branch matches {', '.join(self.target.branches)}"
            )
        lacks_blobs = is_first and self.objects > 0 and not (base and base.blobs)
        if lacks_blobs or not base:  # one that is a few pushes old costs only a longer top-up
            await self._cloning.repacks.hurry(self.repository, skip_rest=lacks_blobs)
        if self.objects:
            await self._means.replies.prebuild(route, self.repository, listed)

    async def _route(self) -> Route:
        origin = self.target.origin
        credentials = await in_bulk_thread(_credentials, origin.settings)

        async def ask(remote: Remote) -> Grant:
            found = await remote.discover()
            origin.admit(found.path)
            repository = Repository(f"{origin.host.url}/{found.path}", found.server.object_format)
            return Grant(found.path, repository, found.server)

        caller = Remote(origin.host, self.target.path, credentials)
        grant = await self._means.spellings.resolve(caller, await ask(caller), ask)
        self.repository = grant.repository
        remote = Remote(origin.host, grant.path, credentials, grant.advertisement)
        parents = [each for each in origin.parents if each.role == "parent" or not credentials]
        return Route(replace(origin, parents=parents), remote, (self._means.cache_id,))

    async def _fill(
        self, walker: Walker, route: Route, every: list[bytes], tips: list[bytes]
    ) -> None:
        puller, git = self._cloning.puller(walker, route), walker.git.at(Priority.BACKGROUND)
        try:
            whole = await self._pull(walker, puller, every, tips)
        finally:
            self._count(puller.objects, puller.size)
        files = Files()
        for tip in tips:
            await in_bulk_thread(files.add_tree, await git.run(*TREE, tip.hex()))
        await self._fetch(route, files)
        self._means.warmed[walker.history] = tips
        if every_version := self._every_version and whole and bool(tips):
            await self._fetch(route, await self._versions(walker, tips))
            self._means.walked[walker.history] = tips

        def noted(notes: Notes) -> Notes:
            for tip in tips:
                notes = noting.with_files(notes, [tip], 1, [] if every_version else [tip])
            return notes

        await puller.edit_notes(noted)

    async def _pull(
        self, walker: Walker, puller: Puller, every: list[bytes], tips: list[bytes]
    ) -> bool:
        """A clone wants every branch and tag. False if only the tips' own trees can be kept."""
        cloning, repository, notes = self._cloning, self.repository, await walker.notes()
        # Where older versions of the files are stored, the new ones come as deltas.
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
            if wants := [tip for tip in tips if tip not in held]:
                request = Request("fetch", wants=wants, arguments=[b"deepen 1"])
                await puller.shallow(request, replace(BLOBLESS, depth=1))
        return False

    async def _versions(self, walker: Walker, tips: list[bytes]) -> Files:
        """Only of new commits: fetching old versions again would fight their eviction."""
        revisions = revision_lines(tips, self._means.walked.get(walker.history, []))
        git, files = walker.git.at(Priority.BACKGROUND), Files()
        if commits := await git.run("rev-list", "--stdin", stdin=revisions):
            await in_bulk_thread(files.add_changes, await git.run(*CHANGES, stdin=commits))
        return files

    async def _fetch(self, route: Route, files: Files) -> None:
        blobs = await in_bulk_thread(files.blobs)
        found = set(await self._store.find(self.repository, blobs))
        missing = await in_bulk_thread(lambda: [oid for oid in blobs if oid not in found])
        for start in range(0, len(missing), _BATCH):
            if self.size > self._store.room.max_segment:  # it would begin to evict itself
                raise Oversized
            await self._means.give_way(self.target.origin)
            batch = missing[start : start + _BATCH]
            fetched = await self._cloning.fills.fetch(route, self.repository, batch)
            self._count(len(fetched.own), fetched.sizes["upstream"])

    def _count(self, objects: int, size: int) -> None:
        self.objects += objects
        self.size += size
        self._means.metrics.warm_objects.inc(objects)
        self._means.metrics.warm_bytes.inc(size)


def _credentials(settings: OriginSettings) -> Credentials:
    """The file is read each time, since some hosts' tokens last only an hour."""
    file = settings.warm_token_file
    if not (token := read_secret(file, "warm_token_file") if file else settings.warm_token):
        return Credentials()
    login = f"{settings.warm_user or 'x-access-token'}:{token}"
    return Credentials([("authorization", f"Basic {base64.b64encode(login.encode()).decode()}")])


def _choose(listed: list[Ref], branches: list[str]) -> tuple[list[bytes], list[bytes]]:
    """The ids of all refs, and of the branches that match."""
    every, tips = dict[bytes, str](), dict[bytes, str]()
    for name, oid, _ in listed:
        ref = every[oid] = name.decode(errors="replace")
        if ref == "HEAD":
            chosen = ref in branches
        else:
            chosen = any(fnmatchcase(ref, f"refs/heads/{each}") for each in branches)
        if chosen:
            tips[oid] = ref
    return list(every), list(tips)
