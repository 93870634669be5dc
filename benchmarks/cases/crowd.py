"""A busy cache: many clients at once, and small hits beside large misses."""

import http.client
import itertools
import math
import random
import statistics
import sys
import threading
import time
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import NamedTuple

from benchmarks.cases.requests import draw, time_fetches
from benchmarks.client import (
    advertisement_request,
    drain,
    fetch_request,
    listing_request,
    load,
    open_connections,
    open_reply,
)
from benchmarks.report import CACHE, MIRROR, Row, Target
from benchmarks.rig import Rig
from cacheproxy.demo import DemoError
from cacheproxy.demo.cache import Cache
from cacheproxy.demo.git import git

_CLIENTS = 200
_FILLS = 2
_FILL_WANTS = 50_000
_PACE = 0.01  # slow enough for read-ahead to look at every request, as it does at git's


class _Expected(NamedTuple):
    wants: list[str] | None = None  # in a pack
    text: bytes = b""  # or else, in the reply
    partial: bool = False


def busy(rig: Rig) -> list[Row]:
    with rig.cache() as cache:
        url = f"{cache.url}/{rig.name}"
        with rig.scratch() as scratch:
            git("clone", "--quiet", "--filter=blob:none", "--no-checkout", url, scratch / "clone")
        time_fetches(rig, url, [rig.head_blobs])
        rig.await_idle(cache)
        return [_beside_fills(rig, cache), _mixed(rig, cache)]


def _mixed(rig: Rig, cache: Cache) -> Row:
    count = _CLIENTS * rig.effort.crowd_requests
    requests = list(itertools.islice(_mix(rig, cache), count))
    before = cache.metric("cacheproxy_errors_total")
    with open_connections(f"{cache.url}/{rig.name}", _CLIENTS) as connections:
        _, replies = load(connections, iter(requests), math.inf)
    wrong = count - sum(_is_right(rig, expected, reply) for expected, reply in replies)
    errors = wrong + cache.metric("cacheproxy_errors_total") - before
    name = f"{_CLIENTS} clients, {count:,} mixed requests"
    return Row(name, "errors", {CACHE: [errors]}, Target("at most", 0))


def _mix(rig: Rig, cache: Cache) -> Iterator[tuple[_Expected, bytes]]:
    """Hundreds of the same make-up, each shuffled."""
    rng, blobs = random.Random(0), draw(rig)
    warm, cold = (f"{cache.url}/{name}" for name in (rig.name, rig.publish(rig.git_dir)))
    head = git("--git-dir", rig.git_dir, "rev-parse", "HEAD").decode().strip()
    # Few enough that clients miss the same blobs at the same time.
    batches = [rng.sample(blobs, min(50, len(blobs))) for _ in range(8)]

    def lazy(url: str, wants: list[str]) -> tuple[_Expected, bytes]:
        return _Expected(wants), fetch_request(url, wants, rig.object_format)

    def clone(url: str, *arguments: str) -> tuple[_Expected, bytes]:
        request = fetch_request(url, [head], rig.object_format, arguments)
        return _Expected([head], partial=True), request

    while True:
        hundred = [
            *(lazy(warm, [rng.choice(blobs)]) for _ in range(60)),
            *(lazy(warm, rng.choice(batches)) for _ in range(15)),
            *(lazy(cold, [rng.choice(blobs)]) for _ in range(5)),
            *(lazy(cold, rng.choice(batches)) for _ in range(5)),
            *[(_Expected(text=b"version 2"), advertisement_request(warm))] * 10,
            *[(_Expected(text=head.encode()), listing_request(warm, rig.object_format))] * 3,
            clone(warm, "deepen 1"),
            clone(cold, "deepen 1", "filter blob:none"),
        ]
        rng.shuffle(hundred)
        yield from hundred


def _is_right(rig: Rig, expected: _Expected, reply: bytes) -> bool:
    try:
        body = open_reply(reply).read()
        if expected.wants:
            rig.checker.check(body, expected.wants, partial=expected.partial)
        elif expected.text not in body:
            raise DemoError(f"unexpected reply: {body[:200]!r}")
    except (DemoError, http.client.HTTPException) as error:
        print(f"benchmark: {error}", file=sys.stderr)
        return False
    return True


def _beside_fills(rig: Rig, cache: Cache) -> Row:
    singles = [[blob] for blob in draw(rig)]
    few, many = (
        list(itertools.islice(itertools.cycle(singles), count))
        for count in (rig.effort.single_requests, rig.effort.paced_requests)
    )
    mirror = time_fetches(rig, f"{rig.origin.near_url}/{rig.name}", few, pause=_PACE)
    wants, done = _every_blob(rig)[:_FILL_WANTS], threading.Event()
    # Built once: a thread that builds a large request would delay the one that holds the clock.
    request = fetch_request(f"{cache.url}/{rig.name}", wants, rig.object_format)

    def fill(path: Path) -> int:
        count = 0
        while not count or not done.is_set():
            cold = request.replace(rig.name.encode(), rig.publish(rig.git_dir).encode(), 1)
            with path.open("wb") as file:
                drain(cache.url, cold, file)
            count += 1
        return count

    with rig.scratch() as scratch, ThreadPoolExecutor(_FILLS) as pool:
        misses = cache.metric("cacheproxy_objects_total", result="miss")
        paths = [scratch / str(number) for number in range(_FILLS)]
        fills = [pool.submit(fill, path) for path in paths]
        try:
            time.sleep(rig.link.rtt)  # the access check, before which nothing is filled
            times = time_fetches(rig, f"{cache.url}/{rig.name}", many, pause=_PACE)
        finally:
            done.set()
        filled = sum(each.result() for each in fills) * len(wants)
        for path in paths:
            rig.checker.check(open_reply(path.read_bytes()).read(), wants)
    if cache.metric("cacheproxy_objects_total", result="miss") - misses != filled:
        raise DemoError("a fill failed, or a hit was none")
    p99 = statistics.quantiles(times, n=100, method="inclusive")[-1]
    name = f"one-blob hit's p99 beside {_FILLS} cold fills of {len(wants):,} blobs"
    return Row(name, "ms", {CACHE: [p99], MIRROR: mirror}, Target("at most", 1, MIRROR))


def _every_blob(rig: Rig) -> list[str]:
    """In HEAD's history, newest first."""
    options = "--objects", "--no-object-names", "--filter=object:type=blob"
    listing = git(
        "--git-dir", rig.git_dir, "rev-list", *options, "--filter-provided-objects", "HEAD"
    )
    return listing.decode().split()
