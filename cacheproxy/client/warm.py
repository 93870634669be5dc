"""Warms a cache from outside: a blobless clone through it, and then the files in large fetches."""

import math
import os
import re
import subprocess
import tempfile
from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import IO

from cacheproxy.client import address, warm_lfs
from cacheproxy.client.git import Git, complaint, kill, printable, say
from cacheproxy.client.mapping import locate
from cacheproxy.client.plan import Wishes
from cacheproxy.client.warm_progress import Progress
from cacheproxy.config.values import tracked_directory
from cacheproxy.errors import CacheproxyError, UsageError
from cacheproxy.gitconfig import lfs
from cacheproxy.gitconfig.credentials import credential_config
from cacheproxy.gitconfig.places import Location, gets_login
from cacheproxy.protocol.ids import IdArray, to_lines
from cacheproxy.warm.files import CHANGES, TREE, Files

# Batches are equal in size, so that no small last one looks like the step of a walk.
_BATCH = 10_000
_SILENCE = 300
_PIECE = 256 * 1024
_RECEIVING = re.compile(r"(?:Receiving|Unpacking) objects: +\d+% \((\d+)/(\d+)\)")
_CHATTER = re.compile(r"Cloning into|(remote: )?(\w+ (objects|deltas):|Total \d)")
_FETCH = ("fetch", "--progress", "--no-tags", "--no-write-fetch-head", "--filter=blob:none")


@dataclass(frozen=True)
class Scope:
    refs: Sequence[str]
    directories: Sequence[str]
    history: bool
    lfs: bool = False

    def __post_init__(self) -> None:
        for ref in self.refs:
            if not re.fullmatch(r"[^-+\s:*][^\s:*]*", ref):
                raise UsageError(f"--ref {printable(ref)}: expected a branch, a tag or a commit")
        for directory in self.directories:
            try:
                tracked_directory(directory)
            except ValueError as error:
                raise UsageError(f"--path {directory}: {error}") from None

    def files(self) -> Files:
        paths = [os.fsencode(tracked_directory(each)) for each in self.directories]
        return Files(paths if all(paths) else [])


def warm(url: str, scope: Scope, wishes: Wishes) -> None:
    outside = Git.outside()
    origin_url = outside.url_of(url)
    if scope.lfs:
        warm_lfs.require(outside)
    caches = dict.fromkeys(map(address.cache_base, wishes.caches))
    for location in [locate(cache, wishes.http_url or origin_url, outside) for cache in caches]:
        if not gets_login(location.url, wishes.allow_http):
            say(
                f"{location.cache} is plain HTTP, so it gets no credential; for a private "
                "repository use https://, or --allow-http-credentials"
            )
        with tempfile.TemporaryDirectory(prefix="cacheproxy-warm-") as scratch:
            directory = Path(scratch, "clone.git")
            on_cache = replace(location, url=lfs.endpoint(location.url))
            git = Git({"GIT_DIR": str(directory), "GIT_TERMINAL_PROMPT": "0"}).with_config(
                [
                    *credential_config(location, allow_http=wishes.allow_http),
                    # Where the hand-over finds a login that is part of the URL.
                    ("remote.source.url", origin_url),
                    (f"http.{location.url}.lowSpeedLimit", "1"),
                    (f"http.{location.url}.lowSpeedTime", str(_SILENCE)),
                    *credential_config(on_cache, allow_http=wishes.allow_http),
                    ("lfs.url", on_cache.url),
                    ("protocol.version", "2"),
                    ("fetch.negotiationAlgorithm", "noop"),
                    ("maintenance.auto", "false"),
                    ("gc.auto", "0"),
                ]
            )
            progress = Progress()
            try:
                count, objects = _warm(git, directory, location, scope, progress)
            finally:
                progress.clear()
        more = f", with {objects:,} LFS objects" * scope.lfs
        print(f"{location.url} is warm: its commits and trees, and {count:,} file versions{more}")


