"""After a push, new versions of files cross the WAN as deltas, and only if a request needs them."""

import pytest

from tests.support.cache import NO_REPACKS, with_constants
from tests.support.clones import BLOBLESS, land, objects_in, pack_bytes, settle, tip, troubles
from tests.support.git import checked_out
from tests.support.repos import KIB, MIB, noise, noise_files

LARGE = noise(100 * KIB)


@pytest.fixture
async def repo(origin):
    return await origin.add("repo.git", {"old": b"old"}, {"large": LARGE, "other": b"other"})


@pytest.fixture
async def cache(origin, start_cache):
    return await start_cache(origin.url, command=NO_REPACKS)


@pytest.mark.parametrize(
    ("options", "trips"),
    [
        ([], 1),
        (["--depth=1"], 1),
        (["--depth=2"], 1),
        (["--filter=blob:none"], 2),
        (["--depth=1", "--filter=blob:none"], 2),
    ],
    ids=str,
)
async def test_an_edit_comes_as_a_delta(git, origin, repo, cache, url, options, trips):
    await git.clone(url, *options)
    await settle(cache)
    for number in range(3):
        await land(git, repo, edit := {"large": LARGE + b"edit %d" % number})
        origin.log.clear()
        assert checked_out(await git.clone(url, *options)) == repo.files | edit
        await settle(cache)
        assert len(origin.fetches) == trips and pack_bytes(origin) < 2 * KIB
    assert not await troubles(cache)


@pytest.mark.parametrize(("size", "as_delta"), [(4096, True), (4095, False)])
async def test_a_small_file_is_asked_for_by_id(git, origin, repo, cache, url, size, as_delta):
    for content in (noise(size), noise(size) + b"edit"):
        tip = await land(git, repo, {"small": content})
        origin.log.clear()
        await git.clone(url, "--filter=blob:none")
        await settle(cache)
    assert (origin.fetches[-1].wants == [tip]) == as_delta


async def test_a_request_without_files_pulls_none(git, origin, repo, cache, url):
    await git.clone(url, "--bare")
    work = await git.clone(url, "--filter=blob:none", "--sparse")
    await settle(cache)
    await land(git, repo, {"large": LARGE + b"edit", "elsewhere/huge": noise(MIB)})
    origin.log.clear()
    await git.clone(url, *BLOBLESS)
    await git("pull", "--no-stat", cwd=work)
    await settle(cache)
    assert checked_out(work)["large"] == LARGE + b"edit" and pack_bytes(origin) < 105 * KIB


async def test_a_shallow_clone_pulls_no_version_in_between(git, origin, repo, cache, url):
    await git.clone(url, "--bare")
    await settle(cache)
    for content in (noise(MIB, "between"), LARGE + b"edit"):
        await land(git, repo, {"large": content})
    origin.log.clear()
    await git.clone(url, "--bare", "--depth=1")
    await settle(cache)
    assert pack_bytes(origin) < 2 * KIB


async def test_a_client_that_is_behind_moves_only_the_last_push(git, origin, repo, cache, url):
    current, behind = await git.clone(url), await git.clone(url)
    await settle(cache)
    await land(git, repo, first := noise_files(1, 50 * KIB))
    await git("pull", cwd=current)
    await settle(cache)
    await land(git, repo, second := {"large": LARGE + b"edit"})
    origin.log.clear()
    await git("pull", cwd=behind)
    assert checked_out(behind) == repo.files | first | second
    assert len(origin.fetches) == 1 and pack_bytes(origin) < 2 * KIB


async def test_a_fetch_after_a_treeless_clone_takes_one_trip(git, origin, repo, cache, url):
    work = await git.clone(url)
    await settle(cache)
    await land(git, repo, edit := {"large": LARGE + b"edit"})
    await git.clone(url, "--bare", "--filter=tree:0")
    await settle(cache)
    origin.log.clear()
    await git("pull", cwd=work)
    assert checked_out(work) == repo.files | edit
    assert len(origin.fetches) == 1 and pack_bytes(origin) < 2 * KIB


async def test_a_pull_whose_bases_were_evicted_falls_back(git, origin, repo, cache, url, client):
    await git.clone(url, "--bare")
    await settle(cache)
    cache.packs()[0].unlink()
    await client.fetch(url, [repo.blob("other")])
    await land(git, repo, edit := {"large": LARGE + b"edit"})
    assert checked_out(await git.clone(url)) == repo.files | edit
    await settle(cache)
    origin.log.clear()
    assert checked_out(await git.clone(url, "--depth=1")) == repo.files | edit
    assert not origin.fetches


