"""Lets git decide what a reply holds: the negotiation, the shallow boundary and the object walk."""

import asyncio
import re
import secrets
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field

from cacheproxy.clone.scope import Scope
from cacheproxy.errors import GitFailed, ProtocolError, RemoteError
from cacheproxy.protocol.request import Request
from cacheproxy.protocol.response import PackfileReader
from cacheproxy.store.bare import History
from cacheproxy.store.children import Children, Lane
from cacheproxy.tasks import in_bulk_thread

# In place of pack-objects, upload-pack runs a hook whose "pack" is the revisions to pack. It reads
# them all first: upload-pack takes no output while it writes, so both pipes could fill.
_UPLOAD_PACK = (
    *("-c", r'uploadpack.packObjectsHook=all=$(cat); printf "PACK\n%s\n" "$all" #'),
    *("-c", "uploadpack.allowFilter=true"),
    *("-c", "uploadpack.allowAnySHA1InWant=true"),
    *("upload-pack", "--stateless-rpc", "--strict"),
)
# The files of this many of a client's newest commits are left out of its pack.
_RECENT = 100


@dataclass
class Selection:
    preamble: bytes  # the response up to its pack, or all of it if there is none
    revisions: list[bytes] = field(default_factory=list)  # empty if there is no pack
    shallows: list[bytes] = field(default_factory=list)
    listing: bytes = b""  # for pack-objects: edges, commits, trees and tags
    blobs: list[bytes] = field(default_factory=list)


def hex_lines(oids: Iterable[bytes]) -> bytes:
    return "".join(f"{oid.hex()}\n" for oid in oids).encode()


def revision_lines(tips: Iterable[bytes], excluded: Iterable[bytes]) -> bytes:
    """For `--stdin`: what `tips` reach, less what `excluded` do."""
    return hex_lines(tips) + "".join(f"^{oid.hex()}\n" for oid in excluded).encode()


def tag_targets(batch: bytes) -> dict[bytes, bytes]:
    """Reads `cat-file --batch` by its sizes, since a tag's message can say anything."""
    targets, at = {}, 0
    while at < len(batch):
        start = batch.index(b"\n", at) + 1
        match batch[at:start].split():
            case [_, _, size]:
                at = start + int(size) + 1
            case _:  # missing
                at = start
        match batch[start : min(at, start + 200)].split()[:4]:
            case [b"object", oid, b"type", type_]:
                with suppress(ValueError):
                    targets[bytes.fromhex(oid.decode())] = type_
    return targets


