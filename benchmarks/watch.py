"""The peak memory of a server, and of it and its children together."""

import contextlib
import re
import threading
from collections.abc import Iterator
from dataclasses import dataclass
from pathlib import Path

import psutil


@dataclass
class Peak:
    """Resident bytes, which include the files that a process has mapped."""

    server: int = 0
    with_children: int = 0


@contextlib.contextmanager
def watch_memory(pid: int, interval: float) -> Iterator[Peak]:
    server, done, peak = psutil.Process(pid), threading.Event(), Peak()

    def note(own: int, children: int = 0) -> None:
        peak.server = max(peak.server, own)
        peak.with_children = max(peak.with_children, own + children)

    def watch() -> None:
        seen: set[psutil.Process] = set()
        while not done.wait(interval):
            with contextlib.suppress(psutil.NoSuchProcess):
                children = set(server.children(recursive=True))
                # Between fork and exec a child reports its parent's pages, so it counts from its
                # second sighting.
                note(_resident(server), sum(map(_resident, children & seen)))
                seen = children

    note(_resident(server))
    watcher = threading.Thread(target=watch)
    watcher.start()
    try:
        yield peak
    finally:
        done.set()
        watcher.join()
    # Where the kernel keeps the server's own peak, no spike hides between two readings.
    with contextlib.suppress(OSError):
        if own := re.search(r"VmHWM:\s*(\d+) kB", Path(f"/proc/{pid}/status").read_text()):
            note(int(own[1]) * 1024)


def _resident(process: psutil.Process) -> int:
    try:
        return process.memory_info().rss
    except psutil.NoSuchProcess:
        return 0
