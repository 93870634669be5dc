"""The LFS part of `warm`: has git-lfs download what pointer files name, and keeps none of it."""

import re
import shutil
from collections.abc import Callable, Iterator, Mapping
from pathlib import Path

from cacheproxy.client.git import Git, complaint
from cacheproxy.errors import CacheproxyError, UsageError
from cacheproxy.protocol import lfs

# How much lies on this machine's disk at a time, but for one larger object.
_GROUP_BYTES, _GROUP_OBJECTS = 1024**3, 1000
_GET = re.compile(r"trace git-lfs: HTTP: GET (\S+)")
_POINTER = "version https://git-lfs.github.com/spec/v1\noid sha256:{}\nsize {}\n"


def require(git: Git) -> None:
    if git.run("lfs", "version").returncode:
        raise UsageError("--lfs needs git-lfs on this machine")


def find_pointers(git: Git, blobs: str) -> dict[str, int]:
    """Sizes by oid. `blobs` are ids, one on each line, of objects that are in the repository."""
    listed = git.run("cat-file", "--batch-check=%(objectname) %(objectsize)", stdin=blobs).stdout
    sized = (line.split() for line in listed.splitlines())
    small = "".join(
        f"{oid}\n" for oid, size in sized if size.isdigit() and int(size) in lfs.POINTER_SIZES
    )
    read = git.run("cat-file", "--batch=%(objectsize)", stdin=small).stdout
    output, at, found = read.encode(errors="surrogateescape"), 0, dict[str, int]()
    while (start := output.find(b"\n", at) + 1) > 0:
        end = start + int(output[at:start])
        if pointer := lfs.parse_pointer(output[start:end]):
            found[pointer.oid] = pointer.size
        at = end + 1
    return found


def download(
    git: Git, directory: Path, pointers: Mapping[str, int], show: Callable[[int], None]
) -> None:
    """`show` is told how many are done."""
    storage, done = directory / "warm-lfs", 0
    # Whatever the user's or the repository's config would leave out, or keep elsewhere.
    git = git.with_config([("lfs.storage", str(storage)), ("lfs.fetchrecentalways", "false")])
    for group in _groups(pointers):
        show(done)
        # git-lfs fetches for a commit, so this makes one of just these pointers.
        stream = "commit refs/warm-lfs\ncommitter warm <warm> 0 +0000\ndata 0\n"
        for oid in group:
            text = _POINTER.format(oid, pointers[oid])
            stream += f"M 644 inline {oid}\ndata {len(text)}\n{text}\n"
        _run(git, "fast-import", "--quiet", "--force", stdin=stream)
        fetch = ("lfs", "fetch", "--include=", "--exclude=", "origin", "refs/warm-lfs")
        # Only the trace tells where git-lfs got each from.
        traced = git.with_env({"GIT_TRACE": "1"}).run(*fetch)
        if traced.returncode:
            _run(git, *fetch)  # for its words without the trace
            raise CacheproxyError("warming LFS objects failed, though not twice; try again")
        places = [url.partition(f"/{lfs.DOWNLOADS}")[2] for url in _GET.findall(traced.stderr)]
        if set(places) != set(group):
            raise CacheproxyError(
                "some LFS objects did not come through the cache; see its cache_lfs setting, "
                "and lfs_not_cached in its log"
            )
        shutil.rmtree(storage, ignore_errors=True)
        done += len(group)


def _run(git: Git, *args: str, stdin: str = "") -> None:
    result = git.run(*args, stdin=stdin)
    if result.returncode:
        why = complaint(result.stderr)[:500]
        raise CacheproxyError(f"warming LFS objects failed: {why}")


def _groups(pointers: Mapping[str, int]) -> Iterator[list[str]]:
    group, total = list[str](), 0
    for oid, size in pointers.items():
        if group and (total + size > _GROUP_BYTES or len(group) == _GROUP_OBJECTS):
            yield group
            group, total = [], 0
        group.append(oid)
        total += size
    if group:
        yield group
