"""Tells a terminal's hang-up from a request to reload, though both are SIGHUP."""

import asyncio
import math
import os
import time

_POLL = 1.0


class Terminal:
    def __init__(self) -> None:
        self._last_seen = -math.inf

    @property
    def has_just_closed(self) -> bool:
        """Not for one that closed long ago, under a server that its shell had let go of."""
        return not _is_open() and time.monotonic() - self._last_seen < 5 * _POLL

    async def watch(self) -> None:
        while _is_open():
            self._last_seen = time.monotonic()
            await asyncio.sleep(_POLL)


def _is_open() -> bool:
    return any(map(os.isatty, (0, 1, 2)))
