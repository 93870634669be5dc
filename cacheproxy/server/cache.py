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

import aiohttp

from cacheproxy import log
from cacheproxy.access.verdicts import Verdicts
from cacheproxy.ahead.read_ahead import ReadAhead
from cacheproxy.clone.cloning import Cloning
from cacheproxy.clone.kept import KeptReplies
from cacheproxy.clone.replies import Replies
from cacheproxy.config import Settings
from cacheproxy.config.changes import adopt
from cacheproxy.errors import UsageError
from cacheproxy.fetch.fills import Fills
from cacheproxy.lfs.service import Lfs, start_lfs
from cacheproxy.metrics import Metrics
from cacheproxy.refs.listings import Listings
from cacheproxy.refs.spellings import Spellings
from cacheproxy.repack.checks import Checks
from cacheproxy.repack.schedule import Repacks
from cacheproxy.server.garbage import collect_in_lulls
from cacheproxy.server.load import Load
from cacheproxy.server.status import Timeline
from cacheproxy.server.upload_pack import Services
from cacheproxy.store.entry import Repository
from cacheproxy.store.store import Store
from cacheproxy.store.upkeep import keep_up
from cacheproxy.tasks import Tasks
from cacheproxy.upstream.host import Host
from cacheproxy.upstream.origins import Origins
from cacheproxy.upstream.session import Authorities, open_session, tls_context
from cacheproxy.upstream.storage import PublicResolver, Storage
from cacheproxy.warm.warmer import Warmer


@dataclass(frozen=True)
class Cache:
    settings: Settings
    metrics: Metrics
    store: Store
    services: Services
    lfs: Lfs
    warmer: Warmer
    timeline: Timeline
    load: Load
    authorities: Authorities
    storage: Storage
    tasks: Tasks  # given time to finish at shutdown
    background: Tasks

    def reconfigure(self, new: Settings) -> None:
        """In one step of the event loop, so that no request starts under half of them."""
        if new == self.settings:  # as after a renewal, which should not set the warms off
            return self.storage.forget_failures()
        before = [each.origin for each in self.settings.all_origins]
        adopt(self.settings, new)
        log.configure(new.log_level, new.log_format)
        self.services.origins.reconfigure()
        if [each.origin for each in new.all_origins] != before:
            self.background.spawn(self.services.origins.warn_of_repositories())
        self.storage.forget_failures()
        self.warmer.reconfigure()

    async def purge(self, matches: Callable[[Repository], bool]) -> int:
        """Returns the bytes removed. It is finished even if its caller leaves."""
        return await asyncio.shield(self.tasks.spawn(self._purge(matches)))

    async def _purge(self, matches: Callable[[Repository], bool]) -> int:
        """What is being fetched or repacked now must not be stored afterwards."""
        services = self.services
        services.listings.forget(matches)
        services.spellings.forget(matches)
        await self.warmer.cancel(matches)
        services.replies.cancel(matches)
        await services.cloning.fills.cancel(matches)
        await services.cloning.repacks.cancel(matches)
        return await self.store.purge(matches)


@asynccontextmanager
async def open_cache(settings: Settings) -> AsyncIterator[Cache]:
    async with AsyncExitStack() as stack:
        metrics, load = Metrics(), Load(settings)
        authorities = Authorities(tls_context(settings))
        resolver = PublicResolver(aiohttp.DefaultResolver())
        session = await stack.enter_async_context(open_session(settings))
        public = await stack.enter_async_context(open_session(settings, resolver))
        store = _open_store(settings, metrics, stack)
        stack.push_async_callback(asyncio.to_thread, store.close)
        tasks, background = Tasks(), Tasks()
        stack.push_async_callback(tasks.close)
        stack.push_async_callback(background.close)
        origins = Origins(
            settings,
            lambda url, role: Host(url, role, session, authorities, settings, metrics, background),
        )
        storage = Storage(settings, session, public, resolver, authorities)
        lfs = start_lfs(settings, metrics, store, storage, tasks, background)
        services = _start_services(settings, metrics, store, origins, tasks, background)
        metrics.lfs_downloads.set_function(lambda: len(lfs.downloads))
        warmer = Warmer(
            origins,
            services.cloning,
            services.replies,
            services.spellings,
            lfs,
            metrics,
            background,
        )
        timeline = Timeline(metrics)
        background.spawn(keep_up(store))
        background.spawn(timeline.run())
        background.spawn(origins.warn_of_repositories())
        background.spawn(collect_in_lulls(lambda: services.cloning.fills.are_large))
        metrics.connections.set_function(lambda: load.limits.connections)
        warmer.start(load)
        yield Cache(
            settings,
            metrics,
            store,
            services,
            lfs,
            warmer,
            timeline,
            load,
            authorities,
            storage,
            tasks,
            background,
        )


def _start_services(
    settings: Settings,
    metrics: Metrics,
    store: Store,
    origins: Origins,
    tasks: Tasks,
    background: Tasks,
) -> Services:
    listings, checks = Listings(settings, store, background), Checks(store, background)
    repacks = Repacks(store, checks, listings.tips.head, metrics, background)
    fills = Fills(store, settings, tasks)
    cloning = Cloning(settings, store, fills, repacks, checks, listings.tips.head)
    kept = KeptReplies(store, background, checks.suspect)
    replies, read_ahead = (
        Replies(cloning, kept, tasks),
        ReadAhead(cloning, listings, metrics, background),
    )
    background.spawn(repacks.run())
    background.spawn(kept.trim())
    metrics.builds.set_function(
        lambda: (
            replies.building
            + fills.being_stored
            + read_ahead.pending
            + repacks.running
            + checks.running
        )
    )
    verdicts, spellings = Verdicts(settings, metrics, background), Spellings(store, background)
    return Services(origins, verdicts, spellings, listings, cloning, replies, read_ahead)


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
