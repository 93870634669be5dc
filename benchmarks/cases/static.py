"""How far a hit is from the least that sending its bytes can cost: a static file from nginx."""

import itertools
import time
from collections import defaultdict
from collections.abc import Sequence
from pathlib import Path

from benchmarks.cases.requests import CLIENTS, draw, stays_warm, time_fetches
from benchmarks.client import drain, fetch_request, file_request, load, open_connections, open_reply
from benchmarks.nginx import find_nginx, start_nginx
from benchmarks.report import CACHE, NGINX, Row, Samples
from benchmarks.rig import Rig, in_turn
from cacheproxy.demo import DemoError
from cacheproxy.demo.git import git

_Requests = list[tuple[bytes, bytes]]  # each after the body that it must get


class _Twins:
    """The cache and nginx, which is given the cache's replies as files."""

    def __init__(self, rig: Rig, urls: dict[str, str], files: Path) -> None:
        self._rig, self._urls, self._files = rig, urls, files
        self._names = map(str, itertools.count())
        (files / "info").mkdir(parents=True)
        (files / "info" / "refs").touch()

    def record(
        self, fetches: Sequence[Sequence[str]], *arguments: str, partial: bool = False
    ) -> dict[str, _Requests]:
        rig, url = self._rig, self._urls[CACHE]
        requests: dict[str, _Requests] = {CACHE: [], NGINX: []}
        with open_connections(url, 1) as (connection,):
            for wants in fetches:
                request = fetch_request(url, wants, rig.object_format, arguments)
                connection.exchange(request)  # a clone's first reply is framed as it is built
                body, name = open_reply(connection.exchange(request)).read(), next(self._names)
                rig.checker.check(body, wants, partial=partial)
                (self._files / name).write_bytes(body)
                requests[CACHE].append((body, request))
                requests[NGINX].append((body, file_request(self._urls[NGINX], name)))
        return requests

    def latency(self, requests: dict[str, _Requests], count: int) -> Samples:
        samples: Samples = defaultdict(list)
        for number in range(self._rig.effort.rounds):
            for column, url in in_turn(self._urls, number):
                replies = []
                with open_connections(url, 1) as (connection,):
                    for body, request in requests[column][:count]:
                        start = time.perf_counter()
                        replies.append((body, connection.exchange(request)))
                        samples[column].append((time.perf_counter() - start) * 1000)
                _compare(replies)
        return dict(samples)

    def drained(self, requests: dict[str, _Requests]) -> Samples:
        """For large replies, which the client takes longer to keep than nginx takes to send."""
        samples: Samples = defaultdict(list)
        for number in range(self._rig.effort.rounds):
            for column, url in in_turn(self._urls, number):
                ((body, request),) = requests[column]
                seconds, size = drain(url, request)
                if size < len(body):
                    raise DemoError(f"{url} cut a reply short")
                samples[column].append(seconds * 1000)
        return dict(samples)

    def rate(self, requests: dict[str, _Requests]) -> Samples:
        samples: Samples = defaultdict(list)
        for number in range(self._rig.effort.rounds):
            for column, url in in_turn(self._urls, number):
                with open_connections(url, CLIENTS) as connections:
                    seconds, replies = load(
                        connections,
                        itertools.cycle(requests[column]),
                        self._rig.effort.load_seconds / 2,
                    )
                _compare(replies)
                samples[column].append(len(replies) / seconds)
        return dict(samples)


def beside_nginx(rig: Rig) -> list[Row]:
    program, lazy = find_nginx(), "filter blob:none"
    head = git("--git-dir", rig.git_dir, "rev-parse", "HEAD").decode().strip()
    with rig.scratch() as home, rig.cache() as cache, start_nginx(program, home) as nginx:
        url = f"{cache.url}/{rig.name}"
        twins = _Twins(rig, {CACHE: url, NGINX: nginx}, home / "files")
        time_fetches(rig, url, [rig.head_blobs])
        rig.settled_traffic()
        with stays_warm(cache):
            blobs = twins.record([[blob] for blob in draw(rig)[:1000]], lazy)
            one, rate = twins.latency(blobs, rig.effort.single_requests), twins.rate(blobs)
            tree = twins.drained(twins.record([rig.head_blobs], lazy))
        request = twins.record([[head]], "deepen 1", partial=True)
        rig.await_idle(cache)
        clone = twins.drained(request)
    return [
        Row(f"against a static file, {name}", unit, samples, None, beside=NGINX)
        for name, unit, samples in (
            ("one blob", "ms", one),
            (f"HEAD's {len(rig.head_blobs):,} blobs", "ms", tree),
            ("repeated depth 1 clone", "ms", clone),
            (f"one-blob requests, {CLIENTS} clients", "/s", rate),
        )
    ]


def _compare(replies: list[tuple[bytes, bytes]]) -> None:
    for body, reply in replies:
        # Parsing every one of a load's replies would take longer than the load.
        if not reply.endswith(body) and open_reply(reply).read() != body:
            raise DemoError("a reply differs from the one that was recorded")
