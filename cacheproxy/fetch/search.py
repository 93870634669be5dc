"""Tells when copying stored blobs would make a larger pack than the origin's.

An object goes out whole if it is stored whole, or if its base is not wanted. Where several such
objects are alike, git is to search for deltas among them.

"Base" here is a delta's. An orphan is a delta whose base is not wanted, and a family is the orphans
whose chains end in the same whole object, their root.
"""

from collections import Counter, defaultdict
from collections.abc import Container
from dataclasses import dataclass, replace
from typing import NamedTuple

from cacheproxy.git.commands import SMALL_PACK
from cacheproxy.store.entry import Entry
from cacheproxy.store.plan import MAX_REBUILD
from cacheproxy.store.reader import ObjectReader

# A search is worth its time if it may save this share of the pack.
WASTE = 0.06
# More objects than this are a checkout, in which no two are versions of one file.
_FEW = 256
# With more deltas than this to look into, git is quicker at all of it.
_MAX_ORPHANS = 1000


@dataclass(frozen=True, slots=True)
class Search:
    """What git is to pack. The rest is copied."""

    families: dict[bytes, bytes]  # for each id, one that all its relatives share
    everything: bool = False
    is_old_checkout: bool = False  # most of it must be rebuilt from deltas, and deflated again

    def __bool__(self) -> bool:
        return bool(self.families) or self.everything

    @classmethod
    def of_all(cls, found: dict[bytes, Entry]) -> "Search":
        return cls(dict.fromkeys(found, b""), everything=True)

    def listing(self) -> bytes:
        """Git compares objects with the same name first."""
        lines = (f"{oid.hex()} {family.hex()}\n" for oid, family in self.families.items())
        return "".join(lines).encode()


NO_SEARCH = Search({})


class _Chain(NamedTuple):
    root: Entry
    length: int  # of its deltas, down to a wanted object or to the root
    largest: int  # object in it


def is_small(found: dict[bytes, Entry]) -> bool:
    return len(found) < SMALL_PACK // 256 and sum(e.size for e in found.values()) <= SMALL_PACK


def choose(
    reader: ObjectReader,
    found: dict[bytes, Entry],
    *,
    versions: bool = False,
    beside: Container[bytes] = (),
    beside_size: int = 0,
) -> Search:
    """`versions`: a file may be wanted in several. `beside` are in the pack already."""
    orphans = [e for e in found.values() if e.base and e.base not in found and e.base not in beside]
    may_be_alike = versions or len(found) <= _FEW or is_small(found)
    if not (orphans or may_be_alike):
        return NO_SEARCH
    if len(orphans) > max(_MAX_ORPHANS, len(found) // 2):
        return replace(Search.of_all(found), is_old_checkout=True)
    tops = orphans + [entry for entry in found.values() if not entry.base]  # all would go out whole
    chains = _chains(reader, orphans, found)
    whole = {entry.oid: _whole_length(entry, chains.get(entry.oid)) for entry in tops}
    deltas = sum(entry.length for entry in found.values() if entry.oid not in whole)
    tolerated = WASTE * (beside_size + deltas + sum(whole.values()))
    roots = {entry.oid: chains[entry.oid].root if entry.base else entry for entry in tops}
    strays = 0  # bytes that only a search among all of them can save
    if may_be_alike:
        # Git has never compared objects that came in different packs.
        by_segment = Counter[int]()
        for oid, root in roots.items():
            if root.size <= MAX_REBUILD:  # git makes no deltas of larger ones
                by_segment[root.segment] += whole[oid]
        strays = by_segment.total() - (0 if beside_size else max(by_segment.values(), default=0))
    savings: dict[bytes, list[int]] = defaultdict(list)
    for entry in orphans:
        chain = chains[entry.oid]
        # A long chain means little in common, unless it leads through versions of one file.
        savings[chain.root.oid].append(max(0, whole[entry.oid] - (0 if versions else chain.length)))
    # A search within a family leaves one of it whole: the root if it is wanted.
    left_whole = {root: max(each) for root, each in savings.items() if root not in found}
    if versions:  # another family may hold other versions of that file
        strays += sum(left_whole.values())
    if strays > tolerated:
        return Search.of_all(found)
    waste = {root: sum(each) - left_whole.get(root, 0) for root, each in savings.items()}
    is_worthwhile = strays + sum(waste.values()) > tolerated
    worthwhile = {root for root in waste if waste[root] and is_worthwhile}
    too_large = {entry.oid for entry in orphans if chains[entry.oid].largest > MAX_REBUILD}
    searched = (o for o in found if o in roots and (roots[o].oid in worthwhile or o in too_large))
    return Search({oid: roots[oid].oid for oid in searched})


def _whole_length(entry: Entry, chain: _Chain | None) -> int:
    """A delta's object is taken to deflate as well as the root of its chain."""
    if not chain:
        return entry.length
    return min(entry.size, entry.size * chain.root.length // max(1, chain.root.size))


def _chains(
    reader: ObjectReader, deltas: list[Entry], found: Container[bytes]
) -> dict[bytes, _Chain]:
    level, seen = deltas, set[bytes]()
    while level:
        reader.find_bases(level)
        bases = {base.oid: base for base in map(reader.base_of, level) if base.oid not in seen}
        seen.update(bases)
        level = [base for base in bases.values() if base.base]
    chains: dict[bytes, _Chain] = {}
    for entry in deltas:
        links = []
        while entry.base and entry.oid not in chains:
            links.append(entry)
            entry = reader.base_of(entry)
        chain = chains.get(entry.oid) or _Chain(entry, 0, entry.size)
        for link in reversed(links):
            length = link.length + (0 if link.base in found else chain.length)
            chain = chains[link.oid] = _Chain(chain.root, length, max(chain.largest, link.size))
    return chains
