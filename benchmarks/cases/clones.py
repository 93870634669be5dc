"""Clones through the cache as the only URL: cold, repeated, after a commit, and many at once."""

import hashlib
import io
import shutil
import statistics
import time
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from benchmarks.client import drain, fetch_request, open_connections, open_reply
from benchmarks.conversation import Fetch, Talker
from benchmarks.packs import pack_chunks
from benchmarks.replay import Replay
from benchmarks.report import CACHE, MIRROR, ORIGIN, Row, Samples, Target
from benchmarks.rig import Rig, in_turn
from cacheproxy.demo import DemoError
from cacheproxy.demo.git import git

# Git's options, and the arguments that they put in the request.
KINDS = {
    "depth 1": (["--depth=1"], ["deepen 1"]),
    "blobless": (["--filter=blob:none"], ["filter blob:none"]),
    "full": ([], []),
}
_STAMPEDE = 20
_COLD = Target("at most", 1.15, ORIGIN)


def each_kind(rig: Rig) -> list[Row]:
    return [row for kind in KINDS for row in _kind(rig, kind)]


def stampede(rig: Rig) -> list[Row]:
    options = KINDS["depth 1"][0]
    wan: Samples = {}
    with rig.scratch() as scratch, rig.cache() as cache, ThreadPoolExecutor(_STAMPEDE) as pool:
        columns = rig.columns(cache, rig.publish(rig.git_dir))
        for column, count in ((ORIGIN, 1), (CACHE, _STAMPEDE)):
            before, url = rig.settled_traffic(), columns[column]
            clones = [pool.submit(_clone, url, options, scratch / str(n)) for n in range(count)]
            for clone in clones:
                clone.result()
            rig.await_idle(cache)
            wan[column] = [(rig.settled_traffic() - before).total / 1e6]
    name = f"{_STAMPEDE} cold depth 1 clones at once against one, WAN bytes"
    return [Row(name, "MB", wan, Target("at most", 1.1, ORIGIN))]


def during_intake(rig: Rig) -> list[Row]:
    """Each kind of request, the moment a cold clone has ended and the cache begins to verify it."""
    rows = []
    with rig.scratch() as scratch:
        replay = Replay(rig.git_dir, scratch / "origin.git", 1, rig.object_format)
        for commit in replay.commits:
            replay.push(commit)
        requests = replay.clones() | replay.fetches() | {"checkout": replay.checkout()}
        name = rig.publish(replay.path)
        for first in list(KINDS)[-rig.effort.rounds :]:
            each = []
            for kind, fetch in requests.items():
                samples = _after_cold(rig, name, requests[first], fetch)
                each.append(Row(f"after a cold {first} clone, worst: {kind}", "s", samples, _COLD))
            rows.append(max(each, key=lambda row: row.result))
    return rows


def _after_cold(rig: Rig, name: str, first: Fetch, fetch: Fetch) -> Samples:
    """In turns with the origin, since the machine's speed drifts by more than the target allows."""
    talker = Talker(rig.object_format, lambda: 0)

    def direct() -> float:
        return talker.ask(f"{rig.origin.far_url}/{name}", fetch).seconds

    def through_cache() -> float:
        with rig.cache() as cache:
            talker.ask(url := f"{cache.url}/{name}", first)
            return talker.ask(url, fetch).seconds

    samples: Samples = defaultdict(list)
    for number in range(min(rig.effort.rounds, 3)):
        for column, measure in in_turn({ORIGIN: direct, CACHE: through_cache}, number):
            samples[column].append(measure())
    return samples


