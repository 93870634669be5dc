"""Bare repositories with known contents, built through fast-import."""

import hashlib
import random
from dataclasses import dataclass
from pathlib import Path

from tests.support.git import Git

KIB = 1024
MIB = 1024 * KIB

Files = dict[str, bytes]

# Big repositories are noise: packed once, undeflated, they cost little to build and to serve.
AS_IS = [
    "-c",
    "core.compression=0",
    "-c",
    "core.bigFileThreshold=128k",
    "-c",
    "fastimport.unpackLimit=0",
]


def noise(size: int, seed: object = 0) -> bytes:
    """Bytes that neither deflate nor delta, so they weigh the same in any pack."""
    return random.Random(str(seed)).randbytes(size)


def noise_files(count: int, size: int, prefix: str = "noise") -> Files:
    return {f"{prefix}-{n}": noise(size, (prefix, n)) for n in range(count)}


def similar_files(count: int = 12, version: object = 0) -> Files:
    """Files in nested folders that differ by a few lines, so packs of them hold deltas."""
    common = noise(2 * KIB).hex("\n", 32)
    return {
        f"dir{n % 3}/sub{n % 2}/file{n}.txt": f"file {n}\n{common}\nversion {version}\n".encode()
        for n in range(count)
    }


@dataclass
class Repo:
    name: str
    path: Path
    object_format: str
    files: Files  # as of the last commit

    def blob(self, name: str) -> str:
        content = self.files[name]
        return hashlib.new(self.object_format, b"blob %d\0" % len(content) + content).hexdigest()

    @property
    def blobs(self) -> list[str]:
        return [self.blob(name) for name in self.files]


async def build(git: Git, root: Path, name: str, commits: list[Files], object_format: str) -> Repo:
    """Each commit adds its files to those of the one before, on the branch main."""
    path = root / name
    await git("init", "--bare", "--template=", f"--object-format={object_format}", path)
    stream, files = [], {}
    for number, changes in enumerate(commits):
        stream.append(b"commit refs/heads/main\n")
        stream.append(b"committer Test <test@example.invalid> %d +0000\n" % (10**9 + number))
        stream.append(b"data 7\nChange\n")
        for file, content in changes.items():
            stream += [b"M 644 inline %s\ndata %d\n" % (file.encode(), len(content)), content]
        files |= changes
    data = b"".join(stream)
    await git(*(AS_IS if len(data) > MIB else []), "fast-import", "--quiet", cwd=path, stdin=data)
    return Repo(name, path, object_format, files)
