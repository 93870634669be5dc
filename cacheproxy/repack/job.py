"""One repository's repack. A merge joins its small packs; a rebuild also makes its base anew."""

import asyncio
from contextlib import AsyncExitStack, suppress
from dataclasses import replace
from functools import partial

from cacheproxy.errors import CacheproxyError, GitFailed
from cacheproxy.git.commands import object_types
from cacheproxy.git.lines import hex_lines, listed_objects, parse_ids
from cacheproxy.git.runner import Git, Priority
from cacheproxy.repack.history import HistoryRepack
from cacheproxy.repack.segments import SegmentRepack, smallest_within, worth_merging
from cacheproxy.store.base import BasePack
from cacheproxy.store.entry import Repository
from cacheproxy.store.history import History
from cacheproxy.store.index import SegmentRow
from cacheproxy.store.notes import Notes
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread

MERGE_AT = 12  # packs in a history, or segments
# What is repacked is on disk twice meanwhile, so it may be only this share of max_size.
_MAX_SHARE = 1 / 4
# The base stays this far behind the default branch at most, for the sake of holding every blob.
_MAX_BEHIND = 200
# The versions within a usual --depth are packed apart from older ones.
_USUAL_DEPTH, _MAX_RECENT = 50, 2000


class Job:
    def __init__(self, store: Store, repository: Repository) -> None:
        self._store, self._repository = store, repository
        self._limit = int(store.room.max_size * _MAX_SHARE)

    async def merge(self, at: int) -> bool:
        """Merges if there are at least `at` packs, and says if it did. Bases stay as they are."""
        merged = False
        async with AsyncExitStack() as stack:
            history, packs = await self._open_history(stack)
            if packs and len(packs.outside_the_base()) >= at:
                await packs.merge()
                merged = True
        base = history and history.base and history.base.blobs
        rows = [row for row in await self._rows() if not base or str(row.id) != base.name]
        if len(rows := worth_merging(smallest_within(rows, self._limit))) >= at:
            await self._merge_segments(rows)
            merged = True
        return merged

    async def rebuild(self, head: bytes | None, checkout: list[bytes], *, grown: bool) -> bool:
        """`head` is the default branch's tip, and `checkout` stands in for its files.

        True if there was anything to do.
        """
        async with AsyncExitStack() as stack:
            history, packs = await self._open_history(stack)
            if history and packs and (commit := await self._choose_commit(history, head)):
                if not grown and history.base and history.base.commit == commit:
                    return False
                await self._rebuild_at(commit, history, packs)
                return True
        rows = smallest_within(await self._rows(), self._limit)
        scan = partial(self._store.catalogue.index.has_duplicates, self._repository)
        duplicates = len(rows) > 1 and await self._store.disk.run_aside(scan)
        if not (checkout or duplicates):
            return False
        await self._merge_segments(rows, checkout)
        return True

    async def _rows(self) -> list[SegmentRow]:
        return await self._store.segments_of(self._repository)

    async def _open_history(
        self, stack: AsyncExitStack
    ) -> tuple[History | None, HistoryRepack | None]:
        store = self._store
        if not (history := store.histories.get(self._repository)) or history.size > self._limit:
            return history, None
        stack.enter_context(store.room.items.using(history, counts_as_use=False))
        work = await stack.enter_async_context(store.room.workspace(self._repository))
        return history, HistoryRepack(store, history, work, await asyncio.to_thread(history.packs))

    async def _choose_commit(self, history: History, head: bytes | None) -> bytes | None:
        git, notes = (
            self._store.git(history, Priority.REPACK),
            await asyncio.to_thread(history.notes),
        )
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

    async def _rebuild_at(self, commit: bytes, history: History, packs: HistoryRepack) -> None:
        git, listing = self._store.git(history, Priority.REPACK), None
        with suppress(GitFailed):  # it is shallow, or treeless
            listing = await git.run("rev-list", "--objects", "--filter=blob:none", commit.hex())
        base = None
        if listing and history.base and history.base.commit == commit and packs.has_its_base():
            base = history.base
        elif listing:
            base = await packs.write_base(commit, listing)
        rows, blobs = await self._rows(), None
        repack = SegmentRepack(self._store, self._repository, rows)
        fits = bool(rows) and smallest_within(rows, self._limit) == rows
        failure = None
        try:
            blobs = await self._write_segments(repack, history, commit, listing) if fits else None
        except CacheproxyError as error:  # the history's part is worth having by itself
            failure = error
        await (packs.switch_to(base._replace(blobs=blobs)) if base else packs.merge())
        if failure:
            raise failure
        if fits:
            await repack.replace_the_old()
        if listing:
            await self._forget_tips_in_the_base(history, commit, listing)

    async def _write_segments(
        self, repack: SegmentRepack, history: History, commit: bytes, listing: bytes | None
    ) -> BasePack | None:
        """The blobs of a base, if all are stored. `listing` is of the history, if that is whole."""
        async with AsyncExitStack() as stack:
            git = await repack.open(stack, history)
            layers = [await _stored_blobs(git, repack.blobs, [commit])]
            if listing:
                layers.append(await _stored_blobs(git, repack.blobs, await _recent(git, commit)))
            reached = await self._walk_with_blobs(git, history, commit, whole=bool(listing))
            layers.append(await in_bulk_thread(_take, reached, repack.blobs))
            blobs = await repack.write_layers(layers, commit) if any(layers) else None
            in_history = await object_types(self._store.git(history, Priority.REPACK), repack.trees)
            # A stored tree is of use only with all its subtrees.
            trees = repack.trees if repack.trees - in_history.keys() else set()
            await repack.write(repack.blobs | trees)
        if blobs and listing and listing.count(b"\n") + blobs.objects == reached.count(b"\n"):
            return blobs
        return None

    async def _walk_with_blobs(
        self, git: Git, history: History, commit: bytes, *, whole: bool
    ) -> bytes:
        """A blob that is absent has a line too, after a question mark."""
        walk = ("rev-list", "--objects", "--missing=print", commit.hex())
        if whole:
            return await git.run(*walk)
        # Down to where its files are noted, as a CI job's deepest clone has them.
        noted = (await asyncio.to_thread(history.notes)).shallow_files
        if files := max((f for f in noted if f.tip == commit), key=lambda f: f.depth, default=None):
            with self._store.disk.blaming_disk(history), suppress(GitFailed):
                await asyncio.to_thread(
                    (git.path / "shallow").write_bytes, hex_lines(files.boundary)
                )
                return await git.run(*walk)
        return b""

    async def _merge_segments(
        self, rows: list[SegmentRow], snapshot: list[bytes] | None = None
    ) -> None:
        if not rows:
            return
        repack = SegmentRepack(self._store, self._repository, rows)
        async with AsyncExitStack() as stack:
            await repack.open(stack, None)
            apart = repack.blobs.intersection(snapshot or ())
            await repack.write(apart)
            await repack.write((repack.blobs - apart) | repack.trees)
        await repack.replace_the_old()

    async def _forget_tips_in_the_base(
        self, history: History, commit: bytes, listing: bytes
    ) -> None:
        """Its commit stands for them, and they would only lengthen the haves of each pull."""

        def edit(notes: Notes) -> Notes:
            def rest(tips: list[bytes]) -> list[bytes]:
                return [tip for tip in tips if tip == commit or tip not in below]

            noted = {*notes.whole, *notes.treeless}
            below = {
                oid for oid, _ in listed_objects(listing[: listing.index(b" ")]) if oid in noted
            }
            whole = rest(notes.whole) if commit in notes.whole else [commit, *rest(notes.whole)]
            files = rest(notes.with_files) if commit in notes.with_files else notes.with_files
            return replace(notes, whole=whole, treeless=rest(notes.treeless), with_files=files)

        await self._store.histories.change(history, partial(history.edit_notes, edit))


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