@pytest.mark.parametrize("size", [7 * MIB, 9 * MIB])
async def test_a_shallow_clone_gets_no_old_version_of_a_huge_file(
    git, start_origin, start_cache, size
):
    origin = await start_origin(config={"core.bigFileThreshold": "512m"})
    repo = await origin.add("repo.git", {"huge": noise(size)})
    cache = await start_cache(origin.url, command=NO_REPACKS)
    await git.clone(url := f"{cache.url}/repo.git", "--bare")
    await settle(cache)
    await land(git, repo, {"huge": noise(size) + b"edit"})
    origin.log.clear()
    work = await git.clone(url, "--bare", "--depth=1")
    assert len(await objects_in(git, work)) == 3 and pack_bytes(origin) < 10 * KIB


@pytest.mark.parametrize(("files", "pulls"), [(9_990, True), (10_010, False)])
async def test_a_long_pull_gives_way_to_the_clone_itself(
    git, origin, repo, cache, url, files, pulls
):
    await git.clone(url, "--bare")
    await settle(cache)
    await land(git, repo, noise_files(files, 8))
    origin.log.clear()
    await git.clone(url, "--bare")
    assert [b"have " in seen.body for seen in origin.fetches] == (
        [True] if pulls else [True, False]
    )


@pytest.mark.parametrize(("stored", "by_id"), [(11, True), (9, False)])
async def test_a_clone_that_lacks_most_blobs_is_forwarded(
    git, origin, cache, client, stored, by_id
):
    repo = await origin.add("other.git", noise_files(30, KIB))
    await git.clone(url := f"{cache.url}/other.git", *BLOBLESS)
    await client.fetch(url, repo.blobs[:stored])
    await settle(cache)
    origin.log.clear()
    assert checked_out(await git.clone(url)) == repo.files
    assert [len(seen.wants) for seen in origin.fetches] == [30 - stored if by_id else 1]


async def test_a_fetch_does_not_vouch_for_its_clients_files(git, origin, repo, cache, url):
    work = await git.clone(f"{origin.url}/repo.git")
    await git.clone(url, *BLOBLESS)
    await land(git, repo, {"small": b"small"})
    await git("fetch", url, cwd=work)
    await settle(cache)
    await land(git, repo, noise_files(1, MIB))
    origin.log.clear()
    await git.clone(url, "--bare")
    assert pack_bytes(origin) < MIB + 110 * KIB


@pytest.mark.parametrize(("pushed", "again"), [(60 * KIB, 60 * KIB), (70 * KIB, 0)])
async def test_a_large_pull_on_evicted_files_does_not_cross_again(
    git, origin, cache, client, pushed, again
):
    repo = await origin.add("many.git", noise_files(20, KIB))
    await git.clone(url := f"{cache.url}/many.git", "--bare")
    await settle(cache)
    cache.packs()[0].unlink()
    await client.fetch(url, repo.blobs[:1])
    await land(git, repo, {"new": noise(pushed, "new")})
    origin.log.clear()
    await git.clone(url, "--bare")
    assert pushed + again < pack_bytes(origin) < pushed + again + 30 * KIB


async def test_a_clients_other_shallow_commits_spoil_no_pull(git, origin, cache):
    commits = [{f"dir{n}/file": noise(50, n)} for n in range(5)]
    repo = await origin.add("deep.git", {"large": noise(MIB)}, *commits)
    work = await git.clone(f"{origin.url}/deep.git", "--depth=2")
    for number in range(4):
        await land(git, repo, {f"new{number}": noise(90, (number,))})
    await git("fetch", "--depth=2", cwd=work)
    await git.clone(url := f"{cache.url}/deep.git", "--depth=2")
    await settle(cache)
    await git("remote", "set-url", "origin", url, cwd=work)
    await land(git, repo, {"last": b"last"})
    await git("fetch", "--depth=2", cwd=work)
    await settle(cache)
    origin.log.clear()
    await git.clone(url, "--depth=50")
    assert pack_bytes(origin) < 10 * KIB and not await troubles(cache)


