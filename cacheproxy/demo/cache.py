"""Run `cacheproxy serve` as a child process, the way an operator would."""

import contextlib
import json
import os
import subprocess
import sys
import time
import urllib.request
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from prometheus_client.parser import text_string_to_metric_families

from cacheproxy.demo import DemoError
from cacheproxy.demo.processes import stop

_START_TIMEOUT = 60


@dataclass(frozen=True)
class Cache:
    url: str
    directory: Path
    log: Path
    process: subprocess.Popen[bytes]

    def metric(self, name: str, **labels: str) -> float:
        """The sum of the samples called `name` that carry `labels`."""
        opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
        with opener.open(f"{self.url}/metrics?name[]={name}", timeout=30) as reply:
            families = text_string_to_metric_families(reply.read().decode())
        return sum(
            sample.value
            for family in families
            for sample in family.samples
            if sample.name == name and labels.items() <= sample.labels.items()
        )


@contextlib.contextmanager
def start_cache(
    origin: str,
    home: Path,
    *,
    listen: str = "127.0.0.1:0",
    options: Sequence[str] = (),
    program: Sequence[str] | None = None,
) -> Iterator[Cache]:
    """Start a cache whose store and log lie under `home`, and wait until it listens."""
    home.mkdir(parents=True, exist_ok=True)
    directory, log = home / "store", home / "cache.log"
    command = [*(program or (sys.executable, "-m", "cacheproxy")), "serve", "--origin", origin]
    command += ["--listen", listen, "--cache-dir", str(directory), *options]
    # Settings meant for a real cache, and outbound proxies, must not reach this one.
    env = {
        name: value
        for name, value in os.environ.items()
        if not name.startswith("CACHEPROXY_") and not name.lower().endswith("_proxy")
    }
    with log.open("wb") as output:
        process = subprocess.Popen(
            command, stdin=subprocess.DEVNULL, stdout=output, stderr=output, env=env
        )
    try:
        yield Cache(_await_url(process, log), directory, log, process)
    finally:
        stop(process)


def last_words(log: Path) -> str:
    lines = log.read_text(errors="replace").strip().splitlines()
    return lines[-1] if lines else "its log is empty"


def _await_url(process: subprocess.Popen[bytes], log: Path) -> str:
    deadline = time.monotonic() + _START_TIMEOUT
    while process.poll() is None and time.monotonic() < deadline:
        for line in log.read_bytes().splitlines():
            # Skip a warning in plain text, or a line that is half written.
            with contextlib.suppress(ValueError):
                match json.loads(line):
                    case {"event": "listening", "url": str(url)}:
                        return url
        time.sleep(0.02)
    raise DemoError(f"the cache did not start: {last_words(log)}")
