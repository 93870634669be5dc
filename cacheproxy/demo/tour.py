"""The demo itself: clone from a distant origin directly, then through a cold and a warm cache."""

import contextlib
import socket
import tempfile
import time
from pathlib import Path

from cacheproxy.demo import DemoError
from cacheproxy.demo.cache import Cache, last_words, start_cache
from cacheproxy.demo.git import git
from cacheproxy.demo.origin import Link, Origin, start_origin
from cacheproxy.demo.repository import generate_repository

_REPOSITORY = "demo/project.git"
_FILES = 2000
_COMMITS = 200
_ROW = "  {:<14}{:>9}{:>11}{:>20}{:>11}"


def free_address(preferred_port: int) -> str:
    """A loopback address to listen on: the preferred port, or any if that one is busy."""
    try:
        with socket.create_server(("127.0.0.1", preferred_port)):
            return f"127.0.0.1:{preferred_port}"
    except OSError:
        return "127.0.0.1:0"


def run_tour(listen: str, *, once: bool) -> None:
    link = Link()
    with contextlib.ExitStack() as stack:
        home = Path(stack.enter_context(tempfile.TemporaryDirectory(prefix="cacheproxy-demo-")))
        _say(f"Generating a repository of {_FILES:,} files and {_COMMITS} commits...")
        generate_repository(home / "origin" / _REPOSITORY, files=_FILES, commits=_COMMITS)
        origin = stack.enter_context(start_origin(home / "origin", link))
        _say(f"Origin  {origin.far_url}  (a simulated {link} away)")
        cache = stack.enter_context(start_cache(origin.far_url, home / "cache", listen=listen))
        _say(f"Cache   {cache.url}\n")

        _say("Three blobless clones with real git. History comes from the origin each time:\n")
        _say(_ROW.format("files from", "history", "checkout", "checkout over WAN", "hit rate"))
        direct = _clone("the origin", home / "direct", origin, None)
        _clone("a cold cache", home / "cold", origin, cache)
        warm = _clone("a warm cache", home / "warm", origin, cache)
        _say(f"\nThe warm checkout ran at {direct / warm:.1f}x the speed of the direct one.")
        if once:
            return
        _say(
            "\nStill serving. In another terminal, try:\n\n"
            f"  git clone --filter=blob:none {cache.url}/{_REPOSITORY}\n"
            "  git -C project checkout HEAD~100\n"
            f"  curl -s {cache.url}/metrics | grep ^cacheproxy_objects_total\n"
            f"  tail -f {cache.log}\n\n"
            "For your own Git host: cacheproxy serve --origin https://git.example.com\n"
            "Ctrl-C stops the demo and removes its files."
        )
        cache.process.wait()
        raise DemoError(f"the cache stopped: {last_words(cache.log)}")


def _clone(label: str, path: Path, origin: Origin, cache: Cache | None) -> float:
    """Print one row of the table, and return the checkout's time."""
    options = ["--quiet", "--filter=blob:none", "--no-checkout"]
    if cache:
        options += ["-c", f"remote.cache.url={cache.url}/{_REPOSITORY}"]
        options += ["-c", "remote.cache.promisor=true"]
    history = _timed("clone", *options, f"{origin.far_url}/{_REPOSITORY}", path)
    traffic, (hits, wanted) = origin.traffic(), _objects(cache)
    checkout = _timed("-C", path, "checkout", "--quiet", "main")
    traffic, (hits_now, wanted_now) = origin.traffic() - traffic, _objects(cache)
    if cache and wanted_now == wanted:
        # Git falls back to the origin without failing, and the row would then be a lie.
        raise DemoError(f"the cache served no objects: {last_words(cache.log)}")
    rate = f"{(hits_now - hits) / (wanted_now - wanted):.0%}" if cache else "-"
    wan = f"{traffic.total / 1e6:.2f} MB"
    _say(_ROW.format(label, f"{history:.2f} s", f"{checkout:.2f} s", wan, rate))
    return checkout


def _objects(cache: Cache | None) -> tuple[float, float]:
    """Hits, and all objects wanted."""
    name = "cacheproxy_objects_total"
    return (cache.metric(name, result="hit"), cache.metric(name)) if cache else (0, 0)


def _timed(*args: str | Path) -> float:
    start = time.perf_counter()
    git(*args, timeout=120)
    return time.perf_counter() - start


def _say(text: str) -> None:
    print(text, flush=True)
