"""What must hold after any fault: all is readable, all that is stored is sound, nothing leaks."""

import asyncio
import contextlib
import os
import re
from collections import Counter
from collections.abc import Container
from pathlib import Path

import psutil

from tests.support.cache import Cache
from tests.support.clones import history_packs
from tests.support.git import Git
from tests.support.lfs import oid_of, stored_files
from tests.support.origin import Origin
from tests.support.repos import KIB
from tests.support.traffic import SOAK, Traffic
from tests.support.waiting import until

GAUGES = (
    "requests_in_flight",
    "lfs_downloads_in_flight",
    "builds_in_flight",
    "repacks_due",
    "git_processes",
    "git_queue",
)
_KNOWN = re.compile(
    r"FORMAT|LOCK|index/(objects\.db(-wal|-shm)?|packs/\d+\.(idx|rev))"
    r"|segments/(cache\.db(-wal|-shm)?|\d+/\d+\.pack)|tmp/(global-config|[\d-]+\.reply)"
    r"|lfs/(cache\.db(-wal|-shm)?|objects/\w{32})"
    r"|history/\w+\.git/(HEAD|config|objects/(pack/pack-\w+\.(pack|idx|rev)|info/commit-graph)"
    r"|snapshot-\w+\.(pack|trees|blobs)"
    r"|cacheproxy-(repository|(notes|base|snapshot)\.json|paths\.db(-wal|-shm|-journal)?))"
)


def descriptors(cache: Cache) -> Counter[str]:
    """Without the pools: a database connection for each thread, and live TCP connections."""
    process, found = psutil.Process(cache.process.pid), Counter()
    live = {each.fd for each in process.net_connections("tcp") if each.status == "ESTABLISHED"}
    for link in Path(f"/proc/{process.pid}/fd").iterdir():
        with contextlib.suppress(FileNotFoundError):
            target = os.readlink(link)
            if int(link.name) not in live and not re.search(r"\.db(-wal|-shm)?$", target):
                found[re.sub(r":\[\d+\]", "", target)] += 1
    return found


def git_processes(cache: Cache) -> list[list[str]]:
    """By command line, so that those of a killed server are found too."""
    commands = (each.info["cmdline"] or [] for each in psutil.process_iter(["cmdline"]))
    return [c for c in commands if any(f"--git-dir={cache.home}/" in word for word in c)]


def file_sizes(cache: Cache) -> dict[str, int]:
    """Copes with files and folders that go while it looks. Like `du`, it counts a link once."""
    sizes, linked = {}, set()
    for folder, _, files in os.walk(cache.directory):
        for path in (os.path.join(folder, file) for file in files):
            with contextlib.suppress(FileNotFoundError):
                stat = os.lstat(path)
                again = stat.st_nlink > 1 and stat.st_ino in linked
                sizes[os.path.relpath(path, cache.directory)] = 0 if again else stat.st_size
                linked.add(stat.st_ino)
    return sizes


def stray_files(names: set[str]) -> list[str]:
    stray = [name for name in names if not _KNOWN.fullmatch(name)]
    for name in names:
        stem, suffix = os.path.splitext(name)
        half = name.startswith("history/") and suffix in (".pack", ".idx")
        if half and not {f"{stem}.pack", f"{stem}.idx"} <= names:
            stray.append(name)
    return stray


async def leaks(cache: Cache) -> dict[str, object]:
    _, text = await cache.get("/metrics")
    metric = {k: float(v) for k, v in re.findall(r"(?m)^cacheproxy_(\w+) (\S+)$", text)}
    if found := {gauge: metric[gauge] for gauge in GAUGES if metric[gauge]}:
        return found
    found["children"] = psutil.Process(cache.process.pid).children() + git_processes(cache)
    found["descriptors"] = descriptors(cache) - cache.descriptors_at_start
    found["connections"] = metric["connections"] > 1
    sizes = file_sizes(cache)
    found["files"] = stray_files(set(sizes))
    segments = sum(name.startswith("segments/") and name.endswith(".pack") for name in sizes)
    found["unlisted segments"] = segments - metric["store_segments"]
    objects = sum(name.startswith("lfs/objects/") for name in sizes)
    found["unlisted LFS objects"] = objects - metric["store_lfs_objects"]
    # The count rounds each file up to a block, so it may be somewhat higher, but never lower.
    surplus = metric["store_bytes"] - sum(sizes.values())
    found["miscounted bytes"] = (
        not -128 * KIB <= surplus <= (256 + 4 * len(sizes)) * KIB and surplus
    )
    return {what: value for what, value in found.items() if value}


async def at_rest(cache: Cache) -> None:
    found = {}

    async def clean() -> bool:
        nonlocal found
        found = await leaks(cache)
        await asyncio.sleep(0.1 if found else 0)  # a look is not cheap
        return not found

    try:
        await until(clean, "the cache to come to rest")
    except AssertionError:
        raise AssertionError(f"leaked: {found}") from None


async def verify_packs(git: Git, cache: Cache, harmed: Container[Path] = ()) -> int:
    """In an empty repository, so each must hold its deltas' bases. For a server at rest."""
    empty = git.home / "audit.git"
    await git("init", "--bare", "--template=", empty)
    packs = [pack for pack in cache.packs() + history_packs(cache) if pack not in harmed]
    for pack in packs:
        await git("index-pack", "-o", empty / "audit.idx", pack, cwd=empty)
    return len(packs)


def verify_lfs(cache: Cache, origin: Origin, harmed: Container[Path] = ()) -> None:
    for file in stored_files(cache):
        assert file in harmed or oid_of(file.read_bytes()) in origin.lfs.objects


async def audit(
    git: Git,
    traffic: Traffic,
    cache: Cache,
    *,
    disk_faults: bool = False,
    harmed: Container[Path] = (),
) -> int:
    """Stops the server. Returns the number of packs verified.

    `harmed` are files that the test damaged: one that nobody has read since may still be there.
    """
    await at_rest(cache)
    assert await traffic.each_kind(cache, None if SOAK else traffic.repos[-1:]) == []
    await at_rest(cache)
    # Draining waits for every fill and build, here for an hour: a leaked one shows as a hang.
    assert await cache.stop() == 0
    assert cache.events("bug") == []
    assert disk_faults or cache.events("disk_fault") == []
    verify_lfs(cache, traffic.origin, harmed)
    return await verify_packs(git, cache, harmed)
