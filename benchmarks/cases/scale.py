"""Whether more objects, or more repositories, make a hit or a start slower or the server larger."""

import random
import shutil
import time
from collections import defaultdict
from dataclasses import dataclass
from pathlib import Path

import psutil

from benchmarks.cases.requests import stays_warm, time_fetches
from benchmarks.client import fetch_request, open_connections, open_reply
from benchmarks.report import CACHE, SMALL, Row, Samples, Target
from benchmarks.rig import Rig, in_turn
from benchmarks.stores import add_blobs, blob_id
from cacheproxy.demo import DemoError
from cacheproxy.demo.cache import start_cache
from cacheproxy.store.entry import Repository

_GROWTH = 10
_SINGLES, _BATCH = 20, 100  # blobs in one visit to a repository
_START, _ONE, _MANY = "start to first hit", "one-blob hit", f"{_BATCH}-blob hit"
_MEMORY = "memory"
_UNITS = {_ONE: "ms", _MANY: "ms", _START: "s", _MEMORY: "MiB"}


@dataclass(frozen=True)
class _Stock:
    home: Path
    blobs: dict[str, range]  # by repository path


def stores(rig: Rig) -> list[Row]:
    figures: dict[str, Samples] = defaultdict(lambda: defaultdict(list))
    with rig.scratch() as scratch:
        stocks = _build(rig, scratch)
        for number in range(rig.effort.rounds):
            for label, stock in in_turn(stocks, number):
                for figure, values in _run(rig, stock, random.Random(number)).items():
                    figures[figure][label] += values
    target = Target("at most", 1.5, SMALL, either_way=True)
    return [
        Row(f"{figure}, {label}", unit, {CACHE: each[label], SMALL: each[SMALL]}, target)
        for label in stocks
        if label != SMALL
        for figure, unit in _UNITS.items()
        for each in [figures[figure]]
    ]


def _build(rig: Rig, scratch: Path) -> dict[str, _Stock]:
    objects, count = rig.effort.stored_objects, rig.effort.stored_repositories
    share = objects // count
    # The origin only grants access: it has none of these blobs, so a miss could not go unseen.
    shares = {rig.publish(rig.git_dir): range(n * share, (n + 1) * share) for n in range(count)}
    small = _Stock(scratch / "small", {rig.name: range(objects)})
    large = _Stock(scratch / "large", {rig.name: range(objects * _GROWTH)})
    spread = _Stock(scratch / "spread", shares)

    def add(stock: _Stock, blobs: dict[str, range]) -> None:
        base, object_format = rig.origin.near_url, rig.object_format
        named = {Repository(f"{base}/{name}", object_format): each for name, each in blobs.items()}
        add_blobs(stock.home / "store", named)

    add(small, small.blobs)
    shutil.copytree(small.home, large.home)
    add(large, {rig.name: range(objects, objects * _GROWTH)})
    add(spread, spread.blobs)
    return {
        SMALL: small,
        f"{objects * _GROWTH:,} objects": large,
        f"{count:,} repositories": spread,
    }


def _run(rig: Rig, stock: _Stock, rng: random.Random) -> Samples:
    """One life of a server, which is never asked for a blob twice and so remembers none."""
    figures: Samples = defaultdict(list)
    (name, first, _), *visits = _visits(rig, stock, rng)
    _page_in(stock.home)
    start = time.perf_counter()
    with start_cache(rig.origin.near_url, stock.home) as cache:
        url = f"{cache.url}/{name}"
        with open_connections(url, 1) as (connection,):
            reply = connection.exchange(fetch_request(url, first[:1], rig.object_format))
        figures[_START].append(time.perf_counter() - start)
        rig.checker.check(open_reply(reply).read(), first[:1])
        if cache.metric("cacheproxy_store_objects") != sum(map(len, stock.blobs.values())):
            raise DemoError("the store does not hold what was put into it")
        with stays_warm(cache):
            for name, singles, batch in visits:
                fetches = [*([blob] for blob in singles), batch]
                *ones, many = time_fetches(rig, f"{cache.url}/{name}", fetches)
                figures[_ONE] += ones
                figures[_MANY].append(many)
        figures[_MEMORY].append(psutil.Process(cache.process.pid).memory_info().rss / 2**20)
    return figures


def _page_in(directory: Path) -> None:
    """The kernel may have dropped the first store's pages while the others were being built."""
    for path in directory.rglob("*"):
        if path.is_file():
            with path.open("rb") as file:
                while file.read(2**20):
                    pass


def _visits(rig: Rig, stock: _Stock, rng: random.Random) -> list[tuple[str, list[str], list[str]]]:
    """A repository, blobs from all over it, and a batch that was stored together."""
    size = _SINGLES + _BATCH
    runs = [
        (name, numbers[at : at + size])
        for name, numbers in stock.blobs.items()
        for at in range(0, len(numbers) - size + 1, size)
    ]
    chosen = rng.sample(runs, 1 + rig.effort.single_requests // 5)
    taken = {number for _, run in chosen for number in run[:_BATCH]}
    visits = []
    for name, run in chosen:
        singles: list[int] = []
        while len(singles) < _SINGLES:
            if (number := rng.choice(stock.blobs[name])) not in taken:
                taken.add(number)
                singles.append(number)
        ids = [blob_id(number, rig.object_format) for number in (*singles, *run[:_BATCH])]
        visits.append((name, ids[:_SINGLES], ids[_SINGLES:]))
    return visits
