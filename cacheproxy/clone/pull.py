"""Brings commits and trees into a history, through the parents, with a caller's credentials."""

import asyncio
from collections.abc import AsyncGenerator, Callable, Mapping, Sequence
from contextlib import aclosing, suppress
from typing import NamedTuple

from cacheproxy.clone.downloads import Turn
from cacheproxy.clone.intake import Intake
from cacheproxy.clone.lending import save, stored_pack
from cacheproxy.clone.scope import Scope
from cacheproxy.clone.selection import Walker, hex_lines
from cacheproxy.errors import (
    BadReply,
    CacheproxyError,
    GitFailed,
    NotKept,
    Oversized,
    ShallowOrigin,
    TooManyObjects,
    Uncached,
)
from cacheproxy.protocol import pack
from cacheproxy.protocol.request import Request, lazy_fetch
from cacheproxy.protocol.response import PACKFILE, PackfileReader, shallow_info
from cacheproxy.store.bare import History, Notes
from cacheproxy.store.items import Item
from cacheproxy.store.scan import delta_bases
from cacheproxy.store.store import Store
from cacheproxy.tasks import in_bulk_thread
from cacheproxy.upstream.origins import Route
from cacheproxy.upstream.remote import Remote

_MAX_HAVES = 96
_MAX_NESTING = 8
_INDEX_BYTES = 44  # for each object
# Thin, unlike a segment: the bases are here, and a shallow server needs it to leave out the trees
# that we have.
_ARGUMENTS = (b"thin-pack", b"ofs-delta", b"no-progress", b"done")


class Held(NamedTuple):
    """What a history's notes say that it has, for one scope of request. Oldest first."""

    whole: list[bytes]  # tips with all that the scope needs below them
    shallow: list[bytes]  # tips with that down to `boundary`
    boundary: list[bytes]


