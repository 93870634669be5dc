"""A pull negotiates as git does. An origin sends files whole once its bitmaps cover a have."""

import pytest

from tests.e2e.compare.origins import like_azure
from tests.support import wire
from tests.support.cache import EAGER, NO_REPACKS
from tests.support.client import UPLOAD_PACK, V2
from tests.support.clones import BLOBLESS, land, pack_bytes, repacked, settle, tip, troubles
from tests.support.faults import rewrite
from tests.support.git import checked_out
from tests.support.repos import KIB, noise

LARGE = noise(100 * KIB)
LATER = 1_200_000_000
WIDE = {noise(40, n).hex(): b"" for n in range(300)}


@pytest.fixture
async def repo(git, origin):
    """With a stale branch, and 16 commits that are newer than the bitmaps."""
    repo = await origin.add("repo.git", {"old": b"old"}, WIDE, {"large": LARGE})
    await land(git, repo, {"stale": b"stale"}, "refs/heads/stale", "main~2", date=1_000_000_009)
    await git("repack", "-adb", cwd=repo.path)
    for number in range(16):
        await land(git, repo, {"small": b"%d" % number})
    return repo


@pytest.fixture
async def cache(origin, start_cache):
    return await start_cache(origin.url, command=NO_REPACKS)


@pytest.fixture(params=["v2", "v0", "through a parent"])
async def caches(request, origin, cache, start_cache):
    """The first is the one that clients ask."""
    if request.param == "v0":
        like_azure(origin)
    if request.param != "through a parent":
        return [cache]
    return [await start_cache(origin.url, "--parent", cache.url, command=NO_REPACKS), cache]


@pytest.mark.parametrize("options", [["--bare"], BLOBLESS], ids=["full", "blobless"])
async def test_a_push_comes_as_deltas_in_one_trip(git, origin, repo, caches, options):
    await git.clone(url := f"{caches[0].url}/repo.git", *options)
    await settle(*caches)
    new = await land(git, repo, {"large": LARGE + b"edit"})
    origin.log.clear()
    assert await tip(git, await git.clone(url, *options)) == new
    assert len(origin.fetches) == 1 and pack_bytes(origin) < 2 * KIB
    assert b"no-progress" in origin.fetches[0].body
    await settle(*caches)
    assert not [event for each in caches for event in await troubles(each)]


async def test_a_fetch_behind_the_bitmaps_does_not_make_files_come_whole(git, origin, cache):
    repo = await origin.add("other.git", {"large": LARGE})
    work = await git.clone(url := f"{cache.url}/other.git")
    await git("repack", "-adb", cwd=repo.path)
    for number in range(16):
        await land(git, repo, {"small": b"%d" % number})
    await git.clone(url, "--bare")
    await settle(cache)
    await land(git, repo, {"large": LARGE + b"edit"})
    origin.log.clear()
    await git("pull", cwd=work)
    assert checked_out(work)["large"] == LARGE + b"edit"
    assert len(origin.fetches) == 1 and pack_bytes(origin) < 2 * KIB


@pytest.mark.parametrize("options", [["--bare"], BLOBLESS], ids=["full", "blobless"])
async def test_old_tags_are_not_wanted_again_after_a_repack(
    git, origin, repo, start_cache, options
):
    await git("tag", "old", "main~17", cwd=repo.path)
    cache = await start_cache(origin.url, command=EAGER)
    await git.clone(url := f"{cache.url}/repo.git", *options)
    await repacked(cache)
    new = await land(git, repo, {"large": LARGE + b"edit"})
    origin.log.clear()
    assert await tip(git, await git.clone(url, *options)) == new
    assert [seen.wants for seen in origin.fetches] == [[new]] and pack_bytes(origin) < 2 * KIB


async def test_a_fetch_names_no_branch_older_than_its_clients(git, origin, repo, cache, url):
    await land(git, repo, {"small": b"main"}, date=LATER)
    work = await git.clone(url, "--single-branch")
    for number in range(2):
        await git.clone(url, "--bare")
        await settle(cache)
        await land(git, repo, {"side": b"%d" % number}, f"refs/heads/side{number}", date=LATER + 1)
    await land(git, repo, {"large": LARGE + b"edit"}, date=LATER + 2)
    origin.log.clear()
    await git("fetch", "--no-tags", "origin", "main", cwd=work)
    assert len(origin.fetches) == 1 and pack_bytes(origin) < 2 * KIB