def _kind(rig: Rig, kind: str) -> list[Row]:
    options, arguments = KINDS[kind]
    cold: Samples = defaultdict(list)
    with rig.scratch() as scratch:
        repo, target = rig.writable_copy(scratch), scratch / "clone"
        rounds = min(rig.effort.rounds, 3)
        for number in range(rounds):
            with rig.cache() as cache:
                columns = rig.columns(cache, rig.publish(repo))
                for column, url in in_turn({c: columns[c] for c in (CACHE, ORIGIN)}, number):
                    cold[column].append(_clone(url, options, target)[0])
                    rig.await_idle(cache)
                if number < rounds - 1:
                    continue
                repeats = _repeats(rig, columns, repo, arguments)
                expected = commit_one_change(repo) + _listing_size(repo)
                before = rig.settled_traffic()
                sizes = {CACHE: [_clone(columns[CACHE], options, target)[1]]}
                rig.await_idle(cache)
                extra = (rig.settled_traffic() - before).total - expected
                sizes[ORIGIN] = [_clone(columns[MIRROR], options, target)[1]]
    return [
        Row(f"{kind} clone, cold", "s", dict(cold), _COLD),
        Row(f"{kind} clone, repeated request", "ms", repeats, Target("at least", 10, MIRROR, True)),
        Row(
            f"{kind} clone after a commit, extra WAN bytes",
            "kB",
            {CACHE: [extra / 1e3]},
            Target("at most", 20),
        ),
        Row(f"{kind} clone after a commit, pack", "MB", sizes, Target("at most", 1.15, ORIGIN)),
    ]


def _clone(url: str, options: list[str], target: Path) -> tuple[float, float]:
    """Seconds, and the pack's megabytes. No checkout, which would only add the same to both."""
    start = time.perf_counter()
    git("clone", "--quiet", "--no-checkout", *options, url, target)
    seconds = time.perf_counter() - start
    size = sum(pack.stat().st_size for pack in target.glob(".git/objects/pack/*.pack"))
    shutil.rmtree(target)
    return seconds, size / 1e6


def _repeats(rig: Rig, columns: dict[str, str], repo: Path, arguments: list[str]) -> Samples:
    refs = ["HEAD"] if "deepen 1" in arguments else ["--branches", "--tags"]
    wants = sorted(set(git("-C", repo, "rev-parse", *refs).decode().split()))
    samples: Samples = defaultdict(list)
    for column in (CACHE, MIRROR):
        url = columns[column]
        request = fetch_request(url, wants, rig.object_format, arguments)
        with open_connections(url, 1) as (connection,):
            body = open_reply(connection.exchange(request)).read()
        pack, size = b"".join(pack_chunks(io.BytesIO(body))), len(wants[0]) // 2
        if hashlib.new(rig.object_format, pack[:-size]).digest() != pack[-size:]:
            raise DemoError(f"{url} sent a broken pack")
        sizes = []
        for _ in range(rig.effort.rounds):
            seconds, received = drain(url, request)
            samples[column].append(seconds * 1000)
            sizes.append(received)
        if statistics.median(sizes) < 0.9 * len(pack):
            raise DemoError(f"{url} cut a repeated reply short")
    return dict(samples)


def commit_one_change(repo: Path) -> int:
    """Adds a small file on HEAD's branch. Returns the size of the new objects, packed."""
    branch = git("-C", repo, "symbolic-ref", "HEAD").strip()
    text = b"changed at %d\n" % time.time_ns()
    stream = b"commit %b\ncommitter Bench <bench@example.com> %d +0000\ndata 7\nChange\n" % (
        branch,
        time.time(),
    )
    stream += b"from %b^0\nM 100644 inline benchmark.txt\ndata %d\n%b\n" % (branch, len(text), text)
    git("-C", repo, "fast-import", "--quiet", stdin=stream)
    return len(git("-C", repo, "pack-objects", "--revs", "--stdout", stdin=b"HEAD\n^HEAD~1\n"))


def _listing_size(repo: Path) -> int:
    line = "....%(objectname) %(refname)%(if)%(*objectname)%(then) peeled:%(*objectname)%(end)"
    return len(git("-C", repo, "for-each-ref", f"--format={line}", "refs/heads", "refs/tags"))
