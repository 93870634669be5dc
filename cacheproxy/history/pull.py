"""Brings commits and trees into a history, through the parents, with a caller's credentials."""

import asyncio
import re
from collections.abc import AsyncGenerator
from contextlib import aclosing, suppress

from cacheproxy.errors import (
    BadReply,
    CacheproxyError,
    GitFailed,
    NotKept,
    Oversized,
    TooManyObjects,
)
from cacheproxy.history.selection import Walker, hex_lines
from cacheproxy.history.shape import Shape
from cacheproxy.protocol import pack
from cacheproxy.protocol.request import Request, lazy_fetch
from cacheproxy.protocol.response import PackfileReader
from cacheproxy.store.history import Notes
from cacheproxy.store.store import Store
from cacheproxy.store.tenants import Tenant
from cacheproxy.upstream.origins import Route
from cacheproxy.upstream.remote import Remote

_MAX_HAVES = 96
_MAX_NESTING = 8
_INDEX_BYTES = 44  # for each object


class Puller:
    def __init__(self, store: Store, walker: Walker, route: Route) -> None:
        self.objects = self.size = 0
        self._store, self._walker, self._route = store, walker, route
        self._history = walker.history

    async def whole(self, wants: list[bytes], shape: Shape) -> None:
        """Everything that `wants` reach."""
        notes = await asyncio.to_thread(self._history.notes)
        tips = whole_tips(notes, shape)
        known = set(tips)
        wants = [want for want in dict.fromkeys(wants) if want.hex() not in known]
        if wants and tips:
            commits = [
                o for o, type_ in (await self._walker.types(wants)).items() if type_ == b"commit"
            ]
            with suppress(GitFailed):  # a hole above the tips
                below = (
                    set(commits) - await self._walker.beyond(_oids(tips), commits)
                    if commits
                    else ()
                )
                wants = [want for want in wants if want not in below]
        if wants:
            request = self._request(wants, shape, await self._haves(tips))
            await self._note(request, shape, await self._pull(request))

    async def shallow(self, asked: Request, shape: Shape, *, afresh: bool = False) -> None:
        """Only as deep as the client asked, or down to the boundary that is here."""
        notes = Notes() if afresh else await asyncio.to_thread(self._history.notes)
        haves = [*_oids(notes.shallow[::-1]), *(await self._haves(notes.whole))[:16]]
        request = self._request(asked.wants, shape, haves)
        request.arguments += (each for each in asked.arguments if each.startswith(b"deepen"))
        request.shallows = _oids(notes.boundary)
        await self._note(request, shape, await self._pull(request))

    async def tags(self, tags: list[bytes]) -> None:
        """Tags whose targets are here already."""
        request = Request("fetch", self._history.repository.object_format, wants=tags)
        request.arguments = [b"ofs-delta", b"no-progress", b"filter tree:0", b"deepen 1", b"done"]
        await self._pull(request)
        await self.note(tags, Notes(), set())

    def _request(self, wants: list[bytes], shape: Shape, haves: list[bytes]) -> Request:
        # Thin, unlike a segment: the bases are here, and a shallow server needs it to leave out
        # the trees that we have.
        arguments = [b"thin-pack", b"ofs-delta", b"no-progress", b"done"]
        arguments.append(b"filter " + shape.history_filter.encode())
        object_format = self._history.repository.object_format
        return Request("fetch", object_format, wants=wants, haves=haves, arguments=arguments)

    async def _haves(self, tips: list[str]) -> list[bytes]:
        """One round must do: the newest tips, and ancestors in case those were rewritten."""
        if not tips:
            return []
        listing = ("rev-list", "--stdin", "--max-count=1024")
        newest = (
            await self._walker.git(*listing, "--no-walk", stdin=hex_lines(_oids(tips)))
        ).split()
        recent = (
            (await self._walker.git(*listing, stdin=b"\n".join(newest[:8]))).split()
            if newest
            else []
        )
        spaced = [recent[(1 << n) - 1] for n in range(len(recent).bit_length())]
        haves = [oid.decode() for oid in newest[:_MAX_HAVES] + spaced]
        return _oids(list(dict.fromkeys(tips[-8:] + haves)))

    async def _pull(self, request: Request) -> bytes:
        """Returns the response's preamble."""
        async for parent in self._route.suppliers():
            try:
                return await self._pull_from(parent, request)
            except NotKept:
                raise
            except CacheproxyError as error:
                self._route.pass_over(parent.host, error)
        return await self._pull_from(self._route.remote, request)

    async def _pull_from(self, remote: Remote, request: Request) -> bytes:
        reader, history = PackfileReader(), self._history
        try:
            # Not straight into the history: git leaves the file of a pack that it refuses.
            async with remote.host.fills, self._store.workspace(history.repository) as work:
                file = work.path / "pulled.pack"
                await self._walker.children.run(
                    history.path,
                    *("index-pack", "--stdin", "--fix-thin", str(file)),
                    stdin=self._metered(remote, remote.pack(request, reader), work),
                    lane="download",
                )
                await self._store.writer.run(history.adopt, file)
        except GitFailed as error:
            if history.gone:
                raise NotKept("the history was dropped meanwhile") from error
            if local := self._store.writer.local_fault(str(error)):
                raise local from error
            raise remote.host.fault(
                BadReply(f"{remote.host.title} sent a bad pack: {error}")
            ) from error
        finally:
            with suppress(NotKept):
                await asyncio.shield(self._store.remeasure(history))
        if len(await self._walker.types(request.wants)) < len(set(request.wants)):
            raise remote.host.fault(BadReply(f"{remote.host.title} sent other objects"))
        return bytes(reader.preamble)

    async def _metered(
        self, remote: Remote, pieces: AsyncGenerator[bytes], work: Tenant
    ) -> AsyncGenerator[bytes]:
        store, head = self._store, b""
        async with aclosing(pieces):
            async for piece in pieces:
                room = len(piece)
                if len(head) < pack.HEADER_SIZE <= len(head := head + piece[: pack.HEADER_SIZE]):
                    with remote.blaming_host():
                        count = pack.parse_header(head)
                    if count > store.settings.max_clone_objects:
                        raise TooManyObjects
                    self.objects += count
                    room += count * _INDEX_BYTES
                head = head[: pack.HEADER_SIZE]
                if self._history.size + work.size + room > store.max_segment:
                    raise Oversized
                await store.grow(work, room)
                self.size += len(piece)
                yield piece

    async def _note(self, request: Request, shape: Shape, preamble: bytes) -> None:
        await self.note(request.wants, *notes_after(request, shape, preamble))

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
        if absent := [oid for oid in others if oid not in present]:
            await self._pull(lazy_fetch(absent, self._history.repository.object_format))
        await self._store.writer.run(self._history.add_notes, notes, unshallowed)
        await self._store.remeasure(self._history)


def shallow_lines(preamble: bytes, word: str = "shallow") -> list[str]:
    return re.findall(rf"[0-9a-f]{{4}}{word} ([0-9a-f]{{40,64}})", preamble.decode("latin-1"))


def notes_after(request: Request, shape: Shape, preamble: bytes) -> tuple[Notes, set[str]]:
    """What a history holds once it has taken in the answer to `request`."""
    boundary = shallow_lines(preamble)
    tips = [want.hex() for want in request.wants]
    if request.deepens or request.shallows:
        if not shape.trees:
            return Notes(), set()
        return Notes(shallow=tips, boundary=boundary), set(shallow_lines(preamble, "unshallow"))
    if boundary:
        raise NotKept("the origin's own repository is shallow", lasting=True)
    return Notes(whole=tips) if shape.trees else Notes(treeless=tips), set()


def whole_tips(notes: Notes, shape: Shape) -> list[str]:
    return notes.whole if shape.trees else notes.whole + notes.treeless


def _oids(texts: list[str]) -> list[bytes]:
    return [bytes.fromhex(text) for text in texts]