class Puller:
    def __init__(self, store: Store, walker: Walker, route: Route, turn: Turn | None) -> None:
        self.turn = turn
        # Where the origin cannot leave blobs out, or will not give them by id later.
        self.with_blobs = not route.remote.server.filters
        self.when_begun: Callable[[], None] = lambda: None  # a pack with no shallow lines
        self.objects = self.size = 0
        self._store, self._walker, self._route = store, walker, route
        self._history = walker.history

    async def whole(
        self, wants: list[bytes], scope: Scope, held: Held, haves: Sequence[bytes] = ()
    ) -> None:
        """Everything that `wants` reach. `haves` are further commits that are whole here."""
        tips = held.whole
        known = set(tips)
        wants = [want for want in dict.fromkeys(wants) if want not in known]
        present = await self._walker.types(wants) if wants and tips else {}
        if present and await self._walker.is_whole(list(present), tips, scope):
            wants = [want for want in wants if want not in present]
        if wants:
            request = self._request(wants, scope, [*haves, *await self._haves(tips)])
            await self._note(request, scope, await self._pull(request))

    async def shallow(
        self, asked: Request, scope: Scope, held: Held, haves: Sequence[bytes] = ()
    ) -> None:
        """Only as deep as the client asked, or down to the boundary that is here.

        `haves` are commits of the client's that are here, the first down to its boundary.
        """
        whole, boundary = held.whole, {*held.boundary, *asked.shallows}
        newest = (await self._haves(whole))[:16]
        types = await self._walker.types(asked.wants)
        present = [oid for oid, type_ in types.items() if type_ in (b"commit", b"tag")]
        ours = held.shallow[::-1]
        # A have promises all below it, down to a shallow line. Notes may be out of date on that.
        roots, below = list[bytes](), set[bytes]()
        for choice in dict.fromkeys([(*haves, *ours, *present), (*haves, *ours), (*haves[:1],)]):
            if (
                choice
                and (found := await self._walker.reached([*choice], whole, boundary, scope))
                is not None
            ):
                roots, below = [*choice], found
                break
        request = self._request(asked.wants, scope, [*roots, *newest])
        request.arguments += (each for each in asked.arguments if each.startswith(b"deepen"))
        request.shallows = sorted(boundary & below)
        await self._note(request, scope, await self._pull(request))

    async def tags(self, targets: Mapping[bytes, bytes]) -> None:
        """Tags, given with what they point at, which is here already."""
        object_format, haves = self._history.repository.object_format, list({*targets.values()})
        request = Request("fetch", object_format, wants=list(targets), haves=haves)
        request.arguments += _ARGUMENTS
        await self._pull(request)
        await self.note(request.wants, Notes(), set())

    def _request(self, wants: list[bytes], scope: Scope, haves: list[bytes]) -> Request:
        request = Request("fetch", self._history.repository.object_format, wants=wants)
        request.haves = list(dict.fromkeys(haves))
        request.arguments += _ARGUMENTS
        if not self.with_blobs:
            request.arguments.append(b"filter " + scope.history_filter.encode())
        return request

    async def _haves(self, tips: list[bytes]) -> list[bytes]:
        """One round must do: the newest tips, and ancestors in case those were rewritten."""
        if not tips:
            return []
        listing = ("rev-list", "--stdin", "--max-count=1024")
        newest = (
            await self._walker.git(
                *listing, "--no-walk", stdin=await asyncio.to_thread(hex_lines, tips)
            )
        ).split()
        recent = (
            (await self._walker.git(*listing, stdin=b"\n".join(newest[:8]))).split()
            if newest
            else []
        )
        spaced = [recent[(1 << n) - 1] for n in range(len(recent).bit_length())]
        haves = [oid.decode() for oid in newest[:_MAX_HAVES] + spaced]
        return list(dict.fromkeys(tips[-8:] + _oids(haves)))

    async def _pull(self, request: Request) -> bytes:
        """Returns the response's preamble."""
        async for parent in self._route.suppliers(request):
            try:
                return await self._pull_from(parent, request)
            except NotKept:
                raise
            except CacheproxyError as error:
                self._route.pass_over(parent.host, error)
        return await self._pull_from(self._route.remote, request)

    async def _pull_from(self, remote: Remote, request: Request) -> bytes:
        reader, history = PackfileReader(), self._history
        filtered = remote.server.filters and bool(request.values(b"filter"))
        try:
            async with remote.host.fills.take(history.repository):
                pieces = self._metered(remote, request, reader)
                await (self._index(pieces) if filtered else self._sort(remote, request, pieces))
        except GitFailed as error:
            if local := self._store.disk.local_fault(str(error), history):
                raise local from error
            if not filtered and "unresolved delta" in str(error):
                why = "the files that its deltas rest on are not here"
                raise NotKept(Uncached.NO_HISTORY, why) from error
            raise remote.host.fault(
                BadReply(f"{remote.host.title} sent a bad pack: {error}")
            ) from error
        finally:
            with suppress(NotKept):
                await asyncio.shield(self._store.remeasure(history))
        if len(await self._walker.types(request.wants)) < len(set(request.wants)):
            raise remote.host.fault(BadReply(f"{remote.host.title} sent other objects"))
        return bytes(reader.preamble)

    async def _index(self, pieces: AsyncGenerator[bytes]) -> None:
        """For a pack that belongs to the history as it is."""
        store, history = self._store, self._history

        async def with_room(work: Item) -> AsyncGenerator[bytes]:
            counted = self.objects
            async with aclosing(pieces):
                async for piece in pieces:
                    await store.grow(work, len(piece) + (self.objects - counted) * _INDEX_BYTES)
                    counted = self.objects
                    yield piece

        # Not straight into the history: git leaves the file of a pack that it refuses.
        async with store.workspace(history.repository) as work:
            file = work.path / "pulled.pack"
            command = ("index-pack", "--stdin", "--fix-thin", str(file))
            await self._walker.children.run(
                history.path, *command, stdin=with_room(work), lane="download"
            )
            await store.disk.run_on_files(history.adopt, file, of=[history, work])

    async def _sort(self, remote: Remote, request: Request, pieces: AsyncGenerator[bytes]) -> None:
        """For a pack that may have blobs in it."""
        store = self._store
        async with store.workspace(self._history.repository) as work:
            file, intake = work.path / "pulled.pack", Intake(store, self._walker, work, "download")
            await save(store, work, pieces, file)
            with store.disk.blaming_disk(work):
                bases = []
                if request.haves:
                    with remote.blaming_host():
                        bases = await in_bulk_thread(delta_bases, file, request.object_format)
                await intake.verify(file, bases)
                await intake.keep(request.wants)

    async def _metered(
        self, remote: Remote, request: Request, reader: PackfileReader
    ) -> AsyncGenerator[bytes]:
        store, head, count, size = self._store, b"", 0, 0
        async with aclosing(remote.pack(request, reader)) as pieces:
            async for piece in pieces:
                if not size and reader.preamble == PACKFILE:
                    self.when_begun()
                if len(head) < pack.HEADER_SIZE <= len(head := head + piece[: pack.HEADER_SIZE]):
                    with remote.blaming_host():
                        count = pack.parse_header(head)
                    if count > store.settings.max_clone_objects:
                        raise TooManyObjects
                    self.objects += count
                head, size = head[: pack.HEADER_SIZE], size + len(piece)
                if self._history.size + size + count * _INDEX_BYTES > store.max_segment:
                    raise Oversized
                if self.turn:
                    self.turn.measure(count, size)
                self.size += len(piece)
                yield piece

    async def _note(self, request: Request, scope: Scope, preamble: bytes) -> None:
        await self.note(request.wants, *notes_after(request, scope, preamble))

    async def note(self, wants: list[bytes], notes: Notes, unshallowed: set[str]) -> None:
        """Once `wants` are here. A filter may have left out a tagged blob, which git insists on."""
        types = await self._walker.types(wants)
        if len(types) < len(set(wants)):
            raise BadReply("an upstream sent other objects than were asked for")
        others: list[bytes] = []
        for _ in range(_MAX_NESTING):
            if not (tags := [oid for oid, type_ in types.items() if type_ == b"tag"]):
                break
            types = await self._walker.tagged(tags)
            others += (oid for oid, type_ in types.items() if type_ in (b"blob", b"tree"))
        present = await self._walker.types(others) if others else {}
        absent, repository = [oid for oid in others if oid not in present], self._history.repository
        if stored := await self._store.find(repository, absent) if absent else {}:
            await self._index(stored_pack(self._store, repository, list(stored)))
        if absent := [oid for oid in absent if oid not in stored]:
            await self._pull(lazy_fetch(absent, repository.object_format))
        history = self._history
        await self._store.disk.run_on_files(history.add_notes, notes, unshallowed, of=[history])
        await self._store.remeasure(history)


