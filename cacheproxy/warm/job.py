"""One warm of one repository: refs, then commits and trees, then the blobs that are missing.

Invariant: the token's access is never recorded. No verdict is made, and no client sees the listing.
"""

import base64
import os
import time
from collections.abc import Awaitable, Callable, Sequence
from contextlib import aclosing, suppress
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from typing import NamedTuple
from weakref import WeakKeyDictionary

from cacheproxy.access.verdicts import Grant
from cacheproxy.clone import noting
from cacheproxy.clone.cloning import WHOLE_HISTORY, Cloning
from cacheproxy.clone.pull import Puller
from cacheproxy.clone.replies import Replies
from cacheproxy.clone.scope import BLOBLESS
from cacheproxy.clone.walker import Walker
from cacheproxy.config import OriginSettings, read_secret
from cacheproxy.config.values import WarmRule
from cacheproxy.errors import MissingBases, NotKept, Oversized, Uncached
from cacheproxy.fetch.misses import batch_of_few
from cacheproxy.git.lines import revision_lines
from cacheproxy.git.runner import Input, Priority
from cacheproxy.metrics import Metrics
from cacheproxy.protocol import refs
from cacheproxy.protocol.ids import Ids, are_many, to_list
from cacheproxy.protocol.refs import Ref
from cacheproxy.protocol.request import Request
from cacheproxy.refs.listings import Listings
from cacheproxy.refs.spellings import Spellings
from cacheproxy.store.entry import Repository
from cacheproxy.store.history import History
from cacheproxy.store.listing import Listing
from cacheproxy.store.notes import Notes
from cacheproxy.tasks import in_bulk_thread
from cacheproxy.upstream.headers import Credentials
from cacheproxy.upstream.origins import Origin, Route
from cacheproxy.upstream.remote import Remote
from cacheproxy.warm.files import CHANGES, TREE, Files
from cacheproxy.warm.targets import WarmedPath

# A client that wants one blob of a batch of this size waits for all of it.
BATCH = 2000
# Past this many batches, they grow. No client waits for a much larger one.
_MAX_BATCHES = 25
# In a tree of many files, a warm looks only at what has changed. It still looks at all after this
# many seconds, which counts as a use of them.
_LOOK_AGAIN = 3600.0

Cones = tuple[bytes, ...]  # the directories of a sparse checkout, or none for all files


class _Looked(NamedTuple):
    at_all: float  # when
    tips: list[bytes]  # whose files were all stored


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
    walked: WeakKeyDictionary[History, dict[Cones, list[bytes]]] = field(
        default_factory=WeakKeyDictionary
    )
    looked: WeakKeyDictionary[History, dict[Cones, _Looked]] = field(
        default_factory=WeakKeyDictionary
    )

    def note_loss(self, repository: Repository) -> None:
        """From any thread, when some of its blobs have been evicted or dropped."""
        if history := self.cloning.store.histories.get(repository):
            self.looked.pop(history, None)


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
        every, tips = await in_bulk_thread(_choose, listed, self.target.rules)
        if not every:
            return
        self._means.listings.tips.learn(self.repository.url, listed)
        await self._cloning.downloads.wait_for_intake(self.repository)
        async with self._cloning.walker(self.repository) as walker:
            is_first = self._every_version and walker.history not in self._means.walked
            unseen = await self._fill(walker, route, every, tips)
            base = walker.history.base
        if not tips:
            branches = ", ".join(dict.fromkeys(rule.branch for rule in self.target.rules))
            raise NotKept(Uncached.NO_HISTORY, f"no branch matches {branches}")
        lacks_blobs = is_first and () in tips and self.objects > 0 and not (base and base.blobs)
        if lacks_blobs or not base:  # one that is a few pushes old costs only a longer top-up
            await self._cloning.repacks.hurry(self.repository, skip_rest=lacks_blobs)
        if self.objects:
            await self._means.replies.prebuild(route, self.repository, listed)
        if unseen:
            raise NotKept(Uncached.NO_HISTORY, f"no directory {os.fsdecode(min(unseen))} is there")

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
            unseen |= await self._fetch_tips(walker, route, cones, tips)
            if every_version:
                await self._fetch(route, await self._versions(walker, cones, tips))
                self._means.walked.setdefault(history, {})[cones] = tips
        self._means.warmed[history] = tips = chosen.get((), [])

        def noted(notes: Notes) -> Notes:
            for tip in tips:
                notes = noting.with_files(notes, [tip], 1, [] if every_version else [tip])
            return notes

        await puller.edit_notes(noted)
        return unseen

    async def _fetch_tips(
        self, walker: Walker, route: Route, cones: Cones, tips: list[bytes]
    ) -> set[bytes]:
        # Taken now, so that a loss meanwhile forgets what is recorded below.
        looked, now = self._means.looked.setdefault(walker.history, {}), time.monotonic()
        files, last = Files(cones), looked.pop(cones, None)
        if last and now - last.at_all < _LOOK_AGAIN:
            pairs = (f"{new.hex()} {last.tips[0].hex()}\n" for new in tips if new not in last.tips)
            await self._read(walker, CHANGES, files.add_changes, "".join(pairs).encode())
            await self._fetch(route, files)
            looked[cones] = last._replace(tips=tips)
            return set()
        for tip in tips:
            await self._read(walker, (*TREE, tip.hex()), files.add_tree)
        await self._fetch(route, files)
        if are_many(files.paths) and not files.unseen:
            looked[cones] = _Looked(now, tips)
        return files.unseen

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

    async def _versions(self, walker: Walker, cones: Cones, tips: list[bytes]) -> Files:
        """Only of new commits: fetching old versions again would fight their eviction."""
        revisions = revision_lines(tips, self._means.walked.get(walker.history, {}).get(cones, []))
        files, git = Files(cones), walker.git.at(Priority.BACKGROUND)
        commits = await Listing(walker.desk).add_all(
            git.stream("rev-list", "--stdin", stdin=revisions)
        )
        if commits.count:
            await self._read(walker, CHANGES, files.add_changes, commits.lines())
        return files

    async def _read(
        self,
        walker: Walker,
        command: Sequence[str],
        take: Callable[[bytes], None],
        stdin: Input = b"",
    ) -> None:
        git = walker.git.at(Priority.BACKGROUND).over(walker.history.objects, holds_them=False)
        output = git.stream(*command, stdin=stdin)
        async with aclosing(output) as pieces:
            async for piece in pieces:
                await in_bulk_thread(take, piece)

    async def _fetch(self, route: Route, files: Files) -> None:
        if not len(blobs := await in_bulk_thread(files.blobs)):
            return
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


def _choose(
    listed: list[Ref], rules: list[WarmRule]
) -> tuple[list[bytes], dict[Cones, list[bytes]]]:
    """The ids of all refs, and those of the branches that match by what is wanted of them."""
    directories: dict[bytes, set[str]] = {}
    for name, oid, _ in listed:
        ref = name.decode(errors="replace")
        directories.setdefault(oid, set()).update(
            rule.directory
            for rule in rules
            if (
                rule.branch == ref
                if ref == "HEAD"
                else fnmatchcase(ref, f"refs/heads/{rule.branch}")
            )
        )
    chosen: dict[Cones, list[bytes]] = {}
    for oid, wanted in directories.items():
        if wanted:
            cones = () if "" in wanted else tuple(map(os.fsencode, sorted(wanted)))
            chosen.setdefault(cones, []).append(oid)
    return list(directories), chosen
