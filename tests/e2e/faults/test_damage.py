"""Files that are damaged or deleted under a running server."""

import asyncio
import contextlib
import random
import shutil
from pathlib import Path

import pytest

from tests.support.audit import audit
from tests.support.clones import settle
from tests.support.lfs import counted, downloads
from tests.support.traffic import KINDS, SOAK
from tests.support.waiting import until


def flip(path: Path, chance: random.Random) -> None:
    with open(path, "r+b") as file:
        data = bytearray(file.read())
        # Many, so that no object in it is spared: damage is found only by reading.
        for at in range(chance.randrange(16), len(data), 16):
            data[at] ^= 0xFF
        file.seek(0)
        file.write(data)


def truncate(path: Path, _: random.Random) -> None:
    with open(path, "r+b") as file:
        file.truncate(min(10, path.stat().st_size // 2))


def delete(path: Path, _: random.Random) -> None:
    if not path.is_dir():
        return path.unlink()
    # The server may add or remove a file in it meanwhile, as it does when it rebuilds the index.
    for _ in range(100):
        shutil.rmtree(path, ignore_errors=True)
        if not path.exists():
            return
    raise AssertionError(f"cannot delete {path}")


HISTORY = "history/*/objects/pack/"
DAMAGE = {
    "segments": [(flip, "segments/*/*.pack"), (truncate, "segments/*/*.pack")],
    "databases": [(flip, "index/objects.db"), (delete, "index/*"), (flip, "segments/cache.db")],
    "history": [(flip, HISTORY + "*.pack"), (delete, "history/*/HEAD"), (flip, HISTORY + "*.idx")],
    "lfs": [(flip, "lfs/objects/*"), (truncate, "lfs/objects/*"), (flip, "lfs/cache.db")],
    "directories": [(delete, name) for name in ("segments", "index", "tmp", "history", "lfs")],
}


@pytest.mark.soak
@pytest.mark.parametrize("what", DAMAGE)
@pytest.mark.timeout(900 if SOAK else 180)
async def test_no_repository_stays_broken_or_uncached(git, origin, traffic, start, what):
    await traffic.add_repos(1)
    cache, [repo], harmed = await start(), traffic.repos, []

    for harm, pattern in DAMAGE[what] * (10 if SOAK else 1):
        for kind in ("full", "lfs"):  # so that there is something to harm
            await traffic.one(cache, kind, repo)
        await counted(cache)
        await settle(cache)
        for path in list(cache.directory.glob(pattern)):
            with contextlib.suppress(FileNotFoundError):  # the server dropped it first
                harm(path, traffic.random)
                harmed.append(path)
        kinds = KINDS if SOAK else ("blobless", "fetch", "lazy", "lfs")
        # These find the damage, and may fail.
        await asyncio.gather(*(traffic.one(cache, kind, repo) for kind in kinds))

    async def cached() -> bool:
        asked = len(origin.fetches + downloads(origin))
        errors = [await traffic.one(cache, kind, repo) for kind in ("full", "blobless", "lfs")]
        await settle(cache)
        hits = not any(errors) and len(origin.fetches + downloads(origin)) == asked
        await asyncio.sleep(0 if hits else 2)
        return hits

    await until(cached, "clones to be hits again")
    assert len(harmed) >= len(DAMAGE[what])
    await cache.reaches("errors_total", 1, reason="damaged")
    await audit(git, traffic, cache, disk_faults=what == "directories", harmed=harmed)
    print(
        f"\ndamaged {what}: {len(harmed)} files, {traffic.done.total()} operations right, "
        f"{len(traffic.failures)} failed"
    )
