"""Shows how far a warm is: a bar on a terminal, and plain lines anywhere else."""

import os
import sys
import time

from cacheproxy.client.git import say

_REDRAW = 0.1
_WIDEST = 30


class Progress:
    def __init__(self) -> None:
        self._terminal = sys.stderr.isatty() and os.environ.get("TERM") != "dumb"
        self._drawn = 0.0

    def show(self, what: str, done: int, total: int) -> None:
        now = time.monotonic()
        if not self._terminal or not total or (done < total and now - self._drawn < _REDRAW):
            return
        self._drawn = now
        columns = os.get_terminal_size(sys.stderr.fileno()).columns or 80
        figures = f"{100 * done // total:3}% {done:,}/{total:,}"
        width = max(0, min(_WIDEST, columns - len(f"{what} [] 100% {total:,}/{total:,} ")))
        bar = ("#" * (width * done // total)).ljust(width, "-")
        # A line that wraps could not be drawn over.
        self._write(f"{what} [{bar}] {figures}"[: columns - 1])

    def reached(self, what: str, done: int, total: int) -> None:
        if self._terminal:
            self.show(what, done, total)
        else:
            say(f"{what}: {done:,} of {total:,}")

    def clear(self) -> None:
        if self._drawn:
            self._drawn = 0.0
            self._write("")

    def _write(self, line: str) -> None:
        print(f"\r{line}\x1b[K", end="", file=sys.stderr, flush=True)