class Walker:
    """Raises GitFailed where the history lacks something."""

    def __init__(self, children: Children, history: History) -> None:
        self.children, self.history = children, history

    async def git(
        self,
        *args: str,
        stdin: bytes = b"",
        lane: Lane = "reply",
        env: Mapping[str, str] | None = None,
    ) -> bytes:
        return await self.children.run(self.history.path, *args, stdin=stdin, lane=lane, env=env)

    async def types(self, oids: Iterable[bytes]) -> dict[bytes, bytes]:
        """Of those that are present."""
        check = "--batch-check=%(objectname) %(objecttype)"
        lines = await self.git("cat-file", "--buffer", check, stdin=hex_lines(oids), lane="lookup")
        pairs = (line.split() for line in lines.splitlines())
        return {bytes.fromhex(oid.decode()): type_ for oid, type_ in pairs if type_ != b"missing"}

    async def is_whole(self, roots: list[bytes], whole: list[bytes], scope: Scope) -> bool:
        """True if the history has no hole from `roots` down to `whole` tips."""
        return await self._reach(roots, whole, [], scope, "--quiet") is not None

    async def reached(
        self, roots: list[bytes], whole: list[bytes], boundary: Iterable[bytes], scope: Scope
    ) -> set[bytes] | None:
        """The history from `roots` down to `whole` tips and `boundary`. None if it has a hole."""
        if (listed := await self._reach(roots, whole, boundary, scope)) is None:
            return None
        return await in_bulk_thread(lambda: set(map(bytes.fromhex, listed.decode().split())))

    async def _reach(
        self,
        roots: list[bytes],
        whole: list[bytes],
        boundary: Iterable[bytes],
        scope: Scope,
        *options: str,
    ) -> bytes | None:
        options += ("--objects", "--no-object-names", "--filter=blob:none") * scope.trees
        revisions = await asyncio.to_thread(revision_lines, roots, whole)
        try:
            return await self._rev_list([*options], revisions, hex_lines(boundary), None)
        except GitFailed:
            return None

    async def tagged(self, tags: list[bytes]) -> dict[bytes, bytes]:
        """What these tags point at, and its type."""
        text = await self.git("cat-file", "--batch", stdin=hex_lines(tags), lane="lookup")
        return await in_bulk_thread(tag_targets, text)

    async def select(self, request: Request, scope: Scope) -> Selection:
        selection = await self._negotiate(request)
        if selection.revisions:
            if scope.trees:
                selection.revisions += await self._recent_trees(selection)
            await self._list(selection, request, scope)
        return selection

    async def can_select(self, request: Request, scope: Scope) -> bool:
        try:
            if (selection := await self._negotiate(request)).revisions:
                await self._list(selection, request, scope)
        except GitFailed:
            return False
        return True

    async def _list(self, selection: Selection, request: Request, scope: Scope) -> None:
        options = [f"--filter={scope.history_filter}"]
        if scope.blob_limit:
            options.append("--filter-print-omitted")
        if not scope.trees:
            options.append("--missing=print")  # or git would read the trees that it leaves out
        listing = await self.walk(selection, b"thin-pack" in request.arguments, *options)
        selection.listing, selection.blobs = await in_bulk_thread(_split, listing)

    async def _recent_trees(self, selection: Selection) -> list[bytes]:
        """Excludes the files of the client's newest commits, which a revert brings back.

        An origin with bitmaps leaves out all that the client has. A walk looks only at its edges.
        """
        if not (haves := [line[1:] for line in selection.revisions if line.startswith(b"^")]):
            return []
        options = [f"--max-count={_RECENT}", "--format=%T"]
        try:
            listed = await self._rev_list(options, _lines(haves), _lines(selection.shallows), None)
        except GitFailed:  # the history ends sooner than the client's
            return []
        trees = await self.types(bytes.fromhex(oid.decode()) for oid in listed.splitlines()[1::2])
        return [b"^" + oid.hex().encode() for oid in trees]

    async def walk(
        self, selection: Selection, thin: bool, *options: str, env: Mapping[str, str] | None = None
    ) -> bytes:
        """Lists objects as pack-objects would choose them."""
        edges = ["--objects-edge" + "-aggressive" * bool(selection.shallows)] * thin
        revisions, shallows = _lines(selection.revisions), _lines(selection.shallows)
        return await self._rev_list(["--objects", *options, *edges], revisions, shallows, env)

    async def _rev_list(
        self, options: list[str], revisions: bytes, shallows: bytes, env: Mapping[str, str] | None
    ) -> bytes:
        file = self.history.packs / f"tmp_shallow_{secrets.token_hex(8)}"
        command = ["rev-list", "--stdin", *options]
        try:
            if shallows:
                await asyncio.to_thread(file.write_bytes, shallows)
                command = ["--shallow-file", str(file), *command]
            return await self.git(*command, stdin=revisions, env=env)
        except OSError as error:
            raise GitFailed(str(error)) from error
        finally:
            if shallows:
                with suppress(OSError):  # a read-only disk refuses this too
                    file.unlink()

    async def tag_objects(self, tags: list[bytes]) -> bytes:
        """The lines for these tags, and for the tags that they point through."""
        options = (
            *("--stdin", "--objects", "--no-object-names", "--no-walk", "--filter=tree:0"),
            "--missing=allow-any",  # the trees of commits that a treeless clone brought
        )
        listed = await self.git("rev-list", *options, stdin=hex_lines(tags))
        types = await self.types(bytes.fromhex(oid) for oid in listed.decode().split())
        return hex_lines(oid for oid, type_ in types.items() if type_ == b"tag")

    async def _negotiate(self, request: Request) -> Selection:
        env = {"GIT_PROTOCOL": f"version={request.version}"}
        body = request.raw or await asyncio.to_thread(request.encode)
        response = await self.git(*_UPLOAD_PACK, str(self.history.path), stdin=body, env=env)
        reader = PackfileReader(optional=True)
        try:
            lines = reader.feed(response).splitlines()[1:]
        except (RemoteError, ProtocolError) as error:
            raise GitFailed(str(error)) from error
        selection, sign = Selection(bytes(reader.preamble)), b""
        for line in lines:
            if line.startswith(b"--shallow "):
                selection.shallows.append(line[10:])
            elif line == b"--not":
                sign = b"^"
            elif line:
                selection.revisions.append(sign + line)
        return selection


def _lines(lines: list[bytes]) -> bytes:
    return b"".join(line + b"\n" for line in lines)


def _split(listing: bytes) -> tuple[bytes, list[bytes]]:
    """What the filter left out comes last, each line after a tilde."""
    if absent := re.search(rb"^\?\w+", listing, re.MULTILINE):
        raise GitFailed(f"missing object {absent[0][1:].decode()}")
    found = re.search(rb"^~", listing, re.MULTILINE)
    cut = found.start() if found else len(listing)
    return listing[:cut], [bytes.fromhex(line[1:]) for line in listing[cut:].decode().split()]
