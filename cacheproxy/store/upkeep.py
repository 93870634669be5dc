"""Background work on the store: mending it, saving access times, and merging tiny segments."""

import asyncio
from contextlib import suppress

from cacheproxy.errors import CacheproxyError
from cacheproxy.store.entry import Repository
from cacheproxy.store.render import render_pack
from cacheproxy.store.scan import scan
from cacheproxy.store.store import Store

_INTERVAL = 10.0
# One-object fetches leave a file each, mostly block padding.
TINY = 16 * 1024
MERGE_AT = 64


async def keep_up(store: Store) -> None:
    while True:
        await asyncio.sleep(_INTERVAL)
        with suppress(CacheproxyError):  # the store has logged it
            await store.disk.run(store.mend)
            await store.disk.run(store.record_uses)
            while store.catalogue.grown:
                repository = store.catalogue.grown.pop()
                while await store.disk.run(compact, store, repository):
                    pass


def compact(store: Store, repository: Repository) -> bool:
    """Merges tiny segments that were last used at about the same time. For the writer's thread."""
    store.record_uses()
    rows = store.catalogue.index.segments_of(repository, TINY, MERGE_AT)
    if len(rows) < MERGE_AT or store.size + sum(r.size for r in rows) > store.max_size * 1.05:
        return False
    merged, index = store.directory.scratch(".pack"), store.directory.scratch(".idx")
    object_format = repository.object_format
    try:
        with store.reader(repository) as reader, open(merged, "wb") as file:
            reader.counts_as_use = False
            oids = {oid for row in rows for oid in store.catalogue.index.oids_in(row.id)}
            file.writelines(render_pack(reader, list(oids)))
        if not store.git.succeeds(store.git.index_pack(merged, index, object_format)):
            return False
        store.catalogue.adopt(repository, merged, scan(merged, index, object_format), rows[-1].used)
    finally:
        merged.unlink(missing_ok=True)
        index.unlink(missing_ok=True)
    idle = [row.id for row in rows if store.pins.retire(row.id)]
    store.catalogue.remove(idle)
    return len(idle) == len(rows)
