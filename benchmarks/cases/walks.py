"""Commands that fetch one object, or one commit's worth, at a time."""

import os
import random
import shutil
import time
from collections import Counter
from pathlib import Path
from typing import NamedTuple

from benchmarks.report import CACHE, ORIGIN, Row, Target
from benchmarks.rig import Rig
from cacheproxy.demo import DemoError
from cacheproxy.demo.git import git

_VERSIONS = 50
_FILES = 3
# The length of an abbreviated id depends on how many objects a clone has.
_LOG = ["log", "-p", "-200", "--full-index", "--no-decorate", "--no-abbrev"]


class Cost(NamedTuple):
    seconds: float
    fetches: int
    kilobytes: float


def blame(rig: Rig) -> list[Row]:
    rows = []
    for path in _draw(rig)[: min(_FILES, rig.effort.rounds)]:
        command, name = ["blame", "-l", "--", path], f"blame {path}"
        costs = {CACHE: _through_cache(rig, command, history=True), ORIGIN: _direct(rig, command)}
        rows += [
            _row(f"{name}, lazy fetches", "fetches", costs, 1, Target("at most", 12)),
            _row(name, "s", costs, 0, Target("at least", 10, ORIGIN, speedup=True)),
            _row(f"{name}, bytes", "kB", costs, 2, Target("at most", 3, ORIGIN)),
        ]
    return rows


def blame_from_nothing(rig: Rig) -> list[Row]:
    path = _draw(rig)[0]
    command = ["blame", "-l", "--", path]
    costs = {CACHE: _through_cache(rig, command, history=False), ORIGIN: _direct(rig, command)}
    return [
        _row(f"blame {path}, nothing cached", "s", costs, 0, Target("at least", 8, ORIGIN, True))
    ]


def log(rig: Rig) -> list[Row]:
    costs = {CACHE: _through_cache(rig, _LOG, history=True), ORIGIN: _direct(rig, _LOG, near=True)}
    return [
        _row("log -p -200, lazy fetches", "fetches", costs, 1, Target("at most", 0.2, ORIGIN)),
        _row("log -p -200, bytes", "kB", costs, 2, Target("at most", 3, ORIGIN)),
    ]


def _row(name: str, unit: str, costs: dict[str, Cost], field: int, target: Target) -> Row:
    return Row(name, unit, {column: [cost[field]] for column, cost in costs.items()}, target)


def _draw(rig: Rig) -> list[str]:
    """Among files with enough versions; in a small repository, those with the most."""
    changed = git("--git-dir", rig.git_dir, "log", "--format=", "--name-only", "--no-renames", "-z")
    versions = Counter(changed.split(b"\0"))
    files = git("--git-dir", rig.git_dir, "ls-tree", "-r", "--name-only", "-z", "HEAD").split(
        b"\0"
    )[:-1]
    enough = min(_VERSIONS, max(versions[file] for file in files))
    chosen = sorted(os.fsdecode(file) for file in files if versions[file] >= enough)
    random.Random(0).shuffle(chosen)
    return chosen


def _through_cache(rig: Rig, command: list[str], *, history: bool) -> Cost:
    with rig.scratch() as scratch, rig.cache() as cache:
        url = f"{cache.url}/{rig.name}"
        if history:
            git("clone", "--quiet", "--filter=blob:none", "--no-checkout", url, scratch / "first")
            rig.await_idle(cache)
        config = {
            "remote.origin.url": f"{rig.origin.far_url}/{rig.name}",
            "remote.cache.url": url,
            "remote.cache.promisor": "true",
            "extensions.partialClone": "origin",
        }
        return _run(rig, scratch / "clone", config, command)


def _direct(rig: Rig, command: list[str], *, near: bool = False) -> Cost:
    """Counts and bytes do not depend on the distance, so only a timed run goes the far way."""
    if (key := (*command, near)) not in rig.memo:
        base = rig.origin.near_url if near else rig.origin.far_url
        with rig.scratch() as scratch:
            rig.memo[key] = _run(
                rig, scratch / "clone", {"remote.origin.url": f"{base}/{rig.name}"}, command
            )
    return rig.memo[key]


def _run(rig: Rig, clone: Path, config: dict[str, str], command: list[str]) -> Cost:
    shutil.copytree(rig.checked_out_clone, clone, symlinks=True)
    for key, value in config.items():
        git("-C", clone, "config", key, value)
    before = set(clone.glob(".git/objects/pack/*.pack"))
    start = time.perf_counter()
    output = git("-C", clone, *command)
    seconds = time.perf_counter() - start
    if output != git("-C", rig.full_clone, *command):
        raise DemoError(f"git {' '.join(command)} prints something else than in a full clone")
    packs = set(clone.glob(".git/objects/pack/*.pack")) - before
    return Cost(seconds, len(packs), sum(pack.stat().st_size for pack in packs) / 1e3)
