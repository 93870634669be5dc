"""What the remote helpers that `attach` sets up add to each lazy fetch."""

import base64
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

from benchmarks.cases.checkouts import time_checkout
from benchmarks.report import CACHE, OWN_URL, Row, Target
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


class _User:
    """A home with one blobless clone, which reaches the cache in one way."""

    def __init__(self, rig: Rig, home: Path, cache: Cache, name: str, way: str, login: str):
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
        if way != OWN_URL:
            attach = [sys.executable, "-m", "cacheproxy", "attach", "--cache", cache.url]
            attach += ["--global", base] * (way == _HOST)
            env = git_environment() | self._env
            done = subprocess.run(attach, cwd=self._clone, env=env, capture_output=True, text=True)
            if done.returncode:
                raise DemoError(done.stderr)

    def git(self, *args: str) -> bytes:
        return git("-C", self._clone, *args, variables=self._env)


def _measure(rig: Rig, cache: Cache, users: dict[str, _User]) -> dict[str, list[float]]:
    times: dict[str, list[float]] = {way: [] for way in users}
    blobs = rig.head_blobs[: rig.effort.single_requests // 2]
    hits = cache.metric("cacheproxy_objects_total", result="hit")
    for number, blob in enumerate(blobs):
        for way, user in in_turn(users, number):
            start = time.perf_counter()
            user.git("cat-file", "-s", blob)
            times[way].append((time.perf_counter() - start) * 1000)
    rig.settled_traffic()
    if cache.metric("cacheproxy_objects_total", result="hit") - hits != len(blobs) * len(users):
        raise DemoError("some of the lazy fetches were not hits on the cache")
    return times


def _signed_in(url: str) -> str:
    return url.replace("://", "://job:token@", 1)
