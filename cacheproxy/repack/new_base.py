"""Chooses the commit for a repository's base, and rewrites its packs around that commit."""

import asyncio
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass, replace
from functools import partial
from typing import Self

from cacheproxy.errors import GitFailed
from cacheproxy.git.commands import object_types
from cacheproxy.git.lines import hex_lines, listed_among, listed_objects, parse_ids
from cacheproxy.git.runner import Git, Priority
from cacheproxy.repack.history import HistoryRepack
from cacheproxy.repack.replacement import replacing
from cacheproxy.repack.segments import SegmentRepack
from cacheproxy.store.base import Base, BasePack
from cacheproxy.store.history import History
from cacheproxy.store.index import SegmentRow
from cacheproxy.store.notes import Notes
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread

# The base stays this far behind the default branch at most, for the sake of holding every blob.
_MAX_BEHIND = 200
# The versions within a usual --depth are packed apart from older ones.
_USUAL_DEPTH, _MAX_RECENT = 50, 2000


async def choose_commit(store: Store, history: History, head: bytes | None) -> bytes | None:
    git, notes = store.git(history, Priority.REPACK), await asyncio.to_thread(history.notes)
    newest = [*notes.whole[-1:], *notes.shallow[-1:], *notes.treeless[-1:]]
    old = [history.base.commit] if history.base else []
    candidates = [head, *old, *newest] if head else [*newest, *old]
    if not (commits := await object_types(git, candidates, suffix=b"^{commit}")):
        return None
    tip, with_files = next(iter(commits)), set(notes.with_files)
    with suppress(GitFailed):
        command = ("rev-list", "--first-parent", f"--max-count={_MAX_BEHIND}", tip.hex())
        return next((c for c in parse_ids(await git.run(*command)) if c in with_files), tip)
    return tip


@dataclass(frozen=True)
class NewBase:
    store: Store
    history: History
    packs: HistoryRepack
    commit: bytes
    listing: bytes  # of its commits and trees; empty if some are absent, and there can be no base
    old: Base | None

    @classmethod
    async def of(cls, store: Store, history: History, packs: HistoryRepack, commit: bytes) -> Self:
        git, listing = store.git(history, Priority.REPACK), b""
        with suppress(GitFailed):  # it is shallow, or treeless
            listing = await git.run("rev-list", "--objects", "--filter=blob:none", commit.hex())
        old = history.base if listing and packs.has_its_base() else None
        return cls(store, history, packs, commit, listing, old)

    @property
    def room(self) -> int:
        """For the history's new packs."""
        return 0 if self.old and self.old.commit == self.commit else self.packs.room_for_a_base

    @property
    def reaches_the_old(self) -> bool:
        return bool(self.old and hex_lines([self.old.commit]) in self.listing)

    async def write(self, segments: list[SegmentRow]) -> None:
        """`segments` are all of the repository's, or none if they are to stay as they are."""
        packs, base = self.packs, self.old
        async with replacing(self.store, self.history.repository, segments) as new:
            blobs = await self._write_segments(SegmentRepack(self.store, new)) if segments else None
            if self.listing:
                if not base or base.commit != self.commit:
                    base = await packs.write_base(self.commit, self.listing)
                await packs.switch_to(base._replace(blobs=blobs))
            await new.finish()
        if not base:
            return await packs.merge(packs.outside_the_base())
        await packs.merge_the_rest(base)
        await self._forget_tips_in_the_base()

    async def _write_segments(self, repack: SegmentRepack) -> BasePack | None:
        """Returns the base's blobs, if all are stored."""
        history, commit, listing = self.history, self.commit, self.listing
        async with AsyncExitStack() as stack:
            git = await repack.open(stack, history)
            layers = [await _stored_blobs(git, repack.blobs, [commit])]
            if listing:
                layers.append(await _stored_blobs(git, repack.blobs, await _recent(git, commit)))
            reached = await self._walk_with_blobs(git)
            layers.append(await in_bulk_thread(_take, reached, repack.blobs))
            blobs = await repack.write_layers(layers, commit) if any(layers) else None
            in_history = await object_types(self.store.git(history, Priority.REPACK), repack.trees)
            # A stored tree is of use only with all its subtrees.
            trees = repack.trees if repack.trees - in_history.keys() else set()
            await repack.write(repack.blobs | trees)
        if blobs and listing and listing.count(b"\n") + blobs.objects == reached.count(b"\n"):
            return blobs
        return None

    async def _walk_with_blobs(self, git: Git) -> bytes:
        """A blob that is absent has a line too, after a question mark."""
        history, commit = self.history, self.commit
        walk = ("rev-list", "--objects", "--missing=print", commit.hex())
        if self.listing:
            return await git.run(*walk)
        # Down to where its files are noted, as a CI job's deepest clone has them.
        noted = (await asyncio.to_thread(history.notes)).shallow_files
        if files := max((f for f in noted if f.tip == commit), key=lambda f: f.depth, default=None):
            with self.store.disk.blaming_disk(history), suppress(GitFailed):
                await asyncio.to_thread(
                    (git.path / "shallow").write_bytes, hex_lines(files.boundary)
                )
                return await git.run(*walk)
        return b""

    async def _forget_tips_in_the_base(self) -> None:
        """Its commit stands for them, and they would only lengthen the haves of each pull."""
        history, commit, listing = self.history, self.commit, self.listing

        def edit(notes: Notes) -> Notes:
            def rest(tips: list[bytes]) -> list[bytes]:
                return [tip for tip in tips if tip == commit or tip not in below]

            below = listed_among(listing[: listing.index(b" ")], {*notes.whole, *notes.treeless})
            whole = rest(notes.whole) if commit in notes.whole else [commit, *rest(notes.whole)]
            files = rest(notes.with_files) if commit in notes.with_files else notes.with_files
            return replace(notes, whole=whole, treeless=rest(notes.treeless), with_files=files)

        await self.store.histories.change(history, partial(history.edit_notes, edit))


async def _recent(git: Git, tip: bytes) -> list[bytes]:
    listed = await git.run("rev-list", "--parents", f"--max-count={_MAX_RECENT}", tip.hex())
    parents = {commit: rest for commit, *rest in map(parse_ids, listed.splitlines())}
    recent, level = list[bytes](), [tip]
    for _ in range(_USUAL_DEPTH):
        level = [commit for commit in dict.fromkeys(level) if commit in parents]
        recent += level
        level = [parent for commit in level for parent in parents.pop(commit)]
    return recent


async def _stored_blobs(git: Git, blobs: set[bytes], commits: list[bytes]) -> bytes:
    walk = ("rev-list", "--stdin", "--no-walk", "--objects", "--missing=allow-any")
    with suppress(GitFailed):  # a treeless clone brought the commit
        return await in_bulk_thread(_take, await git.run(*walk, stdin=hex_lines(commits)), blobs)
    return b""


def _take(listing: bytes, blobs: set[bytes]) -> bytes:
    """The lines of those in `blobs`, which it removes from there."""
    taken = {oid: line for oid, line in listed_objects(listing) if oid in blobs}
    blobs.difference_update(taken)
    return b"".join(taken.values())
