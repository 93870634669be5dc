"""Brings into a history what it lacks, through the parents, with a caller's credentials."""

from collections.abc import AsyncGenerator, Callable, Iterable, Mapping, Sequence
from contextlib import aclosing
from dataclasses import replace
from functools import partial

from cacheproxy.clone import noting
from cacheproxy.clone.decide import less_deep_files, shallow_files_for
from cacheproxy.clone.downloads import Download
from cacheproxy.clone.haves import Haves, choose_haves, choose_shallows
from cacheproxy.clone.intake import open_intake
from cacheproxy.clone.pushes import Pushes
from cacheproxy.clone.scope import BLOBLESS, FULL, UNSHALLOW, Scope
from cacheproxy.clone.top_up import commits_among
from cacheproxy.clone.walker import Walker
from cacheproxy.errors import (
    BadReply,
    CacheproxyError,
    GitFailed,
    MissingBases,
    NotKept,
    OverBudget,
    Oversized,
    ProtocolError,
    TooManyObjects,
)
from cacheproxy.git.runner import Priority
from cacheproxy.protocol import pack
from cacheproxy.protocol.request import Request, lazy_fetch
from cacheproxy.protocol.response import PACKFILE, PackfileReader, shallow_info
from cacheproxy.store.incoming import IDX_BYTES
from cacheproxy.store.notes import Notes, ShallowFiles
from cacheproxy.store.render import stored_pack
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_thread_for, side_by_side
from cacheproxy.upstream.origins import Route
from cacheproxy.upstream.remote import Remote

# Haves besides the newest: for many wants, for a few, and for a pull with a depth, where the
# origin reads each have's whole tree.
_MANY_HAVES, _FEW_HAVES, _SHALLOW_HAVES = 96, 8, 4
_MAX_SHALLOW_FILES = 8
_MAX_NESTING = 8
# Thin, unlike a segment: the bases are here, and a shallow server needs it to leave out the trees
# that we have.
_ARGUMENTS = (b"thin-pack", b"ofs-delta", b"no-progress", b"done")


