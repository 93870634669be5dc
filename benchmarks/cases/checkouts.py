"""`git checkout` in a blobless clone, end to end, and what a cold one costs."""

import os
import shutil
import tempfile
import time
from collections import defaultdict
from pathlib import Path

from benchmarks.cases.requests import stays_warm
from benchmarks.report import CACHE, MIRROR, ORIGIN, OTHER, Row, Samples, Target
from benchmarks.rig import Rig, disk_used, in_turn
from cacheproxy.demo import DemoError
from cacheproxy.demo.git import git


def warm(rig: Rig) -> list[Row]:
    samples: Samples = defaultdict(list)
    with rig.scratch() as scratch, rig.cache() as cache:
        columns = rig.columns(cache, rig.name)
        for column, url in columns.items():
            if column in (CACHE, OTHER):
                time_checkout(rig, scratch, url)
        rig.settled_traffic()
        with stays_warm(cache):
            for number in range(rig.effort.rounds):
                for column, url in in_turn(columns, number):
                    samples[column].append(time_checkout(rig, scratch, url))
    return [Row("warm checkout", "s", dict(samples), Target("at least", 2, MIRROR, speedup=True))]


def cold(rig: Rig) -> list[Row]:
    times: Samples = defaultdict(list)
    wan: Samples = defaultdict(list)
    disk = []
    with rig.scratch() as scratch:
        for number in range(rig.effort.rounds):
            with rig.cache() as cache:
                columns = rig.columns(cache, rig.publish(rig.git_dir))
                del columns[MIRROR]  # a full mirror is never cold
                for column, url in in_turn(columns, number):
                    before = rig.origin.traffic()
                    times[column].append(time_checkout(rig, scratch, url))
                    traffic = rig.settled_traffic() - before
                    wan[column].append(traffic.total / 1e6)
                    if column == CACHE:
                        # Still running, so that journals and temporary files count.
                        disk.append(disk_used(cache.directory) / traffic.down)
    return [
        Row("cold checkout", "s", dict(times), Target("at most", 1.15, ORIGIN)),
        Row("cold checkout, WAN bytes", "MB", dict(wan), Target("at most", 1.05, ORIGIN)),
        Row("disk used", "x upstream", {CACHE: disk}, Target("at most", 1.3)),
    ]


def time_checkout(rig: Rig, scratch: Path, url: str) -> float:
    """Seconds to check HEAD out in a new blobless clone whose only remote is `url`."""
    # Clones stay until the case ends: deleting thousands of files slows the next checkout.
    clone = Path(tempfile.mkdtemp(dir=scratch))
    # Hard links are safe, since git replaces files and never edits a pack.
    shutil.copytree(rig.blobless_clone, clone, copy_function=os.link, dirs_exist_ok=True)
    git("-C", clone, "config", "remote.origin.url", url)
    start = time.perf_counter()
    git("-C", clone, "checkout", "--quiet", "--force", "HEAD")
    seconds = time.perf_counter() - start
    objects = git("-C", clone, "rev-list", "--objects", "--missing=print", "HEAD^{tree}")
    if b"\n?" in objects or git("-C", clone, "ls-files", "--deleted"):
        raise DemoError(f"the checkout from {url} is incomplete")
    return seconds