@pytest.mark.parametrize(("dropped", "trips"), [(16, 1), (17, 2)])
async def test_a_deep_force_push_takes_a_second_round(git, origin, repo, caches, dropped, trips):
    await git.clone(url := f"{caches[0].url}/repo.git", "--bare", "--single-branch")
    await settle(*caches)
    new = await land(git, repo, {"small": b"rewritten"}, parent=f"main~{dropped}")
    origin.log.clear()
    work = await git.clone(url, "--bare", "--single-branch")
    await git("fsck", cwd=work)
    assert await tip(git, work) == new and not await troubles(caches[0])
    assert len(origin.fetches) == trips and pack_bytes(origin) < 30 * KIB


async def test_a_force_push_within_the_clients_haves_takes_one_trip(git, origin, repo, cache, url):
    work = await git.clone(url, "--single-branch")
    await land(git, repo, {"small": b"later"})
    await git.clone(url, "--bare")
    await settle(cache)
    new = await land(git, repo, {"small": b"rewritten"}, parent="main~12")
    origin.log.clear()
    await git("fetch", cwd=work)
    assert await tip(git, work, "origin/main") == new and len(origin.fetches) == 1


async def add_busy_branches(git, repo, commits: int) -> None:
    for name in ("left", "right"):
        for number in range(commits):
            files, parent = {name: b"%d" % number}, name if number else "main~1"
            await land(git, repo, files, f"refs/heads/{name}", parent, date=LATER + number)


async def test_a_new_branch_rests_on_a_quiet_main(git, origin, cache):
    repo = await origin.add("quiet.git", {"first": b"first"}, {"large": LARGE})
    await add_busy_branches(git, repo, 10)
    await git.clone(url := f"{cache.url}/quiet.git", "--bare")
    await settle(cache)
    await land(git, repo, {"new": b"new"}, "refs/heads/topic", date=LATER + 100)
    origin.log.clear()
    await git.clone(url, "--bare", "--single-branch", "--branch=topic")
    assert 0 < pack_bytes(origin) < 2 * KIB


@pytest.mark.parametrize("options", [[], ["--single-branch"]], ids=str)
async def test_a_busy_branch_gets_deltas_beside_a_quiet_main(git, origin, cache, options):
    repo = await origin.add("quiet.git", {"large": LARGE}, {"second": b"second"})
    await git("repack", "-adb", cwd=repo.path)
    await add_busy_branches(git, repo, 8)
    await git.clone(url := f"{cache.url}/quiet.git", "--bare")
    await settle(cache)
    await land(git, repo, {"large": LARGE + b"edit"}, "refs/heads/left", "left", date=LATER + 100)
    await land(git, repo, {"right": b"last"}, "refs/heads/right", "right", date=LATER + 100)
    origin.log.clear()
    await git.clone(url, "--bare", "--branch=left", *options)
    assert len(origin.fetches) == 1 and pack_bytes(origin) < 2 * KIB


async def test_a_checkout_after_a_pull_gets_deltas_beside_newer_branches(git, origin, cache):
    repo = await origin.add("quiet.git", {"first": b"first"}, {"large": LARGE})
    work = await git.clone(url := f"{cache.url}/quiet.git", "--filter=blob:none", "--single-branch")
    await add_busy_branches(git, repo, 1)
    await git.clone(url, *BLOBLESS)
    await settle(cache)
    await land(git, repo, edit := {"large": LARGE + b"edit"}, date=LATER + 100)
    origin.log.clear()
    await git("pull", cwd=work)
    assert checked_out(work) == repo.files | edit and pack_bytes(origin) < 2 * KIB


@pytest.mark.parametrize("count", ["1", "0", "-1", "x", "9" * 5000], ids=lambda text: text[:4])
async def test_a_clone_that_claims_a_first_round_keeps_its_shallow_lines(
    git, repo, cache, url, client, count
):
    want = await tip(git, repo.path)
    arguments = map(wire.packet, ["thin-pack", "ofs-delta", "deepen 1", f"want {want}", "done"])
    body = b"".join([wire.packet("command=fetch"), wire.DELIMITER, *arguments, wire.FLUSH])
    headers = V2 | UPLOAD_PACK | {"Cacheproxy-Via": "0" * 16, "Cacheproxy-First-Round": count}
    response = await client.http.post(f"{url}/git-upload-pack", data=body, headers=headers)
    reply = await response.read()
    assert f"shallow {want}".encode() in reply and b"PACK" in reply and reply.endswith(wire.FLUSH)
    assert await cache.metric("errors_total") == 0


async def test_a_treeless_pull_has_one_round(git, origin, repo, cache, url):
    await git.clone(url, "--bare", "--filter=tree:0")
    await settle(cache)
    await land(git, repo, {"small": b"rewritten"}, parent="main~17")
    origin.log.clear()
    await git.clone(url, "--bare", "--filter=tree:0")
    assert len(origin.fetches) == 1 and b"have " in origin.fetches[0].body


