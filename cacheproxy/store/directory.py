"""The cache directory: its format version, its lock and its scratch space."""

import fcntl
import itertools
import os
import shutil
import time
from contextlib import suppress
from pathlib import Path

from cacheproxy.errors import UsageError

FORMAT = 1
_CLOSED = b"closed\n"
_HARMLESS = {"lost+found", "LOCK", "FORMAT.new", ".DS_Store"}


def check_format(root: Path) -> None:
    try:
        found = (root / "FORMAT").read_text(errors="replace").strip()
    except FileNotFoundError:
        # The cache deletes what it does not know, so it must not adopt someone's files.
        if set(os.listdir(root)) - _HARMLESS:
            raise UsageError(
                f"cache_dir: {root} holds other files; give the cache an empty directory"
            ) from None
    else:
        if found != str(FORMAT):
            raise UsageError(
                f"cache_dir: {root} has format {found[:20]!r} and this release reads "
                f"format {FORMAT}; upgrade cacheproxy or use another directory"
            )


def is_locked(root: Path) -> bool:
    try:
        with open(root / "LOCK", "rb") as lock:
            fcntl.flock(lock, fcntl.LOCK_SH | fcntl.LOCK_NB)
    except BlockingIOError:
        return True
    except FileNotFoundError:
        pass
    return False


class Directory:
    def __init__(self, root: Path) -> None:
        self.root = root = root.absolute()
        self.index = root / "index"
        self.segments = root / "segments"
        self.history = root / "history"
        self.lfs = root / "lfs"
        self.tmp = root / "tmp"
        self._names = itertools.count()
        root.mkdir(mode=0o700, parents=True, exist_ok=True)
        check_format(root)
        self._lock = os.open(root / "LOCK", os.O_RDWR | os.O_CREAT, 0o600)
        try:
            self._take()
        except BaseException:
            os.close(self._lock)
            raise

    def _take(self) -> None:
        for pause in (0, 0.1):  # `is_locked` holds it for an instant
            time.sleep(pause)
            with suppress(BlockingIOError):
                fcntl.flock(self._lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                break
        else:
            raise UsageError(f"cache_dir: another cacheproxy is using {self.root}")
        self.was_closed = os.pread(self._lock, 64, 0) == _CLOSED
        os.ftruncate(self._lock, 0)
        if not (self.root / "FORMAT").exists():
            with open(self.root / "FORMAT.new", "w") as file:
                print(FORMAT, file=file, flush=True)
                os.fsync(file.fileno())
            os.replace(self.root / "FORMAT.new", self.root / "FORMAT")
        shutil.rmtree(self.tmp, ignore_errors=True)
        for path in (self.index, self.segments, self.history, self.tmp):
            path.mkdir(mode=0o700, exist_ok=True)

    def scratch(self, suffix: str) -> Path:
        # The process id keeps clear of children that outlived a killed server.
        return self.tmp / f"{os.getpid()}-{next(self._names)}{suffix}"

    def close(self, *, consistent: bool) -> None:
        if consistent:
            with suppress(OSError):
                os.pwrite(self._lock, _CLOSED, 0)
        os.close(self._lock)
