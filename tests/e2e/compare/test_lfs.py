"""Commands that download LFS objects, from each kind of host: cold, warm, and after a push.

The LFS files are added to the repository's default branch.
"""

import itertools
from pathlib import Path

import pytest

from tests.e2e.compare.sides import discard
from tests.e2e.compare.test_matrix import ATTACH, EXTENT, REAL
from tests.support.clones import land
from tests.support.lfs import HOSTS, counted, is_batch
from tests.support.repos import KIB, noise

_SKIPPING = "-c filter.lfs.process='git-lfs filter-process --skip'"
_INIT = ("init .", "remote add origin {url}", "lfs install --local --skip-repo")
COMMANDS = {
    "clone": ("clone {url} .",),
    "clone-blobless": ("clone --filter=blob:none {url} .",),
    "pull": (f"{_SKIPPING} clone --depth=1 {{url}} .", "lfs pull"),
    "fetch-all": ("clone --bare {url} .", "lfs fetch --all origin {main}"),
    "actions-checkout": (
        *_INIT,
        "fetch --no-tags --depth=1 origin {main}",
        "lfs fetch origin refs/remotes/origin/{main}",
        "checkout --force -B job refs/remotes/origin/{main}",
    ),
}
_PAIRS = itertools.product(HOSTS, COMMANDS) if EXTENT else zip(HOSTS[1:], COMMANDS, strict=True)
CASES = [
    pytest.param(repository, host, command, id=f"{Path(repository).stem}-{host}-lfs-{command}")
    for host, command in _PAIRS
    for repository in REAL or ["tiny"]
]


@pytest.mark.timeout(3600 if EXTENT else 300)
@pytest.mark.parametrize(("repository", "host", "command"), CASES)
async def test_lfs_is_never_worse_than_direct(git, git_lfs, start_sides, repository, host, command):
    sides, names = await start_sides(repository)
    origin, main = sides.origin, names["main"]
    # Signed URLs lead to the origin's own server here, so that their bytes count as the WAN's.
    origin.lfs.host, origin.lfs.storage_url = host, origin.url
    sides.asks_anyway = is_batch
    if ATTACH:
        await sides.attach("--lfs")
    steps = [step.replace("{main}", main) for step in COMMANDS[command]]
    sizes = (1, 10 * KIB, 300 * KIB, 2000 * KIB)
    for state in ("cold", "pushed"):
        files = {f"assets/{size}.bin": noise(size, state) for size in sizes}
        pointers = origin.lfs.add("repo.git", files | {"same.bin": b"in both commits"})
        await land(git, origin.root / "repo.git", pointers, f"refs/heads/{main}", main, 2 * 10**9)
        direct = await sides.direct(steps)
        assert not direct.failed, direct.stderr
        assert len(direct.left["lfs"]) > len(sizes)
        discard(await sides.compare(state, direct, steps))
        hits = (await counted(sides.caches[0])).get("hit", 0)
        discard(await sides.compare(f"{state}, again", direct, steps, warm=True), direct)
        assert (await counted(sides.caches[0]))["hit"] == hits + len(direct.left["lfs"])
    sides.judge()
