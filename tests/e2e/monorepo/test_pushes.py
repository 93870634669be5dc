"""After a push: the origin's objects, with no walk of the whole tree and no rebuild."""

import pytest

from tests.e2e.monorepo.steps import (
    BLOBLESS,
    TREELESS,
    all_objects,
    assert_same_clone,
    push,
    rebuilds,
    warm,
    write,
)
from tests.support.clones import pack_bytes, repacked, settle, troubles
from tests.support.random_history import RandomHistory
from tests.support.repos import KIB, similar_files

SHALLOW = [("--depth=1",), ("--depth=3",), ("--depth=1", *BLOBLESS)]
KINDS = [*SHALLOW, BLOBLESS, TREELESS, ()]
SIMILAR = list(similar_files())
AWKWARD = {
    "a file changes": write("one/new", "new"),
    "one twin goes": "D one/twin\n",
    "the other goes too": "D other/twin\n",
    "it comes back": write("deep/er/twin", "twin\n"),
    # Some of these are the bases of the others' deltas.
    "half of the similar files go": "".join(f"D {name}\n" for name in SIMILAR[::2]),
    "the other half changes": "".join(write(name, name) for name in SIMILAR[1:-1:2]),
    "a folder moves": "R dir2 moved/dir2\n",
    "a folder is copied": "C moved copied\n",
    "a folder becomes a file": "D copied\n" + write("copied", "file"),
    "a file becomes a folder": "D copied\n" + write("copied/inside", "file"),
    "odd entries come": write("link", "target", "120000")
    + write('"new\\nline \\377"', "odd")
    + f"M 160000 {'ab' * 20} module\n",
    "a mode changes": write("one/new", "new", "100755"),
    "nothing changes": "",
}


@pytest.mark.parametrize("options", KINDS, ids=" ".join)
async def test_each_kind_of_clone_follows_awkward_pushes(
    origin, repo, cache, url, git, commands, options
):
    await warm(git, cache, url)
    await troubles(cache)
    before = rebuilds(cache)
    commands.clear()
    for name, changes in AWKWARD.items():
        await push(git, repo, changes)
        origin.log.clear()
        await assert_same_clone(git, origin, cache, *options)
        await settle(cache)
        assert pack_bytes(origin) < 5 * KIB, name
    await repacked(cache)
    assert not await troubles(cache) and not commands.whole_walks() and rebuilds(cache) == before
    # Only the first clone's is large: what is copied as it lies is not written a second time.
    assert sum(file.stat().st_size > 50 * KIB for file in cache.directory.glob("tmp/*.reply")) <= 1


@pytest.mark.parametrize("options", [SHALLOW[0], SHALLOW[2], BLOBLESS], ids=" ".join)
async def test_a_cache_that_sees_only_one_kind_does_as_little(
    origin, repo, cache, url, git, commands, options
):
    await warm(git, cache, url, *options)
    commands.clear()
    for changes in list(AWKWARD.values())[:3]:
        await push(git, repo, changes)
        origin.log.clear()
        await assert_same_clone(git, origin, cache, *options)
        await repacked(cache)
        assert pack_bytes(origin) < 3 * KIB
    assert not await troubles(cache) and not commands.whole_walks()


@pytest.mark.parametrize("options", [(), BLOBLESS, ("--depth=1",)], ids=" ".join)
async def test_a_fetch_brings_all_that_is_new(origin, repo, cache, url, git, commands, options):
    await warm(git, cache, url)
    # The first brings each push, and the others find it here.
    clones = [await git.clone(url, "--bare", *options) for _ in range(3)]
    await repacked(cache)
    commands.clear()
    for number, changes in enumerate(AWKWARD.values()):
        await push(git, repo, changes)
        for work in clones[: 2 + number % 2]:
            await git("fetch", *options, "origin", "+main:main", cwd=work)
            await settle(cache)
    direct = await git.clone(f"{origin.backend}/repo.git", "--bare", *options)
    await git("fetch", *options, "origin", "+main:main", cwd=clones[2])
    for work in clones:
        assert await all_objects(git, work) >= await all_objects(git, direct)
    assert not await troubles(cache) and not commands.whole_walks()


