"""Decides in what form stored objects go into a pack.

Invariants: no object twice, and no delta without its base. A delta is copied only if the copy of
its base in the pack comes from the same or an older segment; chains within one segment have no
cycle, so neither has the pack.
"""

from collections.abc import Container, Sequence
from dataclasses import dataclass

from cacheproxy.errors import ManyTrees
from cacheproxy.protocol.ids import are_many
from cacheproxy.protocol.objects import TREE, tree_entries
from cacheproxy.store.entry import Entry
from cacheproxy.store.reader import ObjectReader

# Above this, bases go along instead of the object being rebuilt in memory.
MAX_REBUILD = 8 * 1024**2


@dataclass(slots=True)
class Plan:
    entries: dict[bytes, Entry]
    rebuilt: set[bytes]
    work: int  # about how many bytes rendering will handle


class Either:
    def __init__(self, *containers: Container[bytes]) -> None:
        self._containers = containers

    def __contains__(self, oid: object) -> bool:
        return any(oid in each for each in self._containers)


def find_wants(reader: ObjectReader, wants: Sequence[bytes]) -> dict[bytes, Entry]:
    """A tree counts as found only with all its subtrees, which git expects along with it."""
    found = reader.find(wants)
    level = roots = [entry for entry in found.values() if entry.type == TREE]
    known, parents = dict(found) if roots else found, dict[bytes, list[bytes]]()
    absent: list[bytes] = []
    while level:
        new = []
        for tree in level:
            for type_, oid in tree_entries(reader.content(tree), reader.oid_size):
                if type_ == TREE:
                    if oid not in known and oid not in parents:
                        new.append(oid)
                    parents.setdefault(oid, []).append(tree.oid)
        if are_many(len(parents)):
            raise ManyTrees
        below = reader.find(new)
        absent += (oid for oid in new if oid not in below)
        known |= below
        level = list(below.values())
    while absent:
        for parent in parents.pop(absent.pop(), ()):
            if known.pop(parent, None):
                absent.append(parent)
    return known


def plan(reader: ObjectReader, found: dict[bytes, Entry], beside: Container[bytes] = ()) -> Plan:
    """A delta whose base is not wanted is rebuilt whole, so the client gets only what it asked.

    `beside` are the objects that reach the same pack by another way.
    """
    entries, rebuilt = dict(found), set()
    work = sum(entry.length for entry in entries.values())
    pending = [entry for entry in entries.values() if entry.base]
    while pending:
        entry = pending.pop()
        base = entries.get(entry.base) if entry.base else None
        if not entry.base or (base.segment <= entry.segment if base else entry.base in beside):
            continue
        sizes = _chain_sizes(reader, entry)
        if not base and max(sizes) > MAX_REBUILD:
            base = entries[entry.base] = reader.base_of(entry)
            pending.append(base)
            work += base.length
        else:
            rebuilt.add(entry.oid)
            work += sum(sizes)
    return Plan(entries, rebuilt, work)


def _chain_sizes(reader: ObjectReader, entry: Entry) -> list[int]:
    sizes = [entry.size]
    while entry.base:
        entry = reader.base_of(entry)
        sizes.append(entry.size)
    return sizes
