"""A shallow clone of a wide repository: its snapshot, less what is gone, plus what is new."""

from collections import Counter
from contextlib import ExitStack
from dataclasses import replace

from cacheproxy.clone.base_files import BaseFiles, OpenBase, Part, stored_segment
from cacheproxy.clone.lister import Lister
from cacheproxy.clone.scope import Scope
from cacheproxy.clone.selection import Selection
from cacheproxy.clone.walker import Walker
from cacheproxy.errors import Damaged, GitFailed, TooManyObjects
from cacheproxy.git.diffs import Change, Entry, changes
from cacheproxy.protocol.ids import to_array
from cacheproxy.store.history import History
from cacheproxy.store.snapshot import BLOBS, TREES, Snapshot, Table
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread, to_the_end


async def select_from_snapshot(
    store: Store, walker: Walker, asked: Selection, scope: Scope, stack: ExitStack
) -> tuple[Selection, OpenBase] | None:
    """None if there is no snapshot for this scope, or the wants are too far from it."""
    history, snapshot = walker.history, walker.history.snapshot
    if not snapshot or not scope.trees:
        return None
    if scope.blob_limit and not (scope.unfiltered and snapshot.blobs):
        return None
    try:
        commits, tags = await walker.commits_and_tags(asked)
        # The first is compared with the snapshot, and each other with what is sent before it.
        first = commits[0]._replace(parents=[snapshot.commit])
        later = [each._replace(parents=each.parents or [first.oid]) for each in commits[1:]]
        found = await changes(walker.git, [first, *later])
    except (GitFailed, TooManyObjects):
        return None

    def open_it() -> tuple[OpenBase, list[Entry]]:
        own = found.get(first.oid, Change())
        balance = Counter([first.tree, *(entry.oid for entry in own.new)])
        balance.subtract([snapshot.tree, *(entry.oid for entry in own.old)])
        entries = [Entry(commit.tree, True, b"") for commit in commits]
        entries += (entry for change in found.values() for entry in change.new)
        return _open(store, history, snapshot, scope, stack, balance, entries)

    try:
        base, entries = await to_the_end(in_bulk_thread(open_it))
    except (OSError, LookupError):  # repacked or evicted meanwhile
        return None
    except Damaged as error:
        store.disk.note_damage(snapshot.trees.name, str(error))
        history.snapshot = None
        return None
    top_up = replace(asked, thin=False)
    await Lister(walker).list_entries(
        top_up, scope, [*(c.oid for c in commits), *tags], entries, []
    )
    return top_up, base


def _open(
    store: Store,
    history: History,
    snapshot: Snapshot,
    scope: Scope,
    stack: ExitStack,
    balance: Counter[bytes],
    entries: list[Entry],
) -> tuple[OpenBase, list[Entry]]:
    """Also returns what is to be packed besides."""
    pack, segment = history.path / snapshot.trees.name, None
    sources = [(snapshot.trees, pack, TREES)]
    if scope.blob_limit and snapshot.blobs:
        segment = int(snapshot.blobs.name)
        if not (files := stored_segment(store, history, segment, snapshot.segment_size)):
            raise LookupError
        sources.append((snapshot.blobs, files[0], BLOBS))
    parts, tables, rest = [], [], list[Entry]()
    for whole, file, suffix in sources:
        table = Table.read(pack.with_suffix(suffix), history.repository.object_format)
        own = [entry for entry in entries if entry.is_tree == (suffix == TREES)]
        remainder = table.leave_out(balance, (entry.oid for entry in own))
        held = remainder.holds(to_array(b"".join(entry.oid for entry in own), len(snapshot.commit)))
        rest += (entry for entry, is_held in zip(own, held.tolist(), strict=True) if not is_held)
        rest += (Entry(oid, suffix == TREES, b"") for oid in remainder.uncopied)
        parts.append(Part(whole, file, holes=remainder.holes))
        tables.append(remainder)
    base_files = BaseFiles(history, snapshot.commit, tuple(parts), segment)
    return OpenBase(base_files, stack, tables), rest