async def test_a_treeless_checkout_does_not_walk_the_history(repo, cache, url, git, commands):
    work = await git.clone(url, *TREELESS, "--no-checkout")
    await repacked(cache)
    commands.clear()
    await git("ls-tree", "HEAD", cwd=work)
    assert commands.named("index-pack") and not commands.named("rev-list --stdin --quiet")


async def test_treeless_clones_alone_get_a_base_of_commits(origin, repo, cache, url, git):
    await warm(git, cache, url, *TREELESS)
    before = set(cache.directory.glob("tmp/*.reply"))
    await push(git, repo, write("a", "a"))
    await assert_same_clone(git, origin, cache, *TREELESS)
    await settle(cache)
    (reply,) = set(cache.directory.glob("tmp/*.reply")) - before
    assert reply.stat().st_size < KIB
    await repacked(cache)
    await warm(git, cache, url, *BLOBLESS)
    await push(git, repo, write("b", "b"))
    await assert_same_clone(git, origin, cache, *BLOBLESS)
    assert not await troubles(cache) and list(cache.directory.glob("history/*/snapshot-*"))


async def test_merges_and_other_branches(origin, repo, cache, url, git, commands):
    await warm(git, cache, url)
    await git("branch", "side", "main~2", cwd=repo.path)
    await push(git, repo, write("side/a/file", "side"), "side", ["side"])
    await push(git, repo, write("side/b/file", "main"))
    await push(
        git, repo, write("side/a/file", "side") + write("own", "own"), "main", ["main", "side"]
    )
    await git("tag", "-m", "Tag", "v1", "main~", cwd=repo.path)
    commands.clear()
    for options in (*KINDS, ("--depth=2", "--no-single-branch"), ("--depth=1", "--branch=side")):
        await assert_same_clone(git, origin, cache, *options)
        await settle(cache)
    assert not await troubles(cache) and not commands.whole_walks()


@pytest.mark.parametrize("seed", range(2))
async def test_a_random_history(origin, repo, cache, url, git, seed):
    history = RandomHistory(git, repo.path, seed)
    await warm(git, cache, url)
    await history.start()
    for _ in range(2):
        for options in (*KINDS, ("--depth=4", "--no-single-branch")):
            await assert_same_clone(git, origin, cache, *options)
            await settle(cache)
        await history.change()
    assert not cache.events("bug") + cache.events("damaged")


@pytest.mark.parametrize("options", [("--depth=1",), BLOBLESS, ()], ids=" ".join)
async def test_a_push_too_large_for_diffs_is_walked_and_leads_to_a_rebuild(
    origin, repo, cache, url, git, commands, options
):
    await warm(git, cache, url)
    await push(git, repo, "".join(write(f"many/{n}/file", str(n)) for n in range(400)))
    for is_walked in (True, False):
        commands.clear()
        origin.log.clear()
        await assert_same_clone(git, origin, cache, *options)
        await repacked(cache)
        assert bool(commands.whole_walks()) == is_walked and len(origin.fetches) == 1
        await push(git, repo, write("small", str(is_walked)))


@pytest.mark.parametrize("suffix", [".pack", ".trees", ".blobs"])
async def test_a_damaged_snapshot_is_made_again(origin, repo, cache, url, git, commands, suffix):
    await warm(git, cache, url, "--depth=1")
    (file,) = cache.directory.glob(f"history/*/snapshot-*{suffix}")
    file.chmod(0o600)
    with file.open("r+b") as stream:
        stream.seek(200)
        stream.write(b"damage")
    await push(git, repo, write("a", "a"))
    await git("clone", "--bare", "--depth=1", url, "first", check=False)
    await repacked(cache)
    for name in "bc":
        commands.clear()
        await push(git, repo, write(name, name))
        await assert_same_clone(git, origin, cache, "--depth=1")
        await repacked(cache)
    assert cache.events("damaged") and not commands.whole_walks() and not file.exists()


async def test_a_restart_keeps_the_snapshot_and_needs_no_rebuild(
    origin, repo, cache, url, start_lowered, git, commands
):
    await warm(git, cache, url)
    assert await cache.stop() == 0
    cache = await start_lowered(directory=cache.directory)
    commands.clear()
    await push(git, repo, write("a", "a"))
    for options in KINDS:
        await assert_same_clone(git, origin, cache, *options)
        await repacked(cache)
    assert not await troubles(cache) and not commands.whole_walks() and not rebuilds(cache)
