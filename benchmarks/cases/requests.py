"""Warm requests, without the cost of a git client: the server's own share of a lazy fetch."""

import contextlib
import itertools
import random
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence

from benchmarks.client import fetch_request, load, open_connections, open_reply
from benchmarks.report import CACHE, MIRROR, OTHER, Row, Samples, Target
from benchmarks.rig import Rig, in_turn
from cacheproxy.demo import DemoError
from cacheproxy.demo.cache import Cache

CLIENTS = 32
_MAX_DRAW = 5000


def whole_tree(rig: Rig) -> list[Row]:
    samples: Samples = defaultdict(list)
    with _warm_columns(rig) as columns:
        for number in range(rig.effort.rounds):
            for column, url in in_turn(columns, number):
                samples[column] += time_fetches(rig, url, [rig.head_blobs])
    name = f"warm request, HEAD's {len(rig.head_blobs):,} blobs"
    return [Row(name, "ms", dict(samples), Target("at least", 12, MIRROR, speedup=True))]


def one_blob(rig: Rig) -> list[Row]:
    samples: Samples = defaultdict(list)
    blobs = itertools.cycle(draw(rig))
    with _warm_columns(rig) as columns:
        for number in range(rig.effort.rounds):
            fetches = [
                [next(blobs)] for _ in range(rig.effort.single_requests // rig.effort.rounds)
            ]
            for column, url in in_turn(columns, number):
                samples[column] += time_fetches(rig, url, fetches)
    target = Target("at least", 10, MIRROR, speedup=True)
    return [Row("warm request, one blob", "ms", dict(samples), target)]


def throughput(rig: Rig) -> list[Row]:
    samples: Samples = defaultdict(list)
    blobs = draw(rig)
    with _warm_columns(rig) as columns:
        requests = {
            url: itertools.cycle([(b, fetch_request(url, [b], rig.object_format)) for b in blobs])
            for url in columns.values()
        }
        for number in range(rig.effort.rounds):
            for column, url in in_turn(columns, number):
                with open_connections(url, CLIENTS) as connections:
                    seconds, replies = load(connections, requests[url], rig.effort.load_seconds)
                for blob, reply in replies:
                    rig.checker.check(open_reply(reply).read(), [blob])
                samples[column].append(len(replies) / seconds)
    name = f"warm one-blob requests, {CLIENTS} clients"
    return [Row(name, "/s", dict(samples), Target("at least", 10, MIRROR))]


def misses(cache: Cache) -> float:
    return sum(cache.metric("cacheproxy_objects_total", result=r) for r in ("miss", "coalesced"))


@contextlib.contextmanager
def stays_warm(cache: Cache) -> Iterator[None]:
    """Fail unless the cache answered from its store alone."""

    def counts() -> tuple[float, float]:
        return cache.metric("cacheproxy_objects_total", result="hit"), misses(cache)

    hits, others = counts()
    yield
    hits_now, others_now = counts()
    if others_now > others or hits_now == hits:
        raise DemoError(
            f"the cache was not warm: {hits_now - hits:.0f} hits, {others_now - others:.0f} others"
        )


@contextlib.contextmanager
def _warm_columns(rig: Rig) -> Iterator[dict[str, str]]:
    """Caches are filled as by a checkout, so single blobs may lie in them as deltas."""
    with rig.cache() as cache:
        columns = rig.columns(cache, rig.name)
        for column, url in columns.items():
            if column in (CACHE, OTHER):
                time_fetches(rig, url, [rig.head_blobs])
        rig.settled_traffic()
        with stays_warm(cache):
            yield columns


def time_fetches(
    rig: Rig, url: str, fetches: Sequence[Sequence[str]], pause: float = 0
) -> list[float]:
    """Milliseconds from each request's first byte to its reply's last."""
    requests = [fetch_request(url, wants, rig.object_format) for wants in fetches]
    times, replies = [], []
    with open_connections(url, 1) as (connection,):
        for request in requests:
            if pause:
                time.sleep(pause)
            start = time.perf_counter()
            replies.append(connection.exchange(request))
            times.append((time.perf_counter() - start) * 1000)
    for wants, reply in zip(fetches, replies, strict=True):
        rig.checker.check(open_reply(reply).read(), wants)
    return times


def draw(rig: Rig) -> list[str]:
    return random.Random(0).sample(rig.head_blobs, min(_MAX_DRAW, len(rig.head_blobs)))
