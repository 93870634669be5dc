"""Lets git decide what a reply holds: the negotiation, the shallow boundary and the object walk."""

import asyncio
import secrets
from collections.abc import AsyncIterator, Callable, Iterable, Sequence
from contextlib import aclosing, asynccontextmanager, suppress
from dataclasses import dataclass, field

from cacheproxy.clone.scope import Scope
from cacheproxy.errors import GitFailed, ProtocolError, RemoteError, TooManyObjects
from cacheproxy.git.commands import object_types
from cacheproxy.git.diffs import Commit, Entry, added_by, changes, parents_first, parse_commits
from cacheproxy.git.lines import (
    hex_lines,
    listed_ids,
    named_lines,
    parse_ids,
    part_lines,
    revision_lines,
    tag_targets,
)
from cacheproxy.git.runner import Git, Priority
from cacheproxy.protocol import ids
from cacheproxy.protocol.ids import Ids, are_many, compact
from cacheproxy.protocol.objects import OID_SIZE
from cacheproxy.protocol.request import Request
from cacheproxy.protocol.response import PackfileReader
from cacheproxy.store.history import History
from cacheproxy.store.listing import Listing, whole_lines
from cacheproxy.store.notes import Notes
from cacheproxy.store.scratch import Desk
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
    listing: Listing  # for pack-objects: edges, commits, trees and tags
    revisions: list[bytes] = field(default_factory=list)  # empty if there is no pack
    shallows: list[bytes] = field(default_factory=list)
    thin: bool = False  # deltas may rest on the files of the commits where the walk ends
    on_base: bool = False  # a base's commit is among the excluded revisions
    blobs: Sequence[bytes] = ()
    paths: dict[bytes, bytes] | None = None  # of the blobs, if no walk has listed them

    @property
    def excluded(self) -> list[bytes]:
        return parse_ids(b" ".join(line[1:] for line in self.revisions if line.startswith(b"^")))


