"""Sequences in which a cache can easily cost more than direct."""

from tests.e2e.compare.repositories import add_refs
from tests.e2e.compare.sides import Sides
from tests.support.clones import land, repacked
from tests.support.repos import KIB, noise, similar_files


async def both(sides: Sides, step: str, start=None, **options):
    direct = await sides.direct([step], start)
    assert not direct.failed, direct.stderr
    await sides.compare(step, direct, [step], start, **options)
    return direct.work


async def push(sides: Sides, files: dict[str, bytes]) -> None:
    await land(sides.git, sides.origin.root / "repo.git", files)


async def test_edits_of_a_large_file(start_sides):
    sides, _ = await start_sides("tiny")
    large = noise(100 * KIB)
    await push(sides, {"large": large})
    work = await both(sides, "clone {url} .")
    for number in range(3):
        await push(sides, {"large": large + b"edit %d" % number})
        work = await both(sides, "fetch origin", work)
    sides.judge()


async def test_a_full_clone_after_a_blobless_one(start_sides):
    sides, _ = await start_sides("merges", "stock", "--upstream-batch", "50")
    await both(sides, "clone --bare --filter=blob:none {url} .")
    await both(sides, "clone --bare {url} .")
    sides.judge()


async def test_a_checkout_from_what_a_full_clone_stored(start_sides):
    sides, _ = await start_sides("tiny")
    await push(sides, similar_files(version="a longer one"))
    await sides.git("repack", "-adf", "--threads=1", cwd=sides.origin.root / "repo.git")
    await both(sides, "clone --bare {url} .")
    work = await both(sides, "clone --no-checkout --filter=blob:none {url} .", warm=True)
    await both(sides, "checkout main~1", work, warm=True)
    sides.judge()


async def test_a_name_with_and_without_its_ending(start_sides):
    sides, _ = await start_sides("tiny")
    await both(sides, "clone {url} .")
    sides.urls = {side: url.removesuffix(".git") for side, url in sides.urls.items()}
    await both(sides, "clone {url} .", warm=True)
    sides.judge()


async def test_a_deeper_fetch_from_a_v0_origin_with_filters_and_many_refs(start_sides):
    sides, _ = await start_sides("merges", "azure-filter")
    await add_refs(sides.git, sides.origin.root / "repo.git", [f"refs/x/{n}" for n in range(5000)])
    work = await both(sides, "clone --depth=1 {url} .")
    await push(sides, {"new": b"new"})
    await both(sides, "fetch --depth=20 origin", work)
    sides.judge()


async def test_a_checkout_after_older_versions_came_as_deltas_on_its_files(start_sides):
    sides, _ = await start_sides("tiny")
    await sides.git("repack", "-adf", "--threads=1", cwd=sides.origin.root / "repo.git")
    await both(sides, "fetch --unshallow origin", await both(sides, "clone --depth=1 {url} ."))
    await repacked(sides.caches[0])
    await both(sides, "clone --filter=blob:none {url} .", warm=True)
    await both(sides, "clone --bare {url} .", warm=True)
    sides.judge()


async def test_a_checkout_keeps_the_deltas_of_an_origins_wide_search(start_sides):
    """By their names, the twins lie too far apart for git's usual search."""
    sides, _ = await start_sides("tiny")
    twins = {f"{n}.{end}": noise(4 * KIB, n) + end.encode() for n in range(200) for end in "az"}
    await push(sides, twins)
    wide = ("repack", "-adf", "--window=500", "--threads=1")
    await sides.git(*wide, cwd=sides.origin.root / "repo.git")
    await both(sides, "clone --bare {url} .")
    await repacked(sides.caches[0])
    await both(sides, "clone --filter=blob:none {url} .", warm=True)
    sides.judge()
