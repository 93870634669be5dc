"""One warm of one repository: refs, then commits and trees, then the blobs that are missing.

Invariant: the token's access is never recorded. No verdict is made, and no client sees the listing.
"""

import base64
from collections.abc import Awaitable, Callable
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from weakref import WeakKeyDictionary

from cacheproxy.clone.histories import WHOLE_HISTORY, Histories
from cacheproxy.clone.pull import Puller, read_held
from cacheproxy.clone.scope import BLOBLESS
from cacheproxy.clone.selection import Walker, revision_lines
from cacheproxy.config import OriginSettings, read_secret
from cacheproxy.errors import IsHistory, NotKept, Oversized, Uncached
from cacheproxy.fetch.fills import Fills, stop_following
from cacheproxy.metrics import Metrics
from cacheproxy.protocol import refs
from cacheproxy.protocol.refs import Ref
from cacheproxy.protocol.request import Request
from cacheproxy.refs.listings import Listings
from cacheproxy.store.bare import History
from cacheproxy.store.entry import Repository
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

    histories: Histories
    fills: Fills
    listings: Listings
    metrics: Metrics
    cache_id: str
    give_way: Callable[[Origin], Awaitable[None]]
    # Tips whose files have been fetched in every version.
    walked: WeakKeyDictionary[History, list[bytes]] = field(default_factory=WeakKeyDictionary)


class Job:
    def __init__(self, means: Means, target: WarmedPath) -> None:
        self.target = target
        self.repository = Repository(target.url, "")  # until the origin has said more
        self.objects = self.size = 0
        self._means, self._histories, self._store = means, means.histories, means.histories.store

    async def run(self) -> None:
        await self._means.give_way(self.target.origin)
        route = await self._route()
        request = refs.request(self.repository.object_format, refs.HEAD, refs.BRANCHES, refs.TAGS)
        listed = await self._means.listings.refs(route.remote, request)
        every, tips = await in_bulk_thread(_choose, listed, self.target.branches)
        if not every:
            return
        await self._histories.turns.intake_done(self.repository)
        async with self._histories.open(self.repository) as walker:
            whole = await self._pull(walker, route, every, tips)
            files = Files()
            for tip in tips:
                tree = await walker.git(*TREE, tip.hex(), lane="background")
                await in_bulk_thread(files.add_tree, tree)
            await self._fetch(route, files)
            if self.target.origin.settings.warm_history and whole and tips:
                await self._fetch(route, await self._versions(walker, tips))
                self._means.walked[walker.history] = tips
        if not tips:
            raise NotKept(
                Uncached.NO_HISTORY, f"no branch matches {', '.join(self.target.branches)}"
            )

    async def _route(self) -> Route:
        origin = self.target.origin
        credentials = await in_bulk_thread(_credentials, origin.settings)
        remote = await Remote(origin.host, self.target.path, credentials).discover()
        origin.admit(remote.path)
        self.repository = Repository(
            f"{origin.host.url}/{remote.path}", remote.server.object_format
        )
        if credentials:
            origin = replace(origin, parents=[p for p in origin.parents if p.role == "parent"])
        return Route(origin, remote, (self._means.cache_id,))

    async def _pull(
        self, walker: Walker, route: Route, every: list[bytes], tips: list[bytes]
    ) -> bool:
        """A clone wants every branch and tag. False if only the tips' own trees can be kept."""
        histories, puller = self._histories, Puller(self._store, walker, route, None)
        try:
            if not histories.declined(self.repository, WHOLE_HISTORY):
                try:
                    async with histories.turn(self.repository, shallow=False) as puller.turn:
                        held = await read_held(walker.history, BLOBLESS)
                        await puller.whole(every, BLOBLESS, held)
                    if puller.objects:
                        histories.grown(walker, BLOBLESS)
                    return True
                except NotKept as why:
                    if not why.lasting:
                        raise
                    self._store.note_not_kept(self.repository, why)
                    histories.decline(self.repository, WHOLE_HISTORY, why)
            scope = replace(BLOBLESS, cut=True)
            async with histories.turn(self.repository, shallow=True) as puller.turn:
                held = await read_held(walker.history, scope)
                if wants := [tip for tip in tips if tip not in held.shallow]:
                    request = Request("fetch", wants=wants, arguments=[b"deepen 1"])
                    await puller.shallow(request, scope, held)
                    histories.grown(walker, scope)
            return False
        finally:
            self._count(puller.objects, puller.size)

    async def _versions(self, walker: Walker, tips: list[bytes]) -> Files:
        """Only of new commits: fetching old versions again would fight their eviction."""
        done = self._means.walked.get(walker.history, [])
        revisions = revision_lines(tips, done)
        files = Files()
        if commits := await walker.git("rev-list", "--stdin", stdin=revisions, lane="background"):
            changes = await walker.git(*CHANGES, stdin=commits, lane="background")
            await in_bulk_thread(files.add_changes, changes)
        return files

    async def _fetch(self, route: Route, files: Files) -> None:
        missing = await self._missing(await in_bulk_thread(files.blobs))
        for start in range(0, len(missing), _BATCH):
            if self.size > self._store.max_segment:  # it would begin to evict itself
                raise Oversized
            await self._means.give_way(self.target.origin)
            await self._fill(route, missing[start : start + _BATCH])

    async def _fill(self, route: Route, blobs: list[bytes]) -> None:
        fills = self._means.fills
        # A client's fill may fail for reasons of its own, so the second round joins none.
        for alone in (False, True):
            with fills.watching(self.repository) as landed:
                blobs = [oid for oid in await self._missing(blobs) if oid not in landed]
            with fills.sharing(route, self.repository, blobs, alone=alone) as shares:
                stop_following(shares)  # nobody is to be sent the pack
                for share in shares:
                    fill = share.fill
                    await fill.settled.wait()
                    if share.own and not fill.stored:
                        raise fill.error or fill.not_kept or IsHistory()
                    if share.own:
                        self._count(len(fill.wants), fill.size)
            if all(share.fill.stored for share in shares):
                return

    async def _missing(self, blobs: list[bytes]) -> list[bytes]:
        with self._store.reader(self.repository) as reader:

            def look_up() -> list[bytes]:
                found = reader.find(blobs)
                return [oid for oid in blobs if oid not in found]

            return await in_bulk_thread(look_up)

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
