"""Asks git about a history: what is there, what is whole, and how it answers a request."""

import asyncio
from collections.abc import Iterable, Sequence
from contextlib import suppress

from cacheproxy.clone.scope import Scope
from cacheproxy.clone.selection import Selection
from cacheproxy.errors import GitFailed, ProtocolError, RemoteError, TooManyObjects
from cacheproxy.git.commands import object_types
from cacheproxy.git.diffs import Commit, changes, parents_first, parse_commits
from cacheproxy.git.lines import hex_lines, parse_ids, revision_lines, tag_targets
from cacheproxy.git.runner import Git, Priority
from cacheproxy.protocol import ids
from cacheproxy.protocol.request import Request
from cacheproxy.protocol.response import PackfileReader
from cacheproxy.store.history import History
from cacheproxy.store.listing import Listing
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


class Walker:
    """Git in one history. Raises GitFailed where the history lacks something."""

    def __init__(self, git: Git, history: History, desk: Desk) -> None:
        self.git, self.history, self.desk = git, history, desk

    async def notes(self) -> Notes:
        return await asyncio.to_thread(self.history.notes)

    async def types(self, oids: Iterable[bytes]) -> dict[bytes, bytes]:
        """Of those that are present."""
        return await object_types(self.git, oids)

    async def peel(
        self, oids: Sequence[bytes], type_: bytes = b"commit"
    ) -> tuple[set[bytes], list[bytes]]:
        """The objects of that type that they lead to, and those of them that lead to none here."""
        names = hex_lines(oids).replace(b"\n", b"^{%b}\n" % type_)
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
        await selection.run(self.git.over(self.history.objects) if is_all else self.git, command)

    async def reached(
        self, roots: list[bytes], whole: list[bytes], boundary: Iterable[bytes], *limits: str
    ) -> set[bytes] | None:
        """The commits from `roots` down to `whole` tips and `boundary`. None at a hole."""
        selection = await self._select(roots, whole, boundary)
        try:
            listed = await selection.run(self.git, ["rev-list", "--stdin", *limits])
        except GitFailed:
            return None
        return set(await in_bulk_thread(parse_ids, listed))

    async def whole_down_to(
        self, roots: list[bytes], whole: list[bytes], scope: Scope, boundary: Iterable[bytes]
    ) -> set[bytes] | None:
        """The same, where an absent tree is a hole too if the scope has trees."""
        reaching = self.reached(roots, whole, boundary)
        if not scope.trees:
            return await reaching
        found, is_whole = await side_by_side(reaching, self.is_whole(roots, whole, scope, boundary))
        return found if is_whole else None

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
            listed = await (await self._select(haves, [], shallows)).run(git, command)
            return list(await self.types(parse_ids(b" ".join(listed.splitlines()[1::2]))))
        return []

    async def commits_and_tags(self, selection: Selection) -> tuple[list[Commit], list[bytes]]:
        """Parents first. Raises TooManyObjects if they are many, or a want leads to no commit."""
        command = ["-c", "core.commitGraph=true"] * selection.on_base
        command += ["rev-list", "--stdin", "--parents", "--format=%T", f"--max-count={ids.MANY}"]
        wanted = await selection.wanted()
        listed, types = await side_by_side(selection.run(self.git, command), self.types(wanted))
        others = [oid for oid, type_ in types.items() if type_ != b"commit"]
        if listed.count(b"\n") > ids.MANY or (others and (await self.peel(others))[1]):
            raise TooManyObjects("a walk would do better")
        commits = await in_bulk_thread(lambda: parents_first(parse_commits(listed)))
        return commits, await self.tag_objects(others) if others else []

    async def _select(
        self, roots: Iterable[bytes], excluded: Iterable[bytes], boundary: Iterable[bytes]
    ) -> Selection:
        lines = await asyncio.to_thread(lambda: revision_lines(roots, excluded).split())
        return Selection(b"", Listing(self.desk), lines, hex_lines(boundary).split())
