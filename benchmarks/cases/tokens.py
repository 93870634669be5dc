"""Many jobs that start at once, each with a token that the cache has never seen."""

import contextlib
import secrets
import time
from collections import defaultdict

from benchmarks.client import Connection, advertisement_request, load, open_reply
from benchmarks.report import CACHE, ORIGIN, Row, Samples, Target
from benchmarks.rig import Rig, in_turn
from cacheproxy.demo.origin import Link, start_origin

_JOBS = 200
# Far enough that a queue for the origin would show beside the origin's own work.
_LINK = Link(rtt=0.5)


def new_tokens(rig: Rig) -> list[Row]:
    seconds: Samples = defaultdict(list)
    name = rig.name
    with start_origin(rig.home / "origin", _LINK) as origin:
        for round_number in range(rig.effort.rounds):
            # A new cache each round, which like a client has no connection to the origin yet.
            with rig.cache(origin=origin.far_url) as cache:
                bases = {CACHE: cache.url, ORIGIN: origin.far_url}
                for column, base in in_turn(bases, round_number):
                    seconds[column].append(_log_in(f"{base}/{name}"))
    target = Target("at most", 1.5, ORIGIN)
    return [Row(f"{_JOBS} new tokens at once", "s", dict(seconds), target)]


def _log_in(url: str) -> float:
    head = advertisement_request(url).removesuffix(b"\r\n")
    tokens = (secrets.token_hex(16).encode() for _ in range(_JOBS))
    requests = ((None, head + b"Authorization: Bearer %b\r\n\r\n" % token) for token in tokens)
    start = time.perf_counter()
    with contextlib.ExitStack() as stack:
        connections = [
            stack.enter_context(contextlib.closing(Connection(url))) for _ in range(_JOBS)
        ]
        _, replies = load(connections, requests, 0)
    seconds = time.perf_counter() - start
    for _, reply in replies:
        open_reply(reply)
    return seconds
