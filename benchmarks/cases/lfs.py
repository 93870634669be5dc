"""Git LFS: one very large object, and many small ones."""

import contextlib
import hashlib
import json
import random
import secrets
import shutil
import time
import urllib.request
from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path

from benchmarks.client import drain, file_request
from benchmarks.nginx import find_nginx, start_nginx
from benchmarks.report import CACHE, NGINX, ORIGIN, Row, Samples, Skipped, Target
from benchmarks.rig import Rig, in_turn, wait_while
from benchmarks.watch import watch_memory
from cacheproxy.demo import DemoError
from cacheproxy.demo.cache import Cache
from cacheproxy.demo.git import git
from cacheproxy.demo.origin import start_origin

_MIB = 1 << 20
_SMALL_BYTES = 20_000
_CLONES = 20
_FILTER = (
    "-c",
    "filter.lfs.process=git-lfs filter-process",
    "-c",
    "filter.lfs.clean=git-lfs clean",
)
_COLD = Target("at most", 1.15, ORIGIN)


def large_object(rig: Rig) -> list[Row]:
    program, size = find_nginx(), rig.effort.big_blob_bytes
    noise, label = random.Random(0), f"an LFS object of {size // _MIB:,} MiB"
    with _with_lfs(rig, [(noise.randbytes(_MIB) for _ in range(size // _MIB))]) as rig:
        name, ((oid, _),) = rig.publish(rig.git_dir), _objects(rig).items()
        (rig.home / "files").symlink_to(rig.home / "origin" / "lfs")
        hits: Samples = defaultdict(list)
        with (
            rig.cache() as cache,
            start_nginx(program, rig.home) as nginx,
            watch_memory(cache.process.pid, 0.02) as memory,
        ):
            cold = {c: [_pull(rig, url)] for c, url in _urls(rig, cache, name).items()}
            _await_stored(cache, 1)
            for number in range(rig.effort.rounds):
                # As after a minute without a hit, so that its CRC is checked each time.
                for file in cache.directory.glob("lfs/objects/*"):
                    file.touch()
                requests = {
                    CACHE: (cache.url, _by_ticket(f"{cache.url}/{name}", oid, size)),
                    NGINX: (nginx, file_request(nginx, oid)),
                }
                for column, (url, request) in in_turn(requests, number):
                    seconds, received = drain(url, request)
                    if received < size:
                        raise DemoError(f"{url} cut the object short")
                    hits[column].append(seconds * 1000)
            _expect(cache, hit=rig.effort.rounds, miss=1)
    peak = {CACHE: [memory.with_children / _MIB]}
    return [
        Row(f"{label}, a hit", "ms", hits, Target("at most", 1.5, NGINX)),
        Row(f"{label}, peak memory cold and warm", "MiB", peak, Target("at most", 200)),
        Row(f"{label}, cold `git lfs pull`", "s", cold, _COLD),
    ]


def small_objects(rig: Rig) -> list[Row]:
    count, noise = rig.effort.lfs_objects, random.Random(0)
    cold: Samples = defaultdict(list)
    warm: Samples = defaultdict(list)
    with _with_lfs(rig, ([noise.randbytes(_SMALL_BYTES)] for _ in range(count))) as rig:
        for number in range(min(3, rig.effort.rounds)):
            with rig.cache() as cache:
                urls = _urls(rig, cache, rig.publish(rig.git_dir))
                for column, url in in_turn(urls, number):
                    cold[column].append(_pull(rig, url))
                _await_stored(cache, count)
                # As another caller, so that each batch goes to the origin.
                warm[CACHE].append(_pull(rig, urls[CACHE], "-c", "http.extraHeader=Job-Token: new"))
                _expect(cache, hit=count, miss=count)
        warm[ORIGIN] = cold[ORIGIN]
        with rig.cache() as cache:

            def moved(column: str, tokens: Sequence[int]) -> list[float]:
                url = _urls(rig, cache, rig.publish(rig.git_dir))[column]
                return [_wan_megabytes(rig, url, tokens)]

            one = {ORIGIN: moved(ORIGIN, [0])}
            same = one | {CACHE: moved(CACHE, [0] * _CLONES)}
            apart = one | {CACHE: moved(CACHE, range(_CLONES))}
    label = f"`git lfs pull` of {count:,} objects of {_SMALL_BYTES // 1000} kB"
    stampede = f"WAN bytes of {_CLONES} cold clones of them at once"
    return [
        Row(f"{label}, warm", "s", warm, Target("at least", 3, ORIGIN, speedup=True)),
        Row(f"{label}, cold", "s", cold, _COLD),
        Row(f"{stampede}, with one token", "MB", same, Target("at most", 1.1, ORIGIN)),
        Row(f"{stampede}, each with its own", "MB", apart, Target("at most", 1.1, ORIGIN)),
    ]


@contextlib.contextmanager
def _with_lfs(rig: Rig, objects: Iterable[Iterable[bytes]]) -> Iterator[Rig]:
    """A rig whose repository has an LFS file for each of these, which come in pieces."""
    if not shutil.which("git-lfs"):
        raise Skipped("git-lfs is not installed")
    with rig.scratch() as home:
        folder, git_dir = home / "origin" / "lfs", home / "assets.git"
        for each in (folder, folder.with_name("bench")):
            each.mkdir(parents=True)
        files = {".gitattributes": "*.bin filter=lfs -text\n"}
        for pieces in objects:
            digest = hashlib.sha256()
            with (folder / "new").open("wb") as file:
                for piece in pieces:
                    digest.update(piece)
                    file.write(piece)
                oid, size = digest.hexdigest(), file.tell()
            (folder / "new").rename(folder / oid)
            version = "version https://git-lfs.github.com/spec/v1"
            files[f"{oid}.bin"] = f"{version}\noid sha256:{oid}\nsize {size}\n"
        stream = "commit refs/heads/main\ncommitter Bench <bench@example.invalid> 0 +0000\ndata 0\n"
        stream += "".join(f"M 644 inline {n}\ndata {len(t)}\n{t}\n" for n, t in files.items())
        git("init", "--quiet", "--bare", "--initial-branch=main", git_dir)
        git("-C", git_dir, "fast-import", "--quiet", stdin=stream.encode())
        with start_origin(home / "origin", rig.link, module="benchmarks.lfs_origin") as origin:
            yield replace(rig, home=home, git_dir=git_dir, origin=origin)


def _objects(rig: Rig) -> dict[str, int]:
    return {file.name: file.stat().st_size for file in (rig.home / "origin" / "lfs").iterdir()}


def _urls(rig: Rig, cache: Cache, name: str) -> dict[str, str]:
    return {CACHE: f"{cache.url}/{name}", ORIGIN: f"{rig.origin.far_url}/{name}"}


def _pull(rig: Rig, url: str, *config: str) -> float:
    """Seconds, in a clone that has only the pointer files."""
    with rig.scratch() as work:
        git("clone", "--quiet", rig.git_dir, work)
        git("-C", work, "remote", "set-url", "origin", url)
        start = time.perf_counter()
        git("-C", work, *_FILTER, *config, "lfs", "pull")
        seconds = time.perf_counter() - start
        _check(rig, work)
    return seconds


def _wan_megabytes(rig: Rig, url: str, tokens: Sequence[int]) -> float:
    """Of a clone for each token, all at once."""

    def clone(token: int) -> None:
        login, work = f"http.extraHeader=Job-Token: {token}", scratch / secrets.token_hex(4)
        git(*_FILTER, "-c", login, "clone", "--quiet", url, work)
        _check(rig, work)

    before = rig.settled_traffic()
    with rig.scratch() as scratch, ThreadPoolExecutor(len(tokens)) as pool:
        list(pool.map(clone, tokens))
    return (rig.settled_traffic() - before).total / 1e6


def _check(rig: Rig, work: Path) -> None:
    """git-lfs has checked the hash of each file that is no pointer any more."""
    if {file.stem: file.stat().st_size for file in work.glob("*.bin")} != _objects(rig):
        raise DemoError("git-lfs left some files as pointers")


def _by_ticket(url: str, oid: str, size: int) -> bytes:
    body = json.dumps({"operation": "download", "objects": [{"oid": oid, "size": size}]}).encode()
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    with opener.open(f"{url}/info/lfs/objects/batch", body, timeout=30) as reply:
        action = json.load(reply)["objects"][0]["actions"]["download"]
    base, _, name = action["href"].rpartition("/")
    return file_request(base, name, action["header"].items())


def _await_stored(cache: Cache, count: int) -> None:
    failure = "the cache did not keep the LFS objects"
    wait_while(lambda: cache.metric("cacheproxy_store_lfs_objects") < count, failure, 60, 0.05)


def _expect(cache: Cache, **counts: int) -> None:
    wait_while(lambda: cache.metric("cacheproxy_requests_in_flight"), "a request hangs", 60, 0.01)
    for result, count in counts.items():
        if (found := cache.metric("cacheproxy_lfs_objects_total", result=result)) != count:
            raise DemoError(f"{found:g} LFS downloads were a {result}, and not {count}")