class Walker:
    """Git in one history. Raises GitFailed where the history lacks something."""

    def __init__(self, git: Git, history: History, desk: Desk) -> None:
        self.git, self.history, self.desk = git, history, desk
        self.when_long: Callable[[], object] = lambda: None  # a walk will take a while
        self._oid_size = OID_SIZE[history.repository.object_format]

    async def notes(self) -> Notes:
        return await asyncio.to_thread(self.history.notes)

    async def types(self, oids: Iterable[bytes]) -> dict[bytes, bytes]:
        """Of those that are present."""
        return await object_types(self.git, oids)

    async def peel(self, oids: Sequence[bytes]) -> tuple[set[bytes], list[bytes]]:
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

    async def is_whole(
        self,
        roots: Iterable[bytes],
        whole: list[bytes],
        scope: Scope,
        boundary: Iterable[bytes] = (),
    ) -> bool:
        try:
            await self.check_whole(roots, whole, scope, boundary)
        except GitFailed:
            return False
        return True

    async def check_whole(
        self,
        roots: Iterable[bytes],
        whole: list[bytes],
        scope: Scope,
        boundary: Iterable[bytes],
        *,
        alone: bool = False,
    ) -> None:
        """That there is no hole from `roots` down to `whole` tips and `boundary`.

        If git sees a clone's pack `alone`, that includes its blobs.
        """
        selection = await self._select(roots, whole, boundary)
        if scope.trees and not alone and (snapshot := self.history.snapshot):
            with suppress(GitFailed, TooManyObjects):
                commits, _ = await self.commits_and_tags(selection)
                known = [snapshot.commit]
                await changes(self.git, (c._replace(parents=c.parents or known) for c in commits))
                return
        options = ["--objects", *["--filter=blob:none"] * (not (alone and scope.unfiltered))]
        command = ["rev-list", "--stdin", "--quiet", *options * scope.trees]
        is_all = scope.trees and not (alone or whole or selection.shallows)
        await self._run(self._over_all() if is_all else self.git, command, selection)

    async def reached(
        self, roots: list[bytes], whole: list[bytes], boundary: Iterable[bytes], *limits: str
    ) -> set[bytes] | None:
        """The commits from `roots` down to `whole` tips and `boundary`. None at a hole."""
        selection = await self._select(roots, whole, boundary)
        try:
            listed = await self._run(self.git, ["rev-list", "--stdin", *limits], selection)
        except GitFailed:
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
        selection, sign = Selection(bytes(reader.preamble), Listing(self.desk)), b""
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
        if not haves or self.history.snapshot:  # where each would cost a walk of all files
            return []
        command = ["rev-list", "--stdin", f"--max-count={_RECENT}", "--format=%T"]
        with suppress(GitFailed):  # the history ends sooner than the client's
            git = self.git.at(Priority.LOOKUP)
            listed = await self._run(git, command, await self._select(haves, [], shallows))
            return list(await self.types(parse_ids(b" ".join(listed.splitlines()[1::2]))))
        return []

    async def commits_and_tags(self, selection: Selection) -> tuple[list[Commit], list[bytes]]:
        """Parents first. Raises TooManyObjects if they are many, or a want leads to no commit."""
        wants = parse_ids(b" ".join(each for each in selection.revisions if each[:1] != b"^"))
        command = ["-c", "core.commitGraph=true"] * selection.on_base
        command += ["rev-list", "--stdin", "--parents", "--format=%T", f"--max-count={ids.MANY}"]
        listed, types = await side_by_side(
            self._run(self.git, command, selection), self.types(wants)
        )
        others = [oid for oid, type_ in types.items() if type_ != b"commit"]
        if listed.count(b"\n") > ids.MANY or (others and (await self.peel(others))[1]):
            raise TooManyObjects("a walk would do better")
        commits = await in_bulk_thread(lambda: parents_first(parse_commits(listed)))
        return commits, await self.tag_objects(others) if others else []

    async def list_objects(self, selection: Selection, scope: Scope) -> None:
        """Fills in the listing and the blobs."""
        if self.history.snapshot and selection.excluded:
            with suppress(GitFailed, TooManyObjects):
                return await self._list_changes(selection, scope)
        selection.listing, blobs = await self._list(selection, scope)
        selection.blobs = await self._unpack(blobs)

    async def list_in_two(self, selection: Selection, scope: Scope, commits: int) -> None:
        """The same for a clone, on two processors. One takes the newest `commits`.

        A tree may then be listed twice, and git packs it once.
        """
        (newer, blobs), (older, old_blobs) = await side_by_side(
            self._list(selection, scope, f"--max-count={commits}"),
            self._list(selection, scope, f"--skip={commits}"),
        )
        selection.listing = await newer.add_all(older.lines())
        selection.blobs = await self._unpack(blobs + old_blobs)

    async def list_entries(
        self,
        selection: Selection,
        scope: Scope,
        commits_and_tags: list[bytes],
        entries: list[Entry],
        edges: list[bytes],
    ) -> None:
        """The same, from what is known to belong in it."""
        trees = {entry.oid: entry.path for entry in entries if entry.is_tree}
        blobs = {
            entry.oid: entry.path for entry in entries if scope.blob_limit and not entry.is_tree
        }
        selection.listing = Listing(self.desk, edges * selection.thin)
        await selection.listing.add(hex_lines(commits_and_tags) + named_lines(trees))
        selection.blobs, selection.paths = list(blobs), blobs

    async def list_with_paths(self, selection: Selection, git: Git) -> Listing:
        """The listing again, with each blob that this `git` can read."""
        if (paths := selection.paths) is not None:
            listing = Listing(self.desk, selection.listing.edges)
            await listing.add_all(selection.listing.lines())
            await listing.add(named_lines({oid: paths[oid] for oid in selection.blobs}))
            return listing
        git = git.over(selection.listing.count)
        return (await self._walk(git, selection, ["--missing=allow-any"]))[0]

    async def _list_changes(self, selection: Selection, scope: Scope) -> None:
        """A walk would first go through every file of the excluded commits."""
        commits, tags = await self.commits_and_tags(selection)
        cut, known = set(parse_ids(b" ".join(selection.shallows))), selection.excluded[:1]
        commits = [each._replace(parents=known) if each.oid in cut else each for each in commits]
        found = await changes(self.git, commits) if scope.trees else None
        entries = [] if found is None else await in_bulk_thread(added_by, commits, found)
        listed = dict.fromkeys(commit.oid for commit in reversed(commits))
        edges = [oid for commit in commits for oid in commit.parents if oid not in listed]
        await self.list_entries(
            selection, scope, [*listed, *tags], entries, [*dict.fromkeys(edges)]
        )

    async def _list(
        self, selection: Selection, scope: Scope, *limits: str
    ) -> tuple[Listing, bytearray]:
        options = [f"--filter={scope.history_filter}", *limits]
        if scope.blob_limit:
            options.append("--filter-print-omitted")
        if not scope.trees:
            options.append("--missing=print")  # or git would read the trees that it leaves out
        is_all = scope.from_boundary or not (scope.cut or selection.excluded)
        git = self._over_all() if is_all and scope.trees else self.git
        return await self._walk(git, selection, options)

    async def _walk(
        self, git: Git, selection: Selection, options: list[str]
    ) -> tuple[Listing, bytearray]:
        """Lists objects as pack-objects would choose them, and the ids of those filtered out."""
        # The graph spares the walk from the base's commit down to where old branches left it.
        command = ["-c", "core.commitGraph=true"] * selection.on_base
        command += ["rev-list", "--stdin", "--objects", *options]
        command += ["--objects-edge" + "-aggressive" * bool(selection.shallows)] * selection.thin
        listing, omitted = Listing(self.desk), bytearray()
        async with self._shallow(selection) as shallow:
            walk = git.stream(*shallow, *command, stdin=_lines(selection.revisions))
            async with aclosing(whole_lines(walk)) as pieces:
                async for piece in pieces:
                    edges, lines, blobs = await in_bulk_thread(_split, piece, self._oid_size)
                    listing.edges += edges
                    omitted += blobs
                    await listing.add(lines)
                    if are_many(listing.count):
                        self.when_long()
        return listing, omitted

    async def _select(
        self, roots: Iterable[bytes], excluded: Iterable[bytes], boundary: Iterable[bytes]
    ) -> Selection:
        lines = await asyncio.to_thread(lambda: revision_lines(roots, excluded).split())
        return Selection(b"", Listing(self.desk), lines, hex_lines(boundary).split())

    async def _unpack(self, blobs: bytearray) -> Sequence[bytes]:
        return await in_bulk_thread(lambda: compact(Ids.unpack(blobs, self._oid_size)))

    def _over_all(self) -> Git:
        return self.git.over(self.history.objects)

    async def _run(self, git: Git, command: list[str], selection: Selection) -> bytes:
        async with self._shallow(selection) as shallow:
            return await git.run(*shallow, *command, stdin=_lines(selection.revisions))

    @asynccontextmanager
    async def _shallow(self, selection: Selection) -> AsyncIterator[tuple[str, ...]]:
        """Git's options for ending the history at its shallow commits."""
        if not selection.shallows:
            yield ()
            return
        file = self.history.pack_directory / f"tmp_shallow_{secrets.token_hex(8)}"
        try:
            await asyncio.to_thread(file.write_bytes, _lines(selection.shallows))
            yield "--shallow-file", str(file)
        except OSError as error:
            raise GitFailed(str(error)) from error
        finally:
            with suppress(OSError):  # a read-only disk refuses this too
                file.unlink()


def _lines(lines: list[bytes]) -> bytes:
    return b"".join(line + b"\n" for line in lines)


def _split(lines: bytes, oid_size: int) -> tuple[list[bytes], bytes, bytes]:
    """The edges, the objects' lines, and the ids that the filter left out."""
    if absent := part_lines(lines, b"?")[0]:
        raise GitFailed(f"missing object {absent[1:].split(maxsplit=1)[0].decode()}")
    edges, lines = part_lines(lines, b"-")
    omitted, lines = part_lines(lines, b"~")
    return parse_ids(edges.replace(b"-", b"")), lines, listed_ids(omitted, oid_size, 1).tobytes()