class Puller:
    def __init__(
        self,
        store: Store,
        walker: Walker,
        route: Route,
        pushes: Pushes,
        max_objects: float,
        head: bytes | None,
    ) -> None:
        """`head` is that of the origin's latest ref listing."""
        self.download: Download | None = None
        self.budget = max_objects  # a pack of more objects raises OverBudget
        self.include_tags = False
        self.client = Request()  # what the pull is for
        self.when_begun: Callable[[], None] = lambda: None  # a pack with no shallow lines
        self.objects = self.size = 0
        self._store, self._walker, self._route, self._head = store, walker, route, head
        self._history, self._pushes, self._max_objects = walker.history, pushes, max_objects

    async def whole(
        self, wants: Sequence[bytes], scope: Scope, haves: Sequence[bytes] = ()
    ) -> None:
        """All commits that `wants` reach, and their trees. `haves` are whole here too."""
        tips = (await self._walker.notes()).tips(trees=scope.trees)
        new = _not_in(tips, wants)
        present = list(await self._walker.types(new)) if tips else []
        if present and await self._walker.is_whole(present, tips, scope):
            await self._note(self._request(present, scope, []), scope, b"")
            new = _not_in(present, new)
        if new:
            limit = _MANY_HAVES if wants[2:] else _FEW_HAVES
            ours = await self._choose_haves(tips, wants, limit)
            request = self._request(new, scope, [*haves, *ours.enough])
            # Whole or as deltas, commits are about the same size.
            await self._pull_and_note(request, scope, ours.first if scope.trees else ())

    async def shallow(self, asked: Request, scope: Scope, haves: Sequence[bytes] = ()) -> None:
        """Commits and trees as deep as the client asked, or down to the boundary that is here.

        `haves` are commits of the client's that are here, the first down to its boundary.
        """
        walker, notes = self._walker, await self._walker.notes()
        whole, boundary = notes.tips(trees=scope.trees), {*notes.boundary, *asked.shallows}
        newest = (await self._choose_haves(whole, asked.wants, _SHALLOW_HAVES)).enough
        types = await walker.types(asked.wants)
        present = [oid for oid, type_ in types.items() if type_ in (b"commit", b"tag")]
        if present and scope.trees:
            # Git would go through all the commits of a treeless clone before it missed a tree.
            present = _not_in((await walker.peel(present, b"tree"))[1], present)
        ours = notes.shallow[::-1]
        # A have promises all below it, down to a shallow line. Notes may be out of date on that.
        roots, below = list[bytes](), set[bytes]()
        for choice in dict.fromkeys([(*haves, *ours, *present), (*haves, *ours), (*haves[:1],)]):
            if not choice:
                continue
            if (found := await walker.whole_down_to([*choice], whole, scope, boundary)) is not None:
                roots, below = [*choice], found
                break
        request = self._request(asked.wants, scope, [*roots, *newest])
        request.arguments += (each for each in asked.arguments if each.startswith(b"deepen"))
        request.shallows = sorted(boundary & below)
        await self._pull_and_note(request, replace(scope, blob_limit=0))

    async def with_files(
        self, wants: Sequence[bytes], depth: int, *, moved: Sequence[bytes] = ()
    ) -> None:
        """As git would fetch it, from the tips whose files are stored.

        `moved` are where the wanted branches were at their last warm.
        """
        walker, scope, notes = self._walker, replace(FULL, depth=depth), await self._walker.notes()
        shallow = shallow_files_for(scope, notes)
        held = [*notes.with_files, *(each.tip for each in shallow if each.depth >= depth)]
        if not (new := await self._not_in_the_base(notes, _not_in(held, wants))):
            return
        shallow = [
            *(ShallowFiles(tip, 1, (tip,)) for tip in _not_in(notes.with_files, [*moved])),
            *shallow[-_MAX_SHALLOW_FILES:][::-1],
        ]
        haves = self.client.haves
        less_deep = less_deep_files(scope, notes, haves)
        if less_deep and not (depth or less_deep.tip in wants or less_deep.tip in haves):
            less_deep = None  # the upstream would send all of its history, wanted or not
        limit = _SHALLOW_HAVES if depth else _MANY_HAVES if wants[2:] else _FEW_HAVES
        ours, (tips, boundary) = await side_by_side(
            self._choose_haves(notes.with_files, wants, limit),
            choose_shallows(walker, shallow, less_deep, notes.with_files, depth),
        )
        request = self._request(new, None, [*tips, *ours.enough])
        request.shallows = sorted(boundary)
        request.arguments += [b"deepen %d" % depth] if depth else [UNSHALLOW] * bool(boundary)
        # Git uses no bitmaps for a shallow client.
        await self._pull_and_note(request, scope, () if request.deepens else ours.first)

    async def trees_of(self, commit: bytes) -> None:
        """Those that the stored ones lack, as deltas on them."""
        asked = Request("fetch", wants=[commit], arguments=[b"deepen 1"])
        await self.shallow(asked, replace(BLOBLESS, depth=1))

    async def trees_of_each(self, commits: list[bytes], known: list[bytes]) -> None:
        """Likewise for older commits, which are not noted. The trees of those `known` are here."""
        await self._pull_alone(commits, BLOBLESS, known)

    async def changed_files(self, tip: bytes, old: bytes) -> None:
        """The files of `tip` that `old` lacks, as deltas on those of `old`."""
        await self._pull_alone([tip], None, [old])
        await self.edit_notes(partial(noting.with_files, tips=[tip], depth=1, boundary=[tip]))

    async def tags(self, targets: Mapping[bytes, bytes]) -> None:
        """Tags, given with what they point at, which is here already."""
        _, types = await self._pull(self._request(list(targets), None, list(targets.values())))
        await self.add_tagged_files(types)

    async def edit_notes(self, edit: Callable[[Notes], Notes]) -> None:
        await self._store.histories.change(self._history, partial(self._history.edit_notes, edit))

    async def add_tagged_files(self, types: dict[bytes, bytes]) -> None:
        """For wants of these types. A filter may have left out a tagged blob, which git needs."""
        walker, repository, others = self._walker, self._history.repository, list[bytes]()
        for _ in range(_MAX_NESTING):
            if not (tags := [oid for oid, type_ in types.items() if type_ == b"tag"]):
                break
            types = await walker.tagged(tags)
            others += (oid for oid, type_ in types.items() if type_ in (b"blob", b"tree"))
        if not (absent := _not_in(await walker.types(others), others)):
            return
        if stored := await self._store.find(repository, absent):
            opening = open_intake(
                self._store, self._history, Priority.DOWNLOAD, thin=False, blobs=False
            )
            async with opening as intake:
                with self._store.reader(repository) as reader:
                    await intake.incoming.receive(stored_pack(reader, list(stored)))
                await intake.keep_as_history()
        if absent := _not_in(stored, absent):
            await self._pull(lazy_fetch(absent, repository.object_format))

    async def _not_in_the_base(self, notes: Notes, wants: list[bytes]) -> list[bytes]:
        """The notes let a base's commit stand for the tips below it, such as old tags."""
        history, base = self._history, self._history.base
        if not (base and base.commit in notes.with_files):
            return wants
        return _not_in(await in_thread_for(len(wants), commits_among, history, base, wants), wants)

    async def _choose_haves(self, tips: list[bytes], wants: Sequence[bytes], limit: int) -> Haves:
        git = self._walker.git
        return await choose_haves(git, tips, wants, limit, self._head, self.client)

    def _request(self, wants: Sequence[bytes], scope: Scope | None, haves: list[bytes]) -> Request:
        """Without a `scope`, it has no filter."""
        request = Request("fetch", self._history.repository.object_format, wants=wants)
        request.haves = list(dict.fromkeys(haves))
        request.arguments += [*_ARGUMENTS, *[b"include-tag"] * self.include_tags]
        if scope and self._route.remote.server.filters:
            request.arguments.append(b"filter " + scope.history_filter.encode())
        return request

    async def _pull_alone(
        self, commits: list[bytes], scope: Scope | None, known: list[bytes]
    ) -> None:
        """Without their parents. Nor do those `known` stand for theirs."""
        request = self._request(commits, scope, known)
        request.arguments.append(b"deepen 1")
        request.shallows = sorted(set(known))
        await self._pull(request)

    async def _pull_and_note(
        self, request: Request, scope: Scope, first: Sequence[bytes] = ()
    ) -> None:
        preamble, types = await self._pull(request.naming_first(first))
        await self.add_tagged_files(types)
        await self._note(request, scope, preamble)
        if request.values(b"filter") and scope.trees:
            self._pushes.note(self._history.repository, request)

    async def _note(self, request: Request, scope: Scope, preamble: bytes) -> None:
        boundary = noting.boundary_after(request, preamble)
        # Of a deeper pull, only the selection that follows can tell where the files end.
        has_files = (
            bool(preamble) and not request.values(b"filter") and (not boundary or scope.depth == 1)
        )

        def edit(notes: Notes) -> Notes:
            notes = noting.with_history(notes, request, scope, boundary)
            own = shallow_info(preamble, request.object_format)[0]
            return noting.with_files(notes, request.wants, 1, own) if has_files else notes

        await self.edit_notes(edit)

    async def _pull(self, request: Request) -> tuple[bytes, dict[bytes, bytes]]:
        """Returns the response's preamble, and the types of the wants."""
        if b"deepen 1" not in request.arguments:
            # Git passes over a have that is a parent of an earlier one, even of a shallow one.
            shallows = set(request.shallows)
            request = replace(request, haves=sorted(request.haves, key=shallows.__contains__))
        try:
            async for parent in self._route.suppliers(request):
                try:
                    return await self._pull_from(parent, request)
                except (NotKept, OverBudget):
                    raise
                except CacheproxyError as error:
                    self._route.pass_over(parent.host, error)
            return await self._pull_from(self._route.remote, request)
        except MissingBases:
            await self.edit_notes(Notes.without_files)
            raise

    async def _pull_from(
        self, remote: Remote, request: Request
    ) -> tuple[bytes, dict[bytes, bytes]]:
        reader, history, host = PackfileReader(), self._history, remote.host
        blobs = not (remote.server.filters and request.values(b"filter"))
        opening = open_intake(
            self._store, history, Priority.DOWNLOAD, thin=bool(request.haves), blobs=blobs
        )
        try:
            async with host.fills.take(history.repository), opening as intake:
                await intake.incoming.receive(self._metered(remote, request, reader))
                types = await intake.types_of(request.wants)
                await (intake.keep(request.wants) if blobs else intake.keep_as_history())
        except (ProtocolError, GitFailed) as error:
            if local := self._store.disk.local_fault(str(error), history):
                raise local from error
            raise host.fault(BadReply(f"{host.title} sent a bad pack: {error}")) from error
        return bytes(reader.preamble), types

    async def _metered(
        self, remote: Remote, request: Request, reader: PackfileReader
    ) -> AsyncGenerator[bytes]:
        head, count, size = b"", 0, 0
        async with aclosing(remote.pack(request, reader)) as pieces:
            async for piece in pieces:
                if not size and reader.preamble == PACKFILE:
                    self.when_begun()
                if len(head) < pack.HEADER_SIZE <= len(head := head + piece[: pack.HEADER_SIZE]):
                    count = pack.parse_header(head)
                    if count > min(self.budget, self._max_objects):
                        raise TooManyObjects if count > self._max_objects else OverBudget
                    self.objects += count
                head, size = head[: pack.HEADER_SIZE], size + len(piece)
                if self._history.size + size + count * IDX_BYTES > self._store.room.max_segment:
                    raise Oversized
                if self.download:
                    self.download.measure(count, size)
                self.size += len(piece)
                yield piece


def _not_in(held: Iterable[bytes], oids: Iterable[bytes]) -> list[bytes]:
    known = set(held)
    return [oid for oid in dict.fromkeys(oids) if oid not in known]
