"""Another repository's clients, who go on using a cache while it does something else."""

import contextlib
import itertools
import multiprocessing
import os
import time
from collections.abc import Iterator
from dataclasses import dataclass, field
from multiprocessing.connection import Connection

from benchmarks.cases.requests import draw, time_fetches
from benchmarks.client import drain, fetch_request, open_connections, open_reply
from benchmarks.rig import Rig
from cacheproxy.demo import DemoError
from cacheproxy.demo.cache import Cache
from cacheproxy.demo.git import git

PACE = 0.02
_HITS_PER_CLONE = 25
_BLOBS = 200
_FORK = multiprocessing.get_context("fork")


@dataclass
class Times:
    """Milliseconds for each request."""

    hits: list[float] = field(default_factory=list)
    clones: list[float] = field(default_factory=list)


class Neighbour:
    def __init__(self, rig: Rig, cache: Cache):
        """Warms the cache with the rig's repository."""
        self._url = url = f"{cache.url}/{rig.name}"
        head = git("--git-dir", rig.git_dir, "rev-parse", "HEAD").decode().strip()
        self._clone = fetch_request(url, [head], rig.object_format, ["deepen 1"])
        self._clone_size = drain(url, self._clone)[1]
        rig.await_idle(cache)
        blobs = [[blob] for blob in draw(rig)[:_BLOBS]]
        time_fetches(rig, url, blobs)  # which checks each reply
        self._hits = [fetch_request(url, wants, rig.object_format) for wants in blobs]

    @contextlib.contextmanager
    def asking(self, times: Times) -> Iterator[None]:
        """In a process of its own, where no other thread can delay its clock."""
        ours, theirs = _FORK.Pipe()
        process = _FORK.Process(target=self._ask, args=(theirs,), daemon=True)
        process.start()
        theirs.close()
        try:
            yield
            ours.send(None)
            more = ours.recv()
        except (EOFError, ConnectionError):
            raise DemoError("a neighbour's request failed") from None
        finally:
            process.kill()
            process.join()
            ours.close()
        times.hits += more.hits
        times.clones += more.clones

    def _ask(self, parent: Connection) -> None:
        times = Times()
        with open_connections(self._url, 1) as (connection,), open(os.devnull, "wb") as nowhere:
            for number, request in enumerate(itertools.cycle(self._hits)):
                start = time.perf_counter()
                reply = connection.exchange(request)
                times.hits.append((time.perf_counter() - start) * 1000)
                if b"PACK" not in open_reply(reply).read():
                    raise DemoError("a neighbour's hit failed")
                if not number % _HITS_PER_CLONE:
                    seconds, size = drain(self._url, self._clone, nowhere)
                    times.clones.append(seconds * 1000)
                    if size < 0.8 * self._clone_size:
                        raise DemoError("a neighbour's clone was cut short")
                if parent.poll(PACE):
                    return parent.send(times)
