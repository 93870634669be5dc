"""JSON lines on standard error, written off the event loop."""

import json
import logging
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime

# If nobody reads standard error, the oldest lines are lost and requests go on.
_pending: deque[tuple[float, str, dict[str, object]]] = deque(maxlen=20_000)


def event(name: str, /, **fields: object) -> None:
    _pending.append((time.time(), name, fields))


def describe(error: BaseException) -> str:
    """Type and place only: a library's message may quote a request's headers."""
    frames = traceback.extract_tb(error.__traceback__)[-4:]
    places = " < ".join(f"{frame.name}:{frame.lineno}" for frame in reversed(frames))
    return f"{type(error).__name__} at {places}"


class _Bridge(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        error = record.exc_info[1] if record.exc_info else None
        message = record.getMessage().partition("\n")[0]
        event("library", logger=record.name, message=message, error=error and describe(error))


def _flush() -> None:
    lines = []
    for _ in range(len(_pending)):
        when, name, fields = _pending.popleft()
        stamp = datetime.fromtimestamp(when, UTC).isoformat(timespec="milliseconds")
        lines.append(json.dumps({"time": stamp, "event": name, **fields}, default=str) + "\n")
    if lines:
        with suppress(OSError):
            sys.stderr.write("".join(lines))
            sys.stderr.flush()


@contextmanager
def writing() -> Iterator[None]:
    stop = threading.Event()

    def write() -> None:
        while not stop.wait(0.05):
            _flush()
        _flush()

    thread = threading.Thread(target=write, name="log", daemon=True)
    bridge = _Bridge(logging.WARNING)
    logging.getLogger().addHandler(bridge)
    thread.start()
    try:
        yield
    finally:
        logging.getLogger().removeHandler(bridge)
        stop.set()
        thread.join(5)
