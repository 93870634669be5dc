"""Builds the parts that cache LFS objects."""

from dataclasses import dataclass

from cacheproxy.config import Settings
from cacheproxy.lfs.access import Access
from cacheproxy.lfs.batches import Batches
from cacheproxy.lfs.downloads import Downloads
from cacheproxy.lfs.sources import Sources
from cacheproxy.lfs.tickets import Tickets
from cacheproxy.metrics import Metrics
from cacheproxy.store.lfs import LfsObjects
from cacheproxy.store.store import Store
from cacheproxy.tasks import Tasks
from cacheproxy.upstream.storage import Storage


@dataclass(frozen=True)
class Lfs:
    access: Access
    tickets: Tickets
    batches: Batches
    downloads: Downloads
    stored: LfsObjects


def start_lfs(
    settings: Settings,
    metrics: Metrics,
    store: Store,
    storage: Storage,
    tasks: Tasks,
    background: Tasks,
) -> Lfs:
    access, tickets = Access(settings, store.lfs, metrics, background), Tickets()
    sources = Sources(access, storage, store.lfs, background)
    batches = Batches(settings, metrics, access, tickets, sources, store.lfs)
    background.spawn(tickets.sweep())
    return Lfs(access, tickets, batches, Downloads(settings, store, sources, tasks), store.lfs)