async def push_three(git, repo) -> None:
    """The last adds 40 KiB, which a shallow clone brings. Those below it edit the large file."""
    for number in range(2):
        await land(git, repo, {"large": LARGE + b"%d" % number, "gone": b"%d" % number})
    await land(git, repo, {"new": noise(40 * KIB, "new"), "gone": b"last"})


@pytest.mark.parametrize("filters", [[], ["--filter=blob:none"]], ids=["full", "blobless"])
@pytest.mark.parametrize("first", [1, 2])
@pytest.mark.parametrize("deeper", ["--unshallow", "--depth=5"])
@pytest.mark.parametrize("pushed_since", [False, True])
async def test_deepening_a_new_shallow_clone_pulls_only_the_gap(
    git, origin, cache, filters, first, deeper, pushed_since
):
    wide = {noise(40, n).hex(): b"" for n in range(300)}
    repo = await origin.add("deep.git", {"large": noise(KIB)}, wide, {"large": LARGE})
    await git.clone(url := f"{cache.url}/deep.git", "--bare")
    await settle(cache)
    await push_three(git, repo)
    options = ("--no-checkout", f"--depth={first}", *filters)
    work, direct = (
        await git.clone(url, *options),
        await git.clone(f"{origin.url}/deep.git", *options),
    )
    await settle(cache)
    if pushed_since:
        await land(git, repo, {"later": b"later"})
    await git("fetch", deeper, cwd=direct)
    origin.log.clear()
    await git("fetch", deeper, cwd=work)
    assert len(origin.fetches) == 1 and pack_bytes(origin) < 2 * KIB
    listed = [await git("rev-list", "--all", cwd=each) for each in (work, direct)]
    assert listed[0].text == listed[1].text and not await troubles(cache)
    await git("fsck", cwd=work)


@pytest.mark.parametrize("options", [[], ["--depth=4"], ["--depth=50"]], ids=str)
async def test_a_deeper_clone_does_not_pull_again_what_a_shallow_one_did(
    git, origin, repo, cache, url, options
):
    await git.clone(url, "--bare")
    for number in range(2):
        await settle(cache)
        await push_three(git, repo)
        await land(git, repo, {"new": noise(40 * KIB, number)})
        await git.clone(url, "--bare", "--depth=1")
        await settle(cache)
        origin.log.clear()
        await git("fsck", cwd=await git.clone(url, "--bare", *options))
        assert len(origin.fetches) == 1 and pack_bytes(origin) < 43 * KIB
    assert not await troubles(cache)


async def test_a_treeless_checkout_brings_trees_and_files_as_deltas(git, origin, cache):
    files = {f"dir/{noise(40, n).hex()}": b"" for n in range(300)} | {"large": LARGE}
    repo = await origin.add("wide.git", files)
    await git.clone(url := f"{cache.url}/wide.git", "--bare")
    for number in range(3):
        await settle(cache)
        await land(git, repo, edit := {"large": LARGE + b"%d" % number})
        origin.log.clear()
        assert checked_out(await git.clone(url, "--filter=tree:0")) == files | edit
        assert pack_bytes(origin) < 3 * KIB


@pytest.mark.parametrize("first", ["--filter=tree:0", "--depth=1"])
async def test_treeless_checkouts_build_on_each_other(git, origin, cache, first):
    """They come as quickly as a walk's fetches, but must not bring the old commits' trees."""
    files = {f"dir/{noise(40, n).hex()}": b"%d" % n for n in range(300)} | {"large": LARGE}
    repo = await origin.add("wide.git", {"other": b"old"}, {"other": b"older"}, files)
    await git.clone(url := f"{cache.url}/wide.git", first)
    for number in range(6):
        await settle(cache)
        await land(git, repo, edit := {"large": LARGE + b"%d" % number})
        origin.log.clear()
        assert checked_out(await git.clone(url, "--filter=tree:0")) == repo.files | edit
        await settle(cache)
        if number:  # a cold checkout can come before the history is in, and then goes by id
            assert all(b"deepen 1" in seen.body for seen in origin.fetches[1:])
            assert pack_bytes(origin) < 3 * KIB