def _warm(
    git: Git, directory: Path, location: Location, scope: Scope, progress: Progress
) -> tuple[int, int]:
    """Returns the numbers of file versions and of LFS objects."""
    say(f"fetching commits and trees through {location.cache}")
    clone = ("clone", "--bare", "--progress", "--template=", "--origin=origin")
    _transfer(
        git,
        [*clone, "--filter=blob:none", "--", location.url, str(directory)],
        partial(progress.show, "commits and trees"),
    )
    blobs = _blobs(git, [_commit(git, ref) for ref in scope.refs or ["HEAD"]], scope)
    packs = directory / "objects" / "pack"
    history, total = set(packs.iterdir()), len(blobs)
    pointers: dict[str, int] = {}
    step = math.ceil(total / math.ceil(total / _BATCH)) if total else 1
    for start in range(0, total, step):
        batch = blobs[start : start + step]

        def show(done: int, of: int, start: int = start, size: int = len(batch)) -> None:
            progress.show("files", start + size * done // max(of, 1), total)

        show(0, 1)
        wants = to_lines(batch).decode()
        _transfer(git, [*_FETCH, "--recurse-submodules=no", "--stdin", "origin"], show, wants)
        progress.reached("files", start + len(batch), total)
        if scope.lfs:
            pointers |= warm_lfs.find_pointers(git, wants)
        for file in set(packs.iterdir()) - history:  # it is the cache that should keep them
            file.chmod(0o600)  # Windows removes no file that is read-only
            file.unlink()
    warm_lfs.download(
        git, directory, pointers, lambda done: progress.show("LFS objects", done, len(pointers))
    )
    return total, len(pointers)


def _commit(git: Git, ref: str) -> str:
    def find(name: str) -> str:
        return git.run("rev-parse", "--verify", "--quiet", f"{name}^{{commit}}").stdout.strip()

    # A clone brings only branches and tags.
    if not (commit := find(ref)) and ref.startswith("refs/"):
        known = ("-c", "fetch.negotiationAlgorithm=consecutive")
        _transfer(git, [*known, *_FETCH, "origin", f"+{ref}:refs/warm"], lambda *_: None)
        commit = find("refs/warm")
    if not commit:
        raise CacheproxyError(f"the repository has no commit at {ref}; name a branch with --ref")
    return commit


def _blobs(git: Git, commits: list[str], scope: Scope) -> IdArray:
    files = scope.files()
    for commit in dict.fromkeys(commits):
        _read(git, [*TREE, commit], files.add_tree)
    if scope.history:
        with tempfile.TemporaryFile() as listed:
            _read(git, ["rev-list", *commits, "--"], listed.write)
            listed.seek(0)
            _read(git, CHANGES, files.add_changes, listed)
    if files.unseen:
        raise CacheproxyError(f"--path {os.fsdecode(min(files.unseen))}: no such directory there")
    return files.blobs()


def _read(
    git: Git, args: Sequence[str], take: Callable[[bytes], object], stdin: IO[bytes] | None = None
) -> None:
    """As bytes, since paths can be in any encoding."""
    with tempfile.TemporaryFile() as words:
        with subprocess.Popen(
            ["git", *args],
            stdin=stdin or subprocess.DEVNULL,
            stdout=subprocess.PIPE,
            stderr=words,
            env=os.environ | dict(git.env),
        ) as process:
            assert process.stdout
            while piece := process.stdout.read(_PIECE):
                take(piece)
        if process.returncode:
            words.seek(0)
            why = complaint(words.read().decode(errors="replace"))
            raise CacheproxyError(f"git {args[0]} failed: {why}")


def _transfer(git: Git, args: list[str], show: Callable[[int, int], None], stdin: str = "") -> None:
    words: deque[str] = deque(maxlen=5)
    with tempfile.TemporaryFile() as wants:
        wants.write(stdin.encode())
        wants.seek(0)
        with subprocess.Popen(
            ["git", *args],
            stdin=wants,
            stdout=subprocess.DEVNULL,
            stderr=subprocess.PIPE,
            env=os.environ | dict(git.env) | {"LANGUAGE": "en"},
            errors="replace",  # text mode also ends a line at each carriage return
            start_new_session=True,
        ) as process:
            assert process.stderr
            try:
                for line in process.stderr:
                    if received := _RECEIVING.match(line):
                        show(int(received[1]), int(received[2]))
                    elif line.strip() and not _CHATTER.match(line):
                        words.append(line)
            except BaseException:
                kill(process)
                raise
    if process.returncode:
        why = complaint("".join(words))
        if "told us to quit" in why:
            why = "the repository needs a login, and git has none for its origin to hand over"
        raise CacheproxyError(f"warming failed: {why}")
