"""What the client set-ups cost: for each lazy fetch, when the cache is away, and over the WAN."""

import base64
import os
import shutil
import socket
import subprocess
import sys
import time
from collections import defaultdict
from pathlib import Path
from urllib.parse import urlsplit

from benchmarks.cases.checkouts import time_checkout
from benchmarks.report import CACHE, ORIGIN, OWN_URL, Row, Samples, Target
from benchmarks.rig import Rig, in_turn
from cacheproxy.demo import DemoError
from cacheproxy.demo.cache import Cache
from cacheproxy.demo.git import git, git_environment

_LOGINS = ("no login", "token in the URL", "token in a header", "credential helper")
_HOST, _CLONE = "whole host", "attached clone"


def lazy_fetches(rig: Rig) -> list[Row]:
    rows = []
    private = f"private/{Path(rig.name).name}"
    (rig.home / "origin/private").mkdir(exist_ok=True)
    (rig.home / "origin" / private).symlink_to(rig.git_dir)
    # Read-ahead would answer most of these fetches before they are made.
    with rig.scratch() as scratch, rig.cache("--read-ahead", "false") as cache:
        time_checkout(rig, scratch, f"{cache.url}/{rig.name}")
        time_checkout(rig, scratch, _signed_in(f"{cache.url}/{private}"))
        rig.await_idle(cache)
        for number, login in enumerate(_LOGINS):
            name = private if number else rig.name
            users = {
                way: _User(rig, scratch / f"{number}-{way}", cache, name, way, login)
                for way in (OWN_URL, _HOST, _CLONE)
            }
            times = _measure(rig, cache, users)
            for way in (_HOST, _CLONE):
                samples = {CACHE: times[way], OWN_URL: times[OWN_URL]}
                target = Target("at most", 15, OWN_URL, difference=True)
                rows.append(Row(f"lazy fetch, {way}, {login}", "ms", samples, target))
    return rows


def cache_away(rig: Rig) -> list[Row]:
    """The first lazy fetch and the next, once the cache's address drops connection attempts."""
    times: Samples = defaultdict(list)
    with rig.scratch() as scratch:
        with rig.cache() as cache:
            ways = (_HOST, _CLONE, ORIGIN)
            users = {way: _User(rig, scratch / way, cache, rig.name, way) for way in ways}
        blobs, address = iter(rig.head_blobs), ("127.0.0.1", urlsplit(cache.url).port)
        # With its one place taken, the queue for connections is full.
        with socket.create_server(address, backlog=0), socket.create_connection(address):
            for _ in range(rig.effort.rounds):
                for when, blob in (("first", next(blobs)), ("next", next(blobs))):
                    for way, user in users.items():
                        times[f"{when} {way}"].append(user.fetch(blob))
                for user in users.values():
                    user.forget_failures()
    return [
        Row(
            f"{when} lazy fetch with the cache away, {way}",
            "ms",
            {CACHE: times[f"{when} {way}"], ORIGIN: times[f"{when} {ORIGIN}"]},
            target,
            ORIGIN,
        )
        for way in (_HOST, _CLONE)
        for when, target in (
            ("first", Target("at most", 1500, ORIGIN, difference=True)),
            ("next", None),
        )
    ]


def job_bytes(rig: Rig) -> list[Row]:
    """A job that checks out HEAD, after another job has."""
    wan: Samples = defaultdict(list)
    with rig.scratch() as scratch, rig.cache() as cache:
        url = f"{rig.origin.far_url}/{rig.name}"
        for way in (_HOST, _CLONE, ORIGIN):
            user = _User(rig, scratch / way, cache, rig.name, way)
            for job in ("first", "second"):
                rig.await_idle(cache)
                before, work = rig.settled_traffic(), str(scratch / way / job)
                if way == _CLONE:
                    user.cacheproxy("clone", "--cache", cache.url, url, work)
                else:
                    user.git("clone", "--depth=1", url, work)
            wan[way].append((rig.settled_traffic() - before).total / 1e3)
    return [
        Row(
            f"WAN bytes of a job, {way}", "kB", {CACHE: wan[way], ORIGIN: wan[ORIGIN]}, None, ORIGIN
        )
        for way in (_HOST, _CLONE)
    ]


class _User:
    """A home with one blobless clone, which reaches the cache in one way."""

    def __init__(self, rig: Rig, home: Path, cache: Cache, name: str, way: str, login: str = ""):
        self._clone = home / "clone"
        shutil.copytree(rig.blobless_clone, self._clone, copy_function=os.link)
        self._env = {"HOME": str(home), "TMPDIR": str(home)}
        self._env["GIT_CONFIG_GLOBAL"] = str(home / ".gitconfig")
        base = cache.url if way == OWN_URL else rig.origin.far_url
        url = f"{base}/{name}"
        self.git("config", "remote.origin.url", _signed_in(url) if "URL" in login else url)
        if "header" in login:
            header = f"Authorization: Basic {base64.b64encode(b'job:token').decode()}"
            self.git("config", f"http.{base}/.extraHeader", header)
        elif "helper" in login:
            self.git("config", "credential.helper", "store")
            (home / ".git-credentials").write_text(f"{_signed_in(base)}\n")
        if way in (_HOST, _CLONE):
            self.cacheproxy("attach", "--cache", cache.url, *["--global", base] * (way == _HOST))

    def git(self, *args: str) -> bytes:
        return git("-C", self._clone, *args, variables=self._env)

    def cacheproxy(self, *args: str) -> None:
        command, env = [sys.executable, "-m", "cacheproxy", *args], git_environment() | self._env
        done = subprocess.run(command, cwd=self._clone, env=env, capture_output=True, text=True)
        if done.returncode:
            raise DemoError(done.stderr)

    def fetch(self, blob: str) -> float:
        """Milliseconds."""
        start = time.perf_counter()
        self.git("cat-file", "-s", blob)
        return (time.perf_counter() - start) * 1000

    def forget_failures(self) -> None:
        for file in self._clone.parent.glob("cacheproxy-*/memory"):
            file.unlink()


def _measure(rig: Rig, cache: Cache, users: dict[str, _User]) -> dict[str, list[float]]:
    times: dict[str, list[float]] = {way: [] for way in users}
    blobs = rig.head_blobs[: rig.effort.single_requests // 2]
    hits = cache.metric("cacheproxy_objects_total", result="hit")
    for number, blob in enumerate(blobs):
        for way, user in in_turn(users, number):
            times[way].append(user.fetch(blob))
    rig.settled_traffic()
    if cache.metric("cacheproxy_objects_total", result="hit") - hits != len(blobs) * len(users):
        raise DemoError("some of the lazy fetches were not hits on the cache")
    return times


def _signed_in(url: str) -> str:
    return url.replace("://", "://job:token@", 1)
