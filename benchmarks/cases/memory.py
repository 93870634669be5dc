"""Peak memory of the cache and its children while a very large blob passes through."""

import random
import subprocess
import time
from pathlib import Path

from benchmarks.client import connect, fetch_request, open_reply
from benchmarks.packs import pack_chunks
from benchmarks.report import CACHE, Row, Target
from benchmarks.rig import Rig, wait_while
from benchmarks.watch import watch_memory
from cacheproxy.demo import DemoError
from cacheproxy.demo.cache import Cache
from cacheproxy.demo.git import git, git_environment

_MIB = 1 << 20
_SLOW_BYTES_PER_SECOND = _MIB
_SAMPLE_INTERVAL = 0.02


def big_blob(rig: Rig) -> list[Row]:
    rows = []
    size = rig.effort.big_blob_bytes
    with rig.scratch() as scratch:
        blob = _create_repository(scratch / "big.git", size, rig.object_format)
        name = rig.publish(scratch / "big.git")
        for reader, slow_seconds in (("", 0.0), (", slow reader", rig.effort.slow_seconds)):
            # No relay: the faster the origin, the more a cache without backpressure piles up.
            with rig.cache(origin=rig.origin.near_url) as cache:
                for state in ("cold", "warm"):
                    pack = scratch / "reply.pack"
                    with watch_memory(cache.process.pid, _SAMPLE_INTERVAL) as memory:
                        _download(rig, f"{cache.url}/{name}", blob, pack, slow_seconds)
                        _await_stored(cache, size)
                    rig.checker.check_file(pack, [blob])
                    pack.unlink()
                    label = f"peak memory, {size // _MIB:,} MiB blob, {state}{reader}"
                    peak = memory.with_children / _MIB
                    rows.append(Row(label, "MiB", {CACHE: [peak]}, Target("at most", 200)))
                if not cache.metric("cacheproxy_objects_total", result="hit"):
                    raise DemoError("the large blob was not a hit the second time")
    return rows


def _create_repository(path: Path, size: int, object_format: str) -> str:
    """A repository of one incompressible blob, whose id is returned."""
    git("init", "--quiet", "--bare", f"--object-format={object_format}", path)
    # Deflating noise is slow and gains nothing; the threshold makes fast-import stream.
    env = git_environment({"pack.compression": "0", "fastimport.unpackLimit": "0"})
    command = ["git", "-C", str(path), "fast-import", "--quiet", "--big-file-threshold=1m"]
    rng = random.Random(0)
    with subprocess.Popen(command, stdin=subprocess.PIPE, env=env) as importer:
        assert importer.stdin
        importer.stdin.write(b"commit refs/heads/main\ncommitter Bench <bench@example.com> 0 +0000")
        importer.stdin.write(b"\ndata 0\nM 100644 inline big\ndata %d\n" % size)
        for written in range(0, size, _MIB):
            importer.stdin.write(rng.randbytes(min(_MIB, size - written)))
    return git("-C", path, "rev-parse", "main:big").decode().strip()


def _download(rig: Rig, url: str, blob: str, path: Path, slow_seconds: float) -> None:
    """Read slowly for `slow_seconds`, then at full speed so that the pack can be checked."""
    with connect(url) as sock, path.open("wb") as pack:
        sock.sendall(fetch_request(url, [blob], rig.object_format))
        slow_until = None
        with open_reply(sock) as reply:
            for chunk in pack_chunks(reply):
                pack.write(chunk)
                slow_until = slow_until or time.monotonic() + slow_seconds
                if time.monotonic() < slow_until:
                    time.sleep(len(chunk) / _SLOW_BYTES_PER_SECOND)
            reply.read()


def _await_stored(cache: Cache, size: int) -> None:
    """Verifying and storing may go on after the reply, and their memory counts."""
    failure = "the cache did not store the large blob"
    wait_while(lambda: cache.metric("cacheproxy_store_bytes") < size, failure, 120, 0.1)
