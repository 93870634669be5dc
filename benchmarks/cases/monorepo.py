"""A generated monorepo at two sizes: cold, warm and after pushes, beside another repository."""

import contextlib
import hashlib
import itertools
import statistics
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

from benchmarks.cases.requests import draw, time_fetches
from benchmarks.client import drain, fetch_request, listing_request, open_connections, open_reply
from benchmarks.constants import LOWERED, with_constants
from benchmarks.monorepo import kept_monorepo
from benchmarks.neighbour import PACE, Neighbour, Times
from benchmarks.packs import pack_chunks
from benchmarks.report import CACHE, MIRROR, ORIGIN, REPEAT, SMALL, Row, Samples, Target
from benchmarks.rig import Rig, disk_used
from benchmarks.watch import Peak, watch_memory
from cacheproxy.demo import DemoError
from cacheproxy.demo.cache import Cache
from cacheproxy.demo.git import git

_GROWTH, _MIB = 10, 2**20
_WALKED = 1000  # commits
_SOON = {"repack.schedule.QUIET": 0.1}
_PATIENCE = 3 * 3600
_ARGUMENTS = {
    "blobless": ["filter blob:none"],
    "checkout": ["filter blob:none"],
    "depth 1": ["deepen 1"],
    "full": [],
    "fetch": [],
}
_COLD, _FOUR_TIMES = Target("at most", 1.2, ORIGIN), Target("at least", 4, MIRROR, speedup=True)
_AFTER_A_PUSH = {
    "blobless": Target("at least", 1, MIRROR, speedup=True),
    "checkout": _FOUR_TIMES,
    "depth 1": _FOUR_TIMES,
}


class _Reply(NamedTuple):
    seconds: float
    objects: int


