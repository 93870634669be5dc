"""The log: a line for each event on standard error, written off the event loop."""

import json
import logging
import os
import re
import sys
import threading
import time
import traceback
from collections import deque
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from datetime import UTC, datetime
from functools import partial

LEVELS = ("debug", "info", "warning", "error")
FORMATS = ("json", "text")
_COLOURS = dict(zip(LEVELS, ("2", "32", "33", "31"), strict=True))
_BARE = re.compile(r"[!#-<>-\[\]-~]+")  # printable, with no space, quote, = or backslash
# A request's line begins with these, without their names.
_LEADING = ("status", "method", "path")

# If nobody reads standard error, the oldest lines are lost and requests go on.
_pending: deque[tuple[float, str, str, dict[str, object]]] = deque(maxlen=20_000)
_shown: tuple[str, ...] = LEVELS[1:]
_form = FORMATS[0]


def configure(level: str, form: str) -> None:
    global _shown, _form
    _shown, _form = LEVELS[LEVELS.index(level) :], form


def event(level: str, name: str, /, **fields: object) -> None:
    if level in _shown:
        _pending.append((time.time(), level, name, fields))


info, warning, error = (partial(event, level) for level in LEVELS[1:])


def describe(error: BaseException) -> str:
    """Type and place only: a library's message may quote a request's headers."""
    frames = traceback.extract_tb(error.__traceback__)[-4:]
    places = " < ".join(f"{frame.name}:{frame.lineno}" for frame in reversed(frames))
    return f"{type(error).__name__} at {places}"


class _Bridge(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        cause = record.exc_info[1] if record.exc_info else None
        message = record.getMessage().partition("\n")[0]
        say = error if record.levelno >= logging.ERROR else warning
        say("library", logger=record.name, message=message, error=cause and describe(cause))


def _unraisable(found: "sys.UnraisableHookArgs") -> None:
    """Python would print a traceback, as it does for a TLS server name that is not ASCII."""
    cause = found.exc_value and describe(found.exc_value)
    warning("library", logger="python", message="an exception was ignored", error=cause)


def _as_json(when: float, level: str, name: str, fields: dict[str, object]) -> str:
    stamp = datetime.fromtimestamp(when, UTC).isoformat(timespec="milliseconds")
    return json.dumps({"time": stamp, "level": level, "event": name, **fields}, default=str)


def _as_text(when: float, level: str, name: str, fields: dict[str, object]) -> str:
    stamp = datetime.fromtimestamp(when).isoformat(" ", "milliseconds")
    mark = f"{level.upper():<7}"
    if sys.stderr.isatty() and not os.environ.get("NO_COLOR"):
        mark = f"\x1b[{_COLOURS[level]}m{mark}\x1b[0m"
    words = [_word(fields.pop(key)) for key in _LEADING if name == "request"]
    words += (f"{key}={_word(value)}" for key, value in fields.items() if value not in (None, []))
    return " ".join([stamp, mark, name, *words])


def _word(value: object) -> str:
    """Quoted unless it is plain, so that a client's text cannot forge a field or a line."""
    text = ",".join(map(str, value)) if isinstance(value, list) else str(value)
    return text if _BARE.fullmatch(text) else json.dumps(text)


def _flush() -> None:
    render = _as_text if _form == "text" else _as_json
    lines = [render(*_pending.popleft()) + "\n" for _ in range(len(_pending))]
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
    usual, sys.unraisablehook = sys.unraisablehook, _unraisable
    thread.start()
    try:
        yield
    finally:
        logging.getLogger().removeHandler(bridge)
        sys.unraisablehook = usual
        stop.set()
        thread.join(5)
