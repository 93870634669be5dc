"""Lets git decide what a reply holds: the negotiation, the shallow boundary and the object walk."""

import asyncio
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, field

from cacheproxy.errors import GitFailed, ProtocolError, RemoteError
from cacheproxy.history.shape import Shape
from cacheproxy.protocol.request import Request
from cacheproxy.protocol.response import PackfileReader
from cacheproxy.store.children import Children, Lane
from cacheproxy.store.history import History

# In place of pack-objects, upload-pack runs `cat`: its "pack" is then the revisions to pack.
_UPLOAD_PACK = (
    *("-c", "uploadpack.packObjectsHook=echo PACK; cat #"),
    *("-c", "uploadpack.allowFilter=true"),
    *("-c", "uploadpack.allowAnySHA1InWant=true"),
    *("upload-pack", "--stateless-rpc", "--strict"),
)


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

    async def beyond(self, tips: list[bytes], commits: list[bytes]) -> set[bytes]:
        """Those of `commits` that no tip reaches."""
        revisions = revision_lines(commits, tips)
        listed = set((await self.git("rev-list", "--stdin", stdin=revisions)).split())
        return {commit for commit in commits if commit.hex().encode() in listed}

    async def tagged(self, tags: list[bytes]) -> dict[bytes, bytes]:
        """What these tags point at, and its type."""
        text = await self.git("cat-file", "--batch", stdin=hex_lines(tags), lane="lookup")
        pairs = re.findall(
            rb"^\w+ tag \d+\nobject ([0-9a-f]{40}|[0-9a-f]{64})\ntype (\w+)$", text, re.M
        )
        return {bytes.fromhex(oid.decode()): type_ for oid, type_ in pairs}

    async def select(self, request: Request, shape: Shape) -> Selection:
        selection = await self._negotiate(request)
        if selection.revisions:
            options = [f"--filter={shape.history_filter}"]
            if shape.blob_limit:
                options.append("--filter-print-omitted")
            if not shape.trees:
                options.append("--missing=print")  # or git would read the trees that it leaves out
            listing = await self.walk(selection, b"thin-pack" in request.arguments, *options)
            selection.listing, selection.blobs = await asyncio.to_thread(_split, listing)
        return selection

    async def walk(
        self, selection: Selection, thin: bool, *options: str, env: Mapping[str, str] | None = None
    ) -> bytes:
        """Lists objects as pack-objects would choose them."""
        file = self.history.packs / f"tmp_shallow_{id(selection)}"
        try:
            command = ["rev-list", "--stdin", "--objects", *options]
            if selection.shallows:
                await asyncio.to_thread(file.write_bytes, b"\n".join(selection.shallows) + b"\n")
                command = ["--shallow-file", str(file), *command]
            if thin:
                command.append("--objects-edge" + "-aggressive" * bool(selection.shallows))
            return await self.git(*command, stdin=b"\n".join(selection.revisions) + b"\n", env=env)
        except OSError as error:
            raise GitFailed(str(error)) from error
        finally:
            if selection.shallows:
                file.unlink(missing_ok=True)

    async def tag_objects(self, tags: list[bytes]) -> bytes:
        """The lines for these tags, and for the tags that they point through."""
        options = ("--stdin", "--objects", "--no-object-names", "--no-walk", "--filter=tree:0")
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


def _split(listing: bytes) -> tuple[bytes, list[bytes]]:
    """What the filter left out comes last, each line after a tilde."""
    if absent := re.search(rb"^\?\w+", listing, re.MULTILINE):
        raise GitFailed(f"missing object {absent[0][1:].decode()}")
    found = re.search(rb"^~", listing, re.MULTILINE)
    cut = found.start() if found else len(listing)
    return listing[:cut], [bytes.fromhex(line[1:]) for line in listing[cut:].decode().split()]
