"""Builds the parts of a running cache, and takes them down in order."""

import asyncio
import errno
import math
import sqlite3
import tempfile
from collections.abc import AsyncIterator, Callable
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass, replace
from pathlib import Path

from cacheproxy.access.verdicts import Verdicts
from cacheproxy.ahead.read_ahead import ReadAhead
from cacheproxy.clone.histories import Histories
from cacheproxy.clone.replies import Replies
from cacheproxy.config import Settings
from cacheproxy.errors import UsageError
from cacheproxy.fetch.fills import Fills
from cacheproxy.metrics import Metrics
from cacheproxy.refs.listings import Listings
from cacheproxy.server.garbage import collect_in_lulls
from cacheproxy.server.limits import Limits
from cacheproxy.server.status import Timeline
from cacheproxy.server.usage import Usage
from cacheproxy.store.children import Children
from cacheproxy.store.entry import Repository
from cacheproxy.store.store import Store
from cacheproxy.store.upkeep import keep_up
from cacheproxy.tasks import Tasks
from cacheproxy.upstream.headers import CredentialReader
from cacheproxy.upstream.host import Host
from cacheproxy.upstream.origins import Origins
from cacheproxy.upstream.session import open_session
from cacheproxy.warm.warmer import Warmer


@dataclass
class Cache:
    settings: Settings
    metrics: Metrics
    store: Store
    origins: Origins
    credentials: CredentialReader
    verdicts: Verdicts
    fills: Fills
    histories: Histories
    replies: Replies
    listings: Listings
    read_ahead: ReadAhead
    warmer: Warmer
    timeline: Timeline
    usage: Usage
    limits: Limits
    tasks: Tasks  # given time to finish at shutdown
    requests: int = 0
    draining: bool = False

    def served(self) -> dict[str, int]:
        return {url: counts["served_bytes"] for url, counts in self.usage.by_url.items()}

    async def purge(self, matches: Callable[[Repository], bool]) -> int:
        """Returns the bytes removed. What is being fetched now must not land afterwards."""
        self.listings.forget(matches)
        await self.warmer.cancel(matches)
        self.replies.cancel(matches)
        await self.fills.cancel(matches)
        return await self.store.purge(matches)


@asynccontextmanager
async def open_cache(settings: Settings) -> AsyncIterator[Cache]:
    async with AsyncExitStack() as stack:
        metrics = Metrics()
        session = await stack.enter_async_context(open_session(settings))
        store = _open_store(settings, metrics, stack)
        stack.push_async_callback(asyncio.to_thread, store.close)
        tasks, background = Tasks(), Tasks()
        stack.push_async_callback(tasks.close)
        stack.push_async_callback(background.close)
        background.spawn(keep_up(store))
        timeline = Timeline(metrics)
        background.spawn(timeline.run())
        fills = Fills(store, tasks)
        histories = Histories(store, Children(store.git, settings, metrics), background)
        listings = Listings(settings, store, background)
        replies = Replies(histories, fills, listings.tips, tasks)
        read_ahead = ReadAhead(histories, listings, metrics, background)
        background.spawn(replies.expire())
        metrics.builds.set_function(
            lambda: len(replies.building) + histories.pending + read_ahead.indexer.busy
        )
        origins = Origins(
            settings, lambda url, role: Host(url, role, session, settings, metrics, background)
        )
        cache = Cache(
            settings,
            metrics,
            store,
            origins,
            CredentialReader(settings.credential_header),
            Verdicts(settings, metrics, background),
            fills,
            histories,
            replies,
            listings,
            read_ahead,
            Warmer(origins, histories, fills, metrics, background),
            timeline,
            Usage(),
            Limits(settings),
            tasks,
        )
        metrics.connections.set_function(lambda: cache.limits.connections)
        background.spawn(collect_in_lulls(lambda: fills.are_large))
        cache.warmer.start(cache)
        yield cache


def _open_store(settings: Settings, metrics: Metrics, stack: AsyncExitStack) -> Store:
    """On a full or read-only disk, an empty stand-in that keeps nothing: builds must go on."""
    try:
        return Store(settings, metrics)
    except (OSError, sqlite3.Error) as error:
        why = getattr(error, "strerror", None) or error
        unwritable = getattr(error, "errno", None) in (errno.ENOSPC, errno.EDQUOT, errno.EROFS)
        for place in (
            (None, "/dev/shm") if unwritable or isinstance(error, sqlite3.OperationalError) else ()
        ):
            with suppress(OSError, sqlite3.Error):
                scratch = stack.enter_context(tempfile.TemporaryDirectory(dir=place))
                store = Store(replace(settings, cache_dir=Path(scratch)), metrics)
                store.disk.disk_fault(
                    f"{settings.cache_dir}: {why}; nothing is kept until a restart"
                )
                store.disk.refusing_until = math.inf
                return store
        raise UsageError(f"cache_dir: cannot use {settings.cache_dir}: {why}") from error
