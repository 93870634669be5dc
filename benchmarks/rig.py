"""What every case shares: the repository, the origin and the mirror, and caches on demand."""

import contextlib
import functools
import secrets
import tempfile
import time
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, TypeVar

from benchmarks.packs import PackChecker
from benchmarks.report import CACHE, MIRROR, ORIGIN, OTHER
from cacheproxy.demo import DemoError
from cacheproxy.demo.cache import Cache, start_cache
from cacheproxy.demo.git import git
from cacheproxy.demo.origin import Link, Origin, Traffic, start_origin
from cacheproxy.demo.repository import generate_repository

T = TypeVar("T")


@dataclass(frozen=True)
class Effort:
    rounds: int
    single_requests: int
    load_seconds: float
    big_blob_bytes: int
    slow_seconds: float
    generated_files: int
    stored_objects: int
    stored_repositories: int
    crowd_requests: int  # for each client
    paced_requests: int
    pushes: int
    rest_seconds: float  # after the last push, before the disk is measured
    monorepo_files: int
    lowers_thresholds: bool
    lfs_objects: int


FULL = Effort(
    5, 100, 2.0, 1 << 30, 10.0, 4000, 500_000, 1000, 20, 2000, 50, 15, 1_000_000, False, 1000
)
QUICK = Effort(1, 10, 0.1, 16 << 20, 0.2, 1000, 1000, 4, 1, 20, 1, 0, 1000, True, 3)


@dataclass
class Rig:
    home: Path
    git_dir: Path
    origin: Origin
    link: Link
    effort: Effort
    other: str | None
    kept: Path | None = None  # for repositories that take long to generate
    # Slow baselines that several cases share.
    memo: dict[object, Any] = field(default_factory=dict)

    @functools.cached_property
    def object_format(self) -> str:
        return git("--git-dir", self.git_dir, "rev-parse", "--show-object-format").decode().strip()

    @functools.cached_property
    def head_blobs(self) -> list[str]:
        """The distinct blobs that a checkout of HEAD needs."""
        listing = git("--git-dir", self.git_dir, "ls-tree", "-r", "-z", "HEAD")
        entries = (entry.split(None, 3) for entry in listing.split(b"\0") if entry)
        return sorted({entry[2].decode() for entry in entries if entry[1] == b"blob"})

    @functools.cached_property
    def checker(self) -> PackChecker:
        return PackChecker(self.home / "checker.git", self.object_format)

    @functools.cached_property
    def name(self) -> str:
        """The repository's path in the warm cases."""
        return self.publish(self.git_dir)

    @functools.cached_property
    def blobless_clone(self) -> Path:
        """A clone with nothing checked out, for cases to copy."""
        path, url = self.home / "blobless", f"{self.origin.near_url}/{self.name}"
        git("clone", "--quiet", "--filter=blob:none", "--no-checkout", url, path)
        return path

    @functools.cached_property
    def checked_out_clone(self) -> Path:
        path, url = self.home / "checked-out", f"{self.origin.near_url}/{self.name}"
        git("clone", "--quiet", "--filter=blob:none", url, path)
        return path

    @functools.cached_property
    def full_clone(self) -> Path:
        """With a work tree, whose attributes and mailmap shape what git prints."""
        git("clone", "--quiet", "--shared", self.git_dir, self.home / "full")
        return self.home / "full"

    def publish(self, git_dir: Path) -> str:
        """Serve a repository under a new path, which is therefore cold in any cache."""
        name = f"bench/{secrets.token_hex(4)}.git"
        (self.home / "origin" / name).symlink_to(git_dir)
        return name

    def columns(self, cache: Cache, name: str) -> dict[str, str]:
        """The URL of repository `name` in each column."""
        bases = {CACHE: cache.url, ORIGIN: self.origin.far_url, MIRROR: self.origin.near_url}
        if self.other:
            bases[OTHER] = self.other.rstrip("/")
        return {column: f"{base}/{name}" for column, base in bases.items()}

    @contextlib.contextmanager
    def scratch(self) -> Iterator[Path]:
        with tempfile.TemporaryDirectory(dir=self.home) as path:
            yield Path(path)

    @contextlib.contextmanager
    def cache(
        self, *options: str, origin: str | None = None, command: Sequence[str] | None = None
    ) -> Iterator[Cache]:
        """An empty cache, by default in front of the distant origin."""
        with (
            self.scratch() as home,
            start_cache(
                origin or self.origin.far_url, home, options=options, program=command
            ) as cache,
        ):
            yield cache

    def writable_copy(self, directory: Path) -> Path:
        """Branches and tags, on the same packs."""
        git("clone", "--quiet", "--bare", self.git_dir, directory / "copy.git")
        return directory / "copy.git"

    def await_idle(self, cache: Cache, patience: float = 600, pause: float = 0.1) -> None:
        """Until it has taken in what it fetched, so that this slows no later measurement."""
        gauges = ("cacheproxy_builds_in_flight", "cacheproxy_repacks_due")
        failure = "the cache never finished its background work"
        wait_while(lambda: any(map(cache.metric, gauges)), failure, patience, pause)

    def settled_traffic(self) -> Traffic:
        """The relay's counts once it is quiet, so that work done after a reply is charged too."""
        traffic = self.origin.traffic()
        for _ in range(200):
            time.sleep(0.1 + 2 * self.link.rtt)
            before, traffic = traffic, self.origin.traffic()
            if traffic == before:
                return traffic
        raise DemoError("the link to the origin never went quiet")


def wait_while(is_so: Callable[[], object], failure: str, patience: float, pause: float) -> None:
    deadline = time.monotonic() + patience
    while is_so():
        if time.monotonic() > deadline:
            raise DemoError(failure)
        time.sleep(pause)


def disk_used(directory: Path) -> int:
    """Allocated bytes, as `du` counts them."""
    total = 0
    for path in directory.rglob("*"):
        try:
            total += path.lstat().st_blocks * 512
        except FileNotFoundError:
            continue  # the cache removed it meanwhile
    return total


def in_turn(columns: Mapping[str, T], round_number: int) -> list[tuple[str, T]]:
    """The columns in an order that rotates, so that none always runs first or after another."""
    items = list(columns.items())
    first = round_number % len(items)
    return items[first:] + items[:first]


@contextlib.contextmanager
def open_rig(repo: Path | None, effort: Effort, other: str | None, port: int) -> Iterator[Rig]:
    with tempfile.TemporaryDirectory(prefix="cacheproxy-bench-") as directory:
        home, link = Path(directory), Link()
        if repo is None:
            repo = home / "generated.git"
            generate_repository(repo, files=effort.generated_files)
        git_dir = _git_dir(repo)
        (home / "origin" / "bench").mkdir(parents=True)
        with start_origin(home / "origin", link, port) as origin:
            rig = Rig(home, git_dir, origin, link, effort, other)
            if not rig.head_blobs:
                raise DemoError(f"{repo} has no files at HEAD")
            yield rig


def _git_dir(repo: Path) -> Path:
    found = git("-C", repo, "rev-parse", "--path-format=absolute", "--git-common-dir")
    git_dir = Path(found.decode().rstrip("\n"))
    # Serving a partial clone would make git fetch into it, from wherever it came.
    if any(git_dir.glob("objects/pack/*.promisor")):
        raise DemoError(f"{repo} is a partial clone; the origin needs a full one")
    return git_dir
