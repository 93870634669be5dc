"""How the store runs git: no outside configuration, and bounded memory."""

import os
import shutil
import subprocess
from pathlib import Path

from cacheproxy.errors import UsageError
from cacheproxy.protocol.objects import OID_SIZE

_CONFIG = {
    # Larger blobs are streamed, not held.
    "core.bigFileThreshold": "8m",
    "core.deltaBaseCacheLimit": "16m",
    # Every read checks a CRC, so what a power cut tears is noticed and fetched again.
    "core.fsync": "none",
    "core.packedGitLimit": "256m",
    "core.packedGitWindowSize": "32m",
    "pack.deltaCacheSize": "32m",
    "pack.windowMemory": "64m",
    "pack.threads": "2",
    "pack.writeReverseIndex": "false",
}


class Git:
    def __init__(self, scratch: Path, alloc_limit: int) -> None:
        program = shutil.which("git")
        if not program:
            raise UsageError("git is not on PATH: install it, the cache verifies objects with it")
        self.program = program
        self._scratch = scratch
        self._global = self._empty("sha1") / "global-config"
        self.env = {
            "PATH": os.environ.get("PATH", os.defpath),
            "LC_ALL": "C",
            "GIT_CONFIG_NOSYSTEM": "1",
            "GIT_CONFIG_GLOBAL": str(self._global),
            "GIT_ALLOC_LIMIT": str(alloc_limit),
            "GIT_CONFIG_COUNT": str(len(_CONFIG)),
        }
        for n, (key, value) in enumerate(_CONFIG.items()):
            self.env |= {f"GIT_CONFIG_KEY_{n}": key, f"GIT_CONFIG_VALUE_{n}": value}
        self.prepare()

    def prepare(self) -> None:
        """Again and again, since cleaners of temporary files may reach the scratch space."""
        for object_format in OID_SIZE:
            empty = self._empty(object_format)
            if not all((empty / name).exists() for name in ("HEAD", "config", "objects", "refs")):
                init_bare(empty, object_format)
        if not self._global.exists() or not self._global.stat().st_size:
            # A moved volume may belong to another user. Older git reads this only from a file.
            self._global.write_text("[safe]\ndirectory = *\n")

    def _empty(self, object_format: str) -> Path:
        return self._scratch / f"{object_format}.git"

    def index_pack(self, pack: Path, index: Path, object_format: str, *flags: str) -> list[str]:
        """Run in an empty repository, so a delta's base can only come from the pack itself."""
        git_dir = f"--git-dir={self._empty(object_format)}"
        return [self.program, git_dir, "index-pack", *flags, "-o", str(index), str(pack)]

    def succeeds(self, command: list[str]) -> bool:
        done = subprocess.run(command, env=self.env, capture_output=True, timeout=3600)
        return done.returncode == 0


def init_bare(path: Path, object_format: str) -> None:
    for name in ("objects/pack", "refs"):
        (path / name).mkdir(parents=True, exist_ok=True)
    (path / "HEAD").write_text("ref: refs/heads/main\n")
    (path / "config").write_text(
        "[core]\nrepositoryformatversion = 1\nbare = true\n"
        f"[extensions]\nobjectformat = {object_format}\n"
    )