def boundary_after(request: Request, preamble: bytes) -> list[bytes]:
    """The shallow commits of whoever sent `request`, once they have its answer."""
    shallow, unshallow = shallow_info(preamble, request.object_format)
    if shallow and not (request.deepens or request.shallows):
        raise ShallowOrigin
    return sorted({*request.shallows, *shallow} - {*unshallow})


def notes_after(request: Request, scope: Scope, preamble: bytes) -> tuple[Notes, set[str]]:
    """What a history holds once it has taken in the answer to `request`."""
    tips, boundary = [want.hex() for want in request.wants], boundary_after(request, preamble)
    unshallowed = {oid.hex() for oid in {*request.shallows} - {*boundary}}
    if not scope.trees:
        return Notes(treeless=[] if boundary else tips), set()
    if boundary:
        return Notes(shallow=tips, boundary=[oid.hex() for oid in boundary]), unshallowed
    return Notes(whole=tips), unshallowed


async def read_held(history: History, scope: Scope) -> Held:
    def read() -> Held:
        notes = history.notes()
        whole = notes.whole if scope.trees else notes.whole + notes.treeless
        return Held(_oids(whole), _oids(notes.shallow), _oids(notes.boundary))

    return await asyncio.to_thread(read)


def _oids(texts: list[str]) -> list[bytes]:
    return [bytes.fromhex(text) for text in texts]