@pytest.mark.parametrize("spec", ["tree:0", "blob:none"])
async def test_a_pulls_checkout_waits_for_its_commits_to_be_taken_in(git, origin, cache, spec):
    files = {f"dir/{noise(40, n).hex()}": b"%d" % n for n in range(300)} | {"large": LARGE}
    repo = await origin.add("wide.git", files)
    work = await git.clone(f"{cache.url}/wide.git", f"--filter={spec}", "--no-checkout")
    await settle(cache)
    await git("checkout", cwd=work)
    for number in range(6):
        await settle(cache)
        await land(git, repo, edit := {"large": LARGE + b"%d" % number})
        origin.log.clear()
        await git("pull", cwd=work)
        assert checked_out(work) == files | edit and pack_bytes(origin) < 3 * KIB


async def test_a_merge_onto_the_stored_tip_is_pulled_once(git, origin, repo, cache, url):
    for number in range(3):  # so that no other have stands in for the tip
        await land(git, repo, {"file": noise(10 * KIB, number)})
    await git.clone(url, "--bare")
    await land(git, repo, {"side": b"side"}, "refs/side", "main~4")
    tree = await tip(git, repo.path, "main^{tree}")
    merge = await git("commit-tree", "-m", "Merge", "-p", "main", "-p", "side", tree, cwd=repo.path)
    await git("update-ref", "refs/heads/main", merge.text, cwd=repo.path)
    await git.clone(url, "--bare", "--depth=1")
    await settle(cache)
    origin.log.clear()
    await git("fsck", cwd=await git.clone(url, "--bare", "--depth=50"))
    assert len(origin.fetches) == 1 and pack_bytes(origin) < 2 * KIB


@pytest.mark.parametrize("tags", [60, 400])
async def test_many_old_tags_do_not_hide_the_newest_tip(git, origin, cache, tags):
    old = [{"file": b"%d" % number} for number in range(tags)]
    repo = await origin.add("tagged.git", *old, {"large": LARGE}, {"file": b"last"})
    await git.clone(url := f"{cache.url}/tagged.git", "--bare")
    updates = "".join(f"create refs/tags/v{n} main~{n + 2}\n" for n in range(tags))
    await git("update-ref", "--stdin", cwd=repo.path, stdin=updates.encode())
    await git.clone(url, "--bare")
    await settle(cache)
    new = await land(git, repo, {"file": b"new"})
    origin.log.clear()
    assert await tip(git, await git.clone(url, "--bare", "--single-branch", "--no-tags")) == new
    assert 0 < pack_bytes(origin) < 2 * KIB


@pytest.mark.parametrize("files", [900, 1100])
async def test_an_old_commits_pack_is_about_the_size_of_the_origins(git, origin, cache, files):
    def text(number):
        words = (noise(3, (number // 10, n)).hex() for n in range(300))
        return " ".join(words).encode() + noise(300, number).hex().encode()

    old = {f"file{number}": text(number) for number in range(files)}
    repo = await origin.add("old.git", old, {name: data + b"more" for name, data in old.items()})
    await git("branch", "old", "main~1", cwd=repo.path)
    await git("repack", "-adf", cwd=repo.path)
    await git.clone(f"{cache.url}/old.git", "--bare")
    await settle(cache)
    origin.log.clear()
    sizes = []
    for host in (cache, origin):
        assert not origin.fetches
        work = await git.clone(f"{host.url}/old.git", "--depth=1", "--branch=old")
        assert checked_out(work) == old
        sizes.append(sum(pack.stat().st_size for pack in work.glob(".git/objects/pack/*.pack")))
    assert sizes[0] <= 1.15 * sizes[1]


@pytest.mark.parametrize(
    ("command", "files", "requests"), [("clone", 5, 1), ("clone", 200, 2), ("fetch", 200, 1)]
)
async def test_a_pull_that_dwarfs_the_store_is_given_up_except_in_a_negotiation(
    git, origin, start_cache, command, files, requests
):
    repo = await origin.add("small.git", {"a": b"a"})
    cache = await start_cache(origin.url, command=with_constants({"clone.build.LARGE_OBJECTS": 50}))
    work = await git.clone(url := f"{cache.url}/small.git")
    await land(git, repo, {"b": b"b"})
    await git.clone(url)
    await settle(cache)
    await land(git, repo, {str(n): b"%d" % n for n in range(files)})
    origin.log.clear()
    await (git.clone(url) if command == "clone" else git("fetch", cwd=work))
    assert len(origin.fetches) == requests
