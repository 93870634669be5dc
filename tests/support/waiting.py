"""Bounded waits for what another process does in its own time."""

import asyncio
import inspect
import time
from collections.abc import Callable

# Reached only when something is broken, so it can be generous.
PATIENCE = 30


async def until(condition: Callable[[], object], what: str, patience: float = PATIENCE):
    """Poll a plain or async condition, and return its first true value."""
    deadline = time.monotonic() + patience
    while True:
        value = condition()
        if inspect.isawaitable(value):
            value = await value
        if value:
            return value
        assert time.monotonic() < deadline, f"gave up waiting for {what}"
        await asyncio.sleep(0.02)


async def sleep_until(moment: float) -> None:
    """For tests of expiry, where the passing of time is the subject."""
    await asyncio.sleep(max(0, moment - time.monotonic()))