async def with_a_topic(git, origin, newer: int):
    """The topic branch has a large file, and main has `newer` commits since."""
    repo = await origin.add("topic.git", {"first": b"first"})
    await land(git, repo, {"large": LARGE}, "refs/heads/topic")
    commit = "commit refs/heads/main\ncommitter T <t@example.invalid> %d +0000\ndata 0\n"
    stream = [commit % (LATER + number) for number in range(newer)]
    stream.insert(1, "from main^0\n")
    await git("fast-import", "--quiet", cwd=repo.path, stdin="".join(stream).encode())
    return repo


async def merge_main(git, repo) -> str:
    parents = ("-p", "topic", "-p", "main")
    merge = await git("commit-tree", "-m", "Merge", *parents, "topic^{tree}", cwd=repo.path)
    await git("update-ref", "refs/heads/topic", merge.text, cwd=repo.path)
    return merge.text


@pytest.mark.parametrize("newer", [20, 300])
@pytest.mark.parametrize("options", [[], ["--single-branch", "--branch=topic"]], ids=str)
async def test_a_branch_that_merges_main_does_not_cross_again(git, origin, cache, newer, options):
    repo = await with_a_topic(git, origin, newer)
    await git.clone(url := f"{cache.url}/topic.git", "--bare")
    await settle(cache)
    merge = await merge_main(git, repo)
    origin.log.clear()
    assert await tip(git, await git.clone(url, "--bare", *options), "topic") == merge
    assert len(origin.fetches) == 1 and pack_bytes(origin) < 2 * KIB


async def push_twice_through(git, repo, caches, date: int) -> None:
    """The first push reaches all the caches, the second only the last. So a parent is ahead."""
    for number, cache in enumerate([caches[0], caches[-1]]):
        await land(git, repo, {"small": b"stored %d" % number}, date=date + number)
        await git.clone(f"{cache.url}/{repo.path.name}", "--bare")
        await settle(*caches)


async def test_unpushed_commits_do_not_make_files_come_whole(git, origin, repo, caches):
    """They shorten the first round, and the stale branch is in the second."""
    work = await git.clone(f"{caches[0].url}/repo.git")
    await push_twice_through(git, repo, caches, LATER)
    for number in range(3):
        await git("commit", "--allow-empty", "-m", f"Local {number}", cwd=work)
    new = await land(git, repo, {"large": LARGE + b"edit"}, date=LATER + 2)
    origin.log.clear()
    await git("fetch", cwd=work)
    assert await tip(git, work, "origin/main") == new and 0 < pack_bytes(origin) < 2 * KIB


async def test_a_pull_names_what_its_client_named(git, origin, caches):
    """Main has moved too, so its commits alone would fill the first round."""
    repo = await with_a_topic(git, origin, 20)
    url = f"{caches[0].url}/topic.git"
    work = await git.clone(url, "--single-branch", "--branch=topic")
    await settle(*caches)
    await git.clone(url, "--bare")
    await push_twice_through(git, repo, caches, LATER + 20)
    await land(git, repo, {"new": b"new"}, date=LATER + 22)
    merge = await merge_main(git, repo)
    await git("ls-remote", url)
    origin.log.clear()
    await git("pull", cwd=work)
    assert await tip(git, work, "topic") == merge
    assert len(origin.fetches) == 1 and pack_bytes(origin) < 2 * KIB


@pytest.mark.parametrize("behind", [1, 17])
async def test_a_parent_that_is_behind_catches_up(
    git, origin, repo, cache, url, start_cache, behind
):
    await git.clone(url, "--bare")
    for number in range(behind):
        await land(git, repo, {"small": b"later %d" % number})
    alone = await start_cache(origin.url, command=NO_REPACKS)
    await git.clone(f"{alone.url}/repo.git", "--bare")
    await settle(alone, cache)
    await alone.stop()
    child = await start_cache(
        origin.url, "--parent", cache.url, command=NO_REPACKS, directory=alone.directory
    )
    new = await land(git, repo, {"small": b"new"})
    await git.clone(f"{child.url}/repo.git", "--bare")
    await settle(child, cache)
    origin.log.clear()
    assert await tip(git, await git.clone(url, "--bare")) == new
    assert not origin.fetches and not await troubles(cache)


@pytest.mark.parametrize("cut", [b"", b"0014acknowledgments\n"], ids=["empty", "unfinished"])
async def test_a_first_round_that_is_cut_short_has_no_second(git, origin, repo, cache, url, cut):
    await git.clone(url, "--bare")
    await settle(cache)
    new = await land(git, repo, {"small": b"new"})
    origin.log.clear()
    origin.always(rewrite(lambda _: cut), lambda seen: b"have " in seen.body)
    assert await tip(git, await git.clone(url, "--bare")) == new
    assert [b"have " in seen.body for seen in origin.fetches] == [True, False]