def monorepo(rig: Rig) -> list[Row]:
    files = rig.effort.monorepo_files
    small, large = (_Run(rig, size) for size in (files // _GROWTH, files))
    rows = small.run() + large.run()
    # Each of the origin's answers holds a whole commit's trees, so it walks only the smaller.
    commits = min(_WALKED, small.files // 10)
    direct = small.walk(rig.origin.near_url, commits)
    for run in (small, large):
        name = f"{run.files:,} files: treeless log -- PATH over {commits:,} commits"
        samples: Samples = {CACHE: [run.walk_through_cache(commits)], ORIGIN: [direct]}
        rows.append(Row(name, "fetches", samples, Target("at most", 0.1, ORIGIN)))
    for name, seconds in large.seconds.items():
        samples = {CACHE: seconds, SMALL: small.seconds[name]}
        rows.append(Row(f"{_GROWTH}x the size: {name}", "s", samples, Target("at most", 12, SMALL)))
    return rows


class _Run:
    """Of one size. Each kind of cold clone has a cache of its own."""

    def __init__(self, rig: Rig, files: int):
        self.files, self.seconds = files, dict[str, list[float]]()
        self._rig, self._rows, self._home = rig, list[Row](), rig.home / f"monorepo-{files}"
        source = kept_monorepo(rig.kept or rig.home, files)
        git("clone", "--quiet", "--bare", source, origin := self._home / "origin.git")
        self._origin, self._name = origin, rig.publish(origin)
        self._peak, self._busy, self._idle = Peak(), Times(), Times()
        self._rounds = range(min(3, rig.effort.rounds))
        self._verified: set[str] = set()

    def run(self) -> list[Row]:
        with self._cache() as cache:
            self._cold(cache, "blobless", "checkout")
            warm = [self._through(cache, "checkout").seconds for _ in self._rounds]
            mirror = self._from_the_mirror("checkout").seconds
            self._add("warm checkout", {CACHE: warm, MIRROR: [mirror]}, _FOUR_TIMES)
            self._pushes(cache, "blobless", "checkout")
        with self._cache() as cache:
            self._cold(cache, "depth 1")
            self._pushes(cache, "depth 1")
        with self._cache() as cache:
            self._cold(cache, "full")
            self._pushes(cache, "full")
            self._pushes(cache, "fetch")
        alone = {CACHE: [self._peak.server / _MIB]}
        self._add("peak memory", alone, Target("at most", 1024), "MiB")
        with_children = {CACHE: [self._peak.with_children / _MIB]}
        self._add("peak memory with children", with_children, Target("at most", 3072), "MiB")
        self._add_the_neighbour()
        return self._rows

    def walk_through_cache(self, commits: int) -> int:
        with self._start() as cache:
            return self.walk(cache.url, commits, lambda: self._await_idle(cache))

    def walk(self, base: str, commits: int, settle: Callable[[], None] = lambda: None) -> int:
        """The number of lazy fetches."""
        log = ("log", "--format=%H", f"HEAD~{commits}..HEAD", "--", self._changed_file(commits))
        with self._rig.scratch() as clone:
            git("clone", "--quiet", "--bare", "--filter=tree:0", f"{base}/{self._name}", clone)
            settle()
            if git("-C", clone, *log, timeout=_PATIENCE) != git("-C", self._origin, *log):
                raise DemoError("git log prints something else than in a full clone")
            return len(list(clone.glob("objects/pack/*.pack"))) - 1

    def _cold(self, cache: Cache, *kinds: str) -> None:
        """One right after the other, as git asks."""
        direct = [self._ask(self._rig.origin.far_url, kind) for kind in kinds]
        with self._neighbour.asking(self._busy):
            cold = [self._ask(cache.url, kind) for kind in kinds]
            start = time.perf_counter()
            self._await_idle(cache)
        for kind, ours, theirs in zip(kinds, cold, direct, strict=True):
            _require_the_same(kind, ours, theirs)
            self._add(f"{kind}, cold", {CACHE: [ours.seconds], ORIGIN: [theirs.seconds]}, _COLD)
        name = " and ".join(kinds)
        self._add(f"background work after {name}", {CACHE: [time.perf_counter() - start]}, None)
        self._add(f"disk after {name}", {CACHE: [disk_used(cache.directory) / 1e6]}, None, "MB")

    def _pushes(self, cache: Cache, *kinds: str) -> None:
        seconds, wan, last = defaultdict(list), defaultdict(list), {}
        for _ in self._rounds:
            self._push()
            self._verified.difference_update(kinds if not seconds else ())
            for kind in kinds:
                before = self._rig.settled_traffic()
                last[kind] = self._through(cache, kind)
                seconds[kind].append(last[kind].seconds)
                wan[kind].append((self._rig.settled_traffic() - before).total / 1e3)
        for kind in kinds:
            theirs = self._from_the_mirror(kind)
            _require_the_same(kind, last[kind], theirs)
            samples = {CACHE: seconds[kind], MIRROR: [theirs.seconds]}
            self._add(f"{kind} after a push", samples, _AFTER_A_PUSH.get(kind))
            target = Target("at most", 200)
            self._add(f"{kind} after a push, WAN bytes", {CACHE: [max(wan[kind])]}, target, "kB")

    def _add_the_neighbour(self) -> None:
        rig, busy = self._rig, self._busy
        blobs = itertools.islice(itertools.cycle(draw(rig)), rig.effort.single_requests)
        url = f"{rig.origin.near_url}/{rig.name}"
        mirror = time_fetches(rig, url, [[blob] for blob in blobs], pause=PACE)
        p99 = statistics.quantiles(busy.hits, n=100, method="inclusive")[-1]
        samples = {CACHE: [p99], MIRROR: mirror}
        self._add("another repository's hit, p99", samples, Target("at most", 1, MIRROR), "ms")
        samples = {CACHE: busy.clones, REPEAT: self._idle.clones}
        self._add("its cached clone, against idle", samples, Target("at most", 2, REPEAT), "ms")

    def _add(self, name: str, samples: Samples, target: Target | None, unit: str = "s") -> None:
        beside = MIRROR if MIRROR in samples else None
        row = Row(f"{self.files:,} files: {name}", unit, samples, target, beside)
        self._rows.append(row)
        if unit == "s":
            self.seconds[name] = samples[CACHE]
        # The whole takes over an hour.
        print(f"{row.name}: {', '.join(f'{row.median(c):,.2f}' for c in samples)}", file=sys.stderr)

    def _await_idle(self, cache: Cache) -> None:
        """Each look renders the metrics, which the neighbour would have to wait for."""
        self._rig.await_idle(cache, _PATIENCE, 0.1 if self._rig.effort.lowers_thresholds else 2)

    def _start(self) -> contextlib.AbstractContextManager[Cache]:
        lowered = self._rig.effort.lowers_thresholds
        return self._rig.cache(command=with_constants(LOWERED | _SOON) if lowered else None)

    @contextlib.contextmanager
    def _cache(self) -> Iterator[Cache]:
        with self._start() as cache:
            self._neighbour = Neighbour(self._rig, cache)
            with self._neighbour.asking(self._idle):
                time.sleep(self._rig.effort.rest_seconds)
            with watch_memory(cache.process.pid, 0.2) as peak:
                yield cache
            if any(cache.metric(f"cacheproxy_{name}_total") for name in ("not_cached", "errors")):
                raise DemoError("a request failed, or was not cached")
        self._peak.server = max(self._peak.server, peak.server)
        self._peak.with_children = max(self._peak.with_children, peak.with_children)

    def _through(self, cache: Cache, kind: str) -> _Reply:
        """Git checks the first of each kind that the cache has put together itself."""

        @contextlib.contextmanager
        def beside_the_neighbour() -> Iterator[None]:
            with self._neighbour.asking(self._busy):
                yield
                self._await_idle(cache)

        reply = self._ask(cache.url, kind, beside_the_neighbour)
        if kind != "fetch" and kind not in self._verified:  # a fetch's pack is thin
            self._verified.add(kind)
            git("-C", self._origin, "index-pack", self._home / "reply.pack", timeout=_PATIENCE)
        return reply

    def _from_the_mirror(self, kind: str) -> _Reply:
        return self._ask(self._rig.origin.near_url, kind)

    def _ask(
        self,
        base: str,
        kind: str,
        during: Callable[[], contextlib.AbstractContextManager[None]] = contextlib.nullcontext,
    ) -> _Reply:
        url, raw = f"{base}/{self._name}", self._home / "raw"
        wants = self._blobs() if kind == "checkout" else self._words("rev-parse", "HEAD")
        haves = self._words("rev-list", "--skip=1", "--max-count=16", "HEAD") * (kind == "fetch")
        request = fetch_request(url, wants, "sha1", _ARGUMENTS[kind], haves)
        del wants
        with open_connections(url, 1) as (connection,):
            if kind != "checkout":
                open_reply(connection.exchange(listing_request(url, "sha1")))
        with during(), raw.open("wb") as file:
            seconds, _ = drain(url, request, file)
        return _Reply(seconds, _unwrap(raw, self._home / "reply.pack"))

    def _blobs(self) -> list[str]:
        listed = git("-C", self._origin, "ls-tree", "-r", "HEAD")
        return sorted({line[12:52].decode() for line in listed.splitlines()})

    def _changed_file(self, back: int) -> str:
        """One that a commit about that far back has changed."""
        command = ("diff-tree", "-r", "--name-only", "--no-commit-id", f"HEAD~{back // 2}")
        return self._words(*command)[0]

    def _push(self) -> None:
        """Of a change to one file."""
        path = self._changed_file(2)
        text = git("-C", self._origin, "cat-file", "blob", f"HEAD:{path}")
        text += b"# %d\n" % time.time_ns()
        stream = (
            f"commit refs/heads/main\ncommitter Bench <bench@example.com> {time.time():.0f} +0000\n"
            f"data 7\nChange\nfrom refs/heads/main^0\nM 100644 inline {path}\ndata {len(text)}\n"
        )
        git("-C", self._origin, "fast-import", "--quiet", stdin=stream.encode() + text)

    def _words(self, *args: str) -> list[str]:
        return git("-C", self._origin, *args).decode().split()


def _unwrap(raw: Path, pack: Path) -> int:
    """Checks its trailer, and returns the number of objects."""
    digest, held = hashlib.sha1(), b""
    with raw.open("rb") as source, pack.open("wb") as target:
        for chunk in pack_chunks(open_reply(source)):
            target.write(chunk)
            digest.update((held := held + chunk)[:-20])
            held = held[-20:]
    raw.unlink()
    if digest.digest() != held:
        raise DemoError("a pack is broken")
    with pack.open("rb") as file:
        return int.from_bytes(file.read(12)[8:])


def _require_the_same(kind: str, ours: _Reply, theirs: _Reply) -> None:
    if ours.objects != theirs.objects:
        raise DemoError(f"{kind}: {ours.objects:,} objects, where git sends {theirs.objects:,}")
