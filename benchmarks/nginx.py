"""Run nginx on loopback, as one process like the cache, to serve a directory."""

import contextlib
import os
import socket
import subprocess
import time
from collections.abc import Iterator
from pathlib import Path
from shutil import which

from benchmarks.report import Skipped
from cacheproxy.demo import DemoError
from cacheproxy.demo.cache import last_words
from cacheproxy.demo.processes import stop

# Paths are relative to the prefix, so that nothing of an installed nginx is touched.
_CONFIG = """
daemon off;
master_process off;
pid nginx.pid;
error_log stderr;
events {}
http {
    access_log off;
    sendfile on;
    tcp_nopush on;
    keepalive_requests 100000000;
    client_body_temp_path temp;
    proxy_temp_path temp;
    fastcgi_temp_path temp;
    uwsgi_temp_path temp;
    scgi_temp_path temp;
    server {
        listen 127.0.0.1:%d;
        root files;
    }
}
"""


def find_nginx() -> str:
    if program := which("nginx") or which("nginx", path="/usr/sbin"):
        return program
    raise Skipped("nginx is not installed")


@contextlib.contextmanager
def start_nginx(program: str, home: Path) -> Iterator[str]:
    """The URL of `home`/files."""
    with socket.create_server(("127.0.0.1", 0)) as probe:
        port = probe.getsockname()[1]
    (home / "nginx.conf").write_text(_CONFIG % port)
    command = [program, "-p", f"{home}{os.sep}", "-c", "nginx.conf", "-e", "stderr"]
    with (home / "log").open("wb") as log:
        process = subprocess.Popen(command, stdin=subprocess.DEVNULL, stdout=log, stderr=log)
    try:
        deadline = time.monotonic() + 10
        while not (home / "nginx.pid").exists():  # written once it listens
            if process.poll() is not None or time.monotonic() > deadline:
                raise DemoError(f"nginx did not start: {last_words(home / 'log')}")
            time.sleep(0.02)
        yield f"http://127.0.0.1:{port}"
    finally:
        stop(process)
