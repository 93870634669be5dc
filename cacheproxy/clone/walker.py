"""Lets git decide what a reply holds: the negotiation, the shallow boundary and the object walk."""

import asyncio
import secrets
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass, field

from cacheproxy.clone.scope import Scope
from cacheproxy.errors import GitFailed, ProtocolError, RemoteError
from cacheproxy.git.commands import object_types
from cacheproxy.git.lines import hex_lines, parse_ids, revision_lines, tag_targets
from cacheproxy.git.runner import Git, Priority
from cacheproxy.protocol.request import Request
from cacheproxy.protocol.response import PackfileReader
from cacheproxy.store.history import History
from cacheproxy.store.notes import Notes
from cacheproxy.tasks import in_bulk_thread, side_by_side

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
    thin: bool = False  # deltas may rest on the files of the commits where the walk ends
    on_base: bool = False  # a base's commit is among the excluded revisions
    listing: bytes = b""  # for pack-objects: edges, commits, trees and tags
    blobs: list[bytes] = field(default_factory=list)


class Walker:
    """Git in one history. Raises GitFailed where the history lacks something."""

    def __init__(self, git: Git, history: History) -> None:
        self.git, self.history = git, history

    async def notes(self) -> Notes:
        return await asyncio.to_thread(self.history.notes)

    async def types(self, oids: Iterable[bytes]) -> dict[bytes, bytes]:
        """Of those that are present."""
        return await object_types(self.git, oids)

    async def peel(self, oids: list[bytes]) -> tuple[set[bytes], list[bytes]]:
        """The commits that they point at in the end, and those of them that point at none."""
        names = hex_lines(oids).replace(b"\n", b"^{commit}\n")
        command = ("cat-file", "--buffer", "--batch-check=%(objectname)")
        lines = (await self.git.at(Priority.LOOKUP).run(*command, stdin=names)).splitlines()
        others = [oid for oid, line in zip(oids, lines, strict=True) if line.endswith(b" missing")]
        return set(parse_ids(b" ".join(line for line in lines if b" " not in line))), others

    async def tagged(self, tags: list[bytes]) -> dict[bytes, bytes]:
        """What these tags point at, and its type, even if it is absent."""
        text = await self.git.at(Priority.LOOKUP).run("cat-file", "--batch", stdin=hex_lines(tags))
        return await in_bulk_thread(tag_targets, text)

    async def tag_objects(self, tags: list[bytes]) -> list[bytes]:
        """These tags, and the tags that they point through."""
        options = (
            *("--stdin", "--objects", "--no-object-names", "--no-walk", "--filter=tree:0"),
            "--missing=allow-any",  # the trees of commits that a treeless clone brought
        )
        listed = await self.git.run("rev-list", *options, stdin=hex_lines(tags))
        types = await self.types(parse_ids(listed))
        return [oid for oid, type_ in types.items() if type_ == b"tag"]

    async def commits_by_tree(self, commits: list[bytes]) -> dict[bytes, bytes]:
        """Their trees need not be here."""
        if not commits:
            return {}
        command = ("rev-list", "--stdin", "--no-walk", "--format=%T")
        listed = await self.git.at(Priority.LOOKUP).run(*command, stdin=hex_lines(commits))
        ids = parse_ids(listed.replace(b"commit", b""))
        return dict(zip(ids[1::2], ids[::2], strict=True))

    async def is_whole(self, roots: list[bytes], whole: list[bytes], scope: Scope) -> bool:
        """True if the history has no hole from `roots` down to `whole` tips."""
        return await self._reach(roots, whole, [], scope, "--quiet") is not None

    async def reached(
        self, roots: list[bytes], whole: list[bytes], boundary: Iterable[bytes], scope: Scope
    ) -> set[bytes] | None:
        """The history from `roots` down to `whole` tips and `boundary`. None if it has a hole."""
        if (listed := await self._reach(roots, whole, boundary, scope)) is None:
            return None
        return set(await in_bulk_thread(parse_ids, listed))

    async def negotiate(self, request: Request) -> Selection:
        """With nothing listed yet."""
        env = {"GIT_PROTOCOL": f"version={request.version}"}
        body = request.raw or await asyncio.to_thread(request.encode)
        response = await self.git.run(*_UPLOAD_PACK, str(self.history.path), stdin=body, env=env)
        reader = PackfileReader(optional=True)
        try:
            lines = reader.feed(response).splitlines()[1:]
        except (RemoteError, ProtocolError) as error:
            raise GitFailed(str(error)) from error
        selection, sign = Selection(bytes(reader.preamble)), b""
        selection.thin = b"thin-pack" in request.arguments
        for line in lines:
            if line.startswith(b"--shallow "):
                selection.shallows.append(line[10:])
            elif line == b"--not":
                sign = b"^"
            elif line:
                selection.revisions.append(sign + line)
        return selection

    async def recent_trees(self, haves: list[bytes], shallows: list[bytes]) -> list[bytes]:
        """Those of the client's newest commits, whose files a revert brings back.

        An origin with bitmaps leaves out all that the client has. A walk looks only at its edges.
        """
        if not haves:
            return []
        command = ["rev-list", "--stdin", f"--max-count={_RECENT}", "--format=%T"]
        with suppress(GitFailed):  # the history ends sooner than the client's
            git = self.git.at(Priority.LOOKUP)
            listed = await self._run(git, command, hex_lines(haves), hex_lines(shallows))
            return list(await self.types(parse_ids(b" ".join(listed.splitlines()[1::2]))))
        return []

    async def list_objects(self, selection: Selection, scope: Scope) -> None:
        """Fills in the listing and the blobs."""
        selection.listing, selection.blobs = await self._list(selection, scope)

    async def list_in_two(self, selection: Selection, scope: Scope, commits: int) -> None:
        """The same for a clone, on two processors. One takes the newest `commits`.

        A tree may then be listed twice, and git packs it once.
        """
        (newer, new_blobs), (older, old_blobs) = await side_by_side(
            self._list(selection, scope, f"--max-count={commits}"),
            self._list(selection, scope, f"--skip={commits}"),
        )
        selection.listing = newer + older
        selection.blobs = await in_bulk_thread(lambda: list(dict.fromkeys(new_blobs + old_blobs)))

    async def list_with_paths(self, selection: Selection, git: Git) -> bytes:
        """The listing again, with each blob that this `git` can read."""
        return await self._walk(git, selection, ["--missing=allow-any"])

    async def _list(
        self, selection: Selection, scope: Scope, *limits: str
    ) -> tuple[bytes, list[bytes]]:
        options = [f"--filter={scope.history_filter}", *limits]
        if scope.blob_limit:
            options.append("--filter-print-omitted")
        if not scope.trees:
            options.append("--missing=print")  # or git would read the trees that it leaves out
        return await in_bulk_thread(_split, await self._walk(self.git, selection, options))

    async def _walk(self, git: Git, selection: Selection, options: list[str]) -> bytes:
        """Lists objects as pack-objects would choose them."""
        # The graph spares the walk from the base's commit down to where old branches left it.
        command = ["-c", "core.commitGraph=true"] * selection.on_base
        command += ["rev-list", "--stdin", "--objects", *options]
        command += ["--objects-edge" + "-aggressive" * bool(selection.shallows)] * selection.thin
        return await self._run(
            git, command, _lines(selection.revisions), _lines(selection.shallows)
        )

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
            command = ["rev-list", "--stdin", *options]
            return await self._run(self.git, command, revisions, hex_lines(boundary))
        except GitFailed:
            return None

    async def _run(self, git: Git, command: list[str], stdin: bytes, shallows: bytes) -> bytes:
        if not shallows:
            return await git.run(*command, stdin=stdin)
        file = self.history.pack_directory / f"tmp_shallow_{secrets.token_hex(8)}"
        try:
            await asyncio.to_thread(file.write_bytes, shallows)
            return await git.run("--shallow-file", str(file), *command, stdin=stdin)
        except OSError as error:
            raise GitFailed(str(error)) from error
        finally:
            with suppress(OSError):  # a read-only disk refuses this too
                file.unlink()


def _lines(lines: list[bytes]) -> bytes:
    return b"".join(line + b"\n" for line in lines)


def _split(listing: bytes) -> tuple[bytes, list[bytes]]:
    """What the filter left out comes last, each line after a tilde."""
    # Not a pattern, which takes a tenth of a second over a whole history.
    lines = b"\n" + listing
    if (absent := lines.find(b"\n?")) >= 0:
        raise GitFailed(f"missing object {listing[absent + 1 :].split(maxsplit=1)[0].decode()}")
    cut = found if (found := lines.find(b"\n~")) >= 0 else len(listing)
    return listing[:cut], parse_ids(listing[cut:].replace(b"~", b""))
