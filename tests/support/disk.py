"""A small tmpfs in a private mount namespace, which a test can fill or make read-only."""

import asyncio
import contextlib
import shutil
from collections.abc import AsyncIterator
from pathlib import Path
from subprocess import PIPE

import pytest

from tests.support.git import run


class Disk:
    def __init__(self, path: Path, holder: int):
        self.path = path  # for commands behind `enter`
        self.view = Path(f"/proc/{holder}/root{path}")  # for the test
        self.enter = ("nsenter", f"--target={holder}", "-U", "-m", "--preserve-credentials")

    def fill(self, spare: int = 0) -> None:
        ballast = self.view / "ballast"
        with open(ballast, "ab", buffering=0) as file:
            with pytest.raises(OSError, match="No space"):
                while True:
                    file.write(bytes(65536))
            file.truncate(max(0, ballast.stat().st_size - spare))

    def free(self) -> None:
        (self.view / "ballast").unlink()

    async def protect(self) -> None:
        """Covers it with a read-only mount: Linux will not remount under open files."""
        await self._run("mount", "--bind", "-o", "ro", self.path, self.path)

    async def unprotect(self) -> None:
        await self._run("umount", "--lazy", self.path)

    async def _run(self, *command: object) -> None:
        await run(*self.enter, *command, cwd=self.path.parent)


@contextlib.asynccontextmanager
async def small_disk(path: Path, size: str) -> AsyncIterator[Disk]:
    if not all(map(shutil.which, ("unshare", "nsenter", "mount"))):
        pytest.skip("needs unshare, nsenter and mount")
    path.mkdir()
    script = f'mount -t tmpfs -o size={size} tmpfs "$0" && echo ready && exec cat'
    holder = await asyncio.create_subprocess_exec(
        "unshare", "-rm", "sh", "-c", script, path, stdin=PIPE, stdout=PIPE, stderr=PIPE
    )
    try:
        if not await holder.stdout.readline():
            pytest.skip(f"cannot mount a private tmpfs: {(await holder.stderr.read()).decode()}")
        yield Disk(path, holder.pid)
    finally:
        holder.stdin.close()
        await holder.wait()
