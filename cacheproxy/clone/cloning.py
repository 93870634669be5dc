"""What the builds of all replies share, and warming and read-ahead with them."""

import math
from collections.abc import AsyncIterator, Callable, Hashable
from contextlib import ExitStack, asynccontextmanager

from cachetools import TTLCache

from cacheproxy.clone.downloads import Downloads
from cacheproxy.clone.pull import Puller
from cacheproxy.clone.pushes import Pushes
from cacheproxy.clone.scope import Scope
from cacheproxy.clone.walker import Walker
from cacheproxy.config import Settings
from cacheproxy.errors import NotKept
from cacheproxy.fetch.fills import Fills
from cacheproxy.git.runner import Priority
from cacheproxy.repack.checks import Checks
from cacheproxy.repack.schedule import Repacks
from cacheproxy.store.entry import Repository
from cacheproxy.store.store import Store
from cacheproxy.upstream.origins import Route

_DECLINE_FOR = 3600.0
_MAX_DECLINED = 4096
# Kinds of work that can be declined, besides those of clients' requests.
WHOLE_HISTORY, BLOBS_BY_ID = "whole history", "blobs by id"


class Cloning:
    def __init__(
        self,
        settings: Settings,
        store: Store,
        fills: Fills,
        repacks: Repacks,
        checks: Checks,
        head_of: Callable[[str], bytes | None],
    ) -> None:
        self.settings, self.store, self.fills = settings, store, fills
        self.repacks, self.checks, self.head_of = repacks, checks, head_of
        self.downloads, self.pushes = Downloads(), Pushes()
        self.on_partial_clone: Callable[[Repository], None] = lambda _: None
        self._declined: TTLCache[Hashable, NotKept] = TTLCache(_MAX_DECLINED, _DECLINE_FOR)

    @asynccontextmanager
    async def walker(self, repository: Repository) -> AsyncIterator[Walker]:
        """In an empty history if need be. It is safe from eviction meanwhile."""
        async with self.store.histories.open(repository) as history:
            with ExitStack() as stack:
                git = self.store.git(history, Priority.REPLY)
                yield Walker(git, history, self.store.desk(repository, stack))

    def puller(self, walker: Walker, route: Route) -> Puller:
        head = self.head_of(walker.history.repository.url)
        limit = self.settings.max_clone_objects or math.inf
        return Puller(self.store, walker, route, self.pushes, limit, head)

    def served(self, repository: Repository, scope: Scope) -> None:
        # Only a partial clone with its history goes on to walk it blob by blob.
        if scope.trees and not scope.unfiltered and not scope.cut:
            self.on_partial_clone(repository)

    def decline(self, repository: Repository, kind: Hashable, why: NotKept) -> None:
        """For a while this kind of work is not tried: it could evict half the cache in vain."""
        self._declined[repository, kind] = NotKept(why.uncached, str(why))

    def declined(self, repository: Repository, kind: Hashable) -> NotKept | None:
        return self._declined.get((repository, kind))
