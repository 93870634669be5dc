"""Times Python's cycle collector, which stops every thread while it runs.

Left alone it runs when most is being allocated, which is in the middle of a large fill, and takes
tens of milliseconds over that fill's tables. Every small hit would wait for it.
"""

import asyncio
import gc
import itertools
from collections.abc import Callable

_INTERVAL = 1.0
_MAX_PUT_OFF = 15
_FULL_EVERY = 60
# Still automatic beyond this many new objects, in case the event loop is behind.
_BACKSTOP = 500_000


async def collect_in_lulls(busy: Callable[[], bool]) -> None:
    gc.freeze()
    gc.set_threshold(_BACKSTOP)
    for number in itertools.count(1):
        for _ in range(_MAX_PUT_OFF):
            await asyncio.sleep(_INTERVAL)
            if not busy():
                break
        gc.collect(1 if number % _FULL_EVERY else 2)
