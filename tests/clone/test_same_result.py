"""The origin's result, or the origin's refusal."""

import asyncio
import gzip

import pytest

from tests.e2e.compare.origins import NO_FILTER, like_azure, refuse_blob_wants
from tests.support import wire
from tests.support.clones import land, pack_bytes, settle, tip, troubles
from tests.support.faults import Gate, answer, delay, rewrite_pack
from tests.support.git import checked_out
from tests.support.origin import is_fetch, is_info_refs
from tests.support.repos import KIB, noise, similar_files

PROTOCOLS = pytest.mark.parametrize("protocol", ["protocol.version=2", "protocol.version=0"])


async def commits(git, work) -> int:
    return int((await git("rev-list", "--count", "origin/main", cwd=work)).text)


@pytest.mark.parametrize(
    "option", ["--deepen=3", "--shallow-since=@1000000003", "--shallow-exclude=v1"]
)
async def test_what_a_v0_origin_cannot_do_is_refused(origin, cache, git, option):
    repo = await origin.add("repo.git", *({"file": b"%d" % n} for n in range(20)))
    await git("tag", "v1", "main~15", cwd=repo.path)
    like_azure(origin)
    await git.clone(url := f"{cache.url}/repo.git", "--bare")
    await settle(cache)
    work = await git.clone(url, "--depth=10")
    refused = await git("fetch", option, cwd=work, check=False)
    assert refused.code == 128 and f"not support {option.partition('=')[0]}" in refused.stderr
    assert await commits(git, work) == 10


@PROTOCOLS
@pytest.mark.parametrize("v0_only", [False, True])
async def test_deepening_is_the_origins_to_answer(origin, repo, cache, url, git, protocol, v0_only):
    origin.v0_only = v0_only
    await git.clone(url, "--bare")
    await settle(cache)
    work = await git.clone(url, "--depth=1", "-c", protocol)
    origin.log.clear()
    await git("fetch", "--deepen=1", cwd=work)
    assert await commits(git, work) == 2
    assert origin.fetches and all(b"deepen-relative" in seen.body for seen in origin.fetches)


@PROTOCOLS
async def test_a_rename_shows_at_once_in_either_direction(origin, repo, url, git, protocol):
    async def cloned():
        return checked_out(await git.clone(url, "-c", protocol))

    old, new = repo.path, repo.path.with_name("new.git")
    assert await cloned() == repo.files
    old.rename(new)
    origin.redirects["repo.git"] = f"{origin.url}/new.git"
    assert await cloned() == repo.files
    origin.redirects.clear()
    other = await origin.add("repo.git", {"other": b"other"})
    assert await cloned() == other.files


async def test_a_lazy_fetch_follows_a_rename_in_either_direction(origin, repo, url, client):
    await client.fetch(url, repo.blobs[:1])
    repo.path.rename(repo.path.with_name("new.git"))
    origin.redirects["repo.git"] = f"{origin.url}/new.git"
    await client.fetch(url, repo.blobs[1:2])
    origin.redirects.clear()
    other = await origin.add("repo.git", {"other": b"other"})
    await client.fetch(url, other.blobs)


@pytest.mark.parametrize("config", [NO_FILTER, {}], ids=["no filter", "filter"])
async def test_an_origin_that_refuses_wants_for_blobs_is_cached(
    start_origin, start_cache, git, config
):
    origin = await start_origin(config=config)
    repo = await origin.add("repo.git", {"old": noise(100 * KIB)})
    refuse_blob_wants(origin)
    cache = await start_cache(origin.url)
    options = ["--filter=blob:none"] if config else []
    for number in range(3):
        await land(git, repo, {"new": b"%d" % number})
        origin.log.clear()
        for _ in range(2):
            work = await git.clone(f"{cache.url}/repo.git", *options)
            assert checked_out(work) == repo.files | {"new": b"%d" % number}
            await settle(cache)
        assert pack_bytes(origin) < 105 * KIB
    assert len(origin.fetches) == 1 and pack_bytes(origin) < KIB


async def test_a_parent_without_filters_does_not_answer_a_filtered_clone(
    origin, repo, start_origin, start_cache, git
):
    mirror = await start_origin(config=NO_FILTER)
    await mirror.add(repo.name)
    cache = await start_cache(origin.url, "--parent", mirror.url)
    work = await git.clone(f"{cache.url}/repo.git", "--bare", "--filter=blob:none")
    types = await git("cat-file", "--batch-all-objects", "--batch-check=%(objecttype)", cwd=work)
    assert set(types.text.split()) == {"commit", "tree"}


async def test_a_tree_from_an_origin_without_filters_comes_with_its_files(
    start_origin, start_cache, git
):
    origin = await start_origin(config=NO_FILTER)
    repo = await origin.add("repo.git")
    cache, tree = await start_cache(origin.url), await tip(git, repo.path, "main^{tree}")
    for number in range(3):
        await git("init", work := git.home / f"work-{number}")
        await git("fetch", f"{cache.url}/repo.git", tree, cwd=work)
        await git("read-tree", "--reset", "-u", tree, cwd=work)
        assert checked_out(work) == repo.files
        await settle(cache)


@PROTOCOLS
async def test_a_cold_clone_shows_the_origins_progress(repo, url, git, protocol):
    cloned = await git("-c", protocol, "clone", "--progress", url, "shown")
    assert "remote: Counting objects: 100%" in cloned.stderr and "remote: Total" in cloned.stderr


@pytest.mark.parametrize("option", ["--progress", "--quiet"])
async def test_a_clone_that_waits_for_a_pull_shows_our_progress(
    origin, repo, cache, url, git, option
):
    await git.clone(url, "--bare")
    await settle(cache)
    await land(git, repo, {"new": b"new"})
    gate = origin.intercept(Gate(after=20))
    clone = asyncio.create_task(git("clone", option, url, "shown"))
    await gate.reached()
    await asyncio.sleep(1.5)
    gate.open()
    assert ("remote: Preparing the pack" in (await clone).stderr) == (option == "--progress")


async def test_a_compressed_refusal_is_readable(origin, url, git):
    body = gzip.compress(b"Ask the owner.\n")
    origin.always(answer(403, body, {"Content-Encoding": "gzip"}), is_info_refs)
    assert "remote: Ask the owner." in (await git("ls-remote", url, check=False)).stderr


async def test_a_damaged_answer_to_a_fetch_is_not_repeated(origin, repo, cache, url, git):
    works = [await git.clone(f"{origin.url}/repo.git") for _ in "ab"]
    new = await land(git, repo, similar_files(version="new") | {"large": noise(9 * KIB)})
    origin.intercept(rewrite_pack(wire.flip_a_byte), is_fetch)
    assert (await git("fetch", url, "main", cwd=works[0], check=False)).code
    await settle(cache)
    await git("fetch", url, "main", cwd=works[1])
    assert await tip(git, works[1], "FETCH_HEAD") == new


@PROTOCOLS
@pytest.mark.parametrize("v0_only", [False, True])
async def test_a_slow_shallow_origin_is_cloned_as_it_is(
    origin, repo, cache, url, git, protocol, v0_only
):
    (repo.path / "shallow").write_text(await tip(git, repo.path, "main~1") + "\n")
    origin.v0_only = v0_only
    origin.intercept(delay(1.2))  # longer than the first keepalive takes
    for options in ([], ["--depth=1"], [], ["--depth=5"]):
        work = await git.clone(url, "-c", protocol, *options)
        if options == ["--depth=1"]:
            await git("fetch", "--unshallow", cwd=work)
        assert (work / ".git/shallow").read_text() == (repo.path / "shallow").read_text()
        assert await commits(git, work) == 2
    await settle(cache)
    assert "damaged" not in [event["event"] for event in await troubles(cache)]


@PROTOCOLS
@pytest.mark.parametrize("v0_only", [False, True])
async def test_an_empty_repository_is_cloned_and_pushed_to(origin, cache, git, protocol, v0_only):
    await git("init", "--bare", origin.root / "empty.git")
    origin.v0_only, url = v0_only, f"{cache.url}/empty.git"
    work = await git.clone(url, "-c", protocol)
    await git.commit(work, files := {"first": b"first"})
    await git("push", "origin", "HEAD:main", cwd=work)
    assert checked_out(await git.clone(url, "-c", protocol, "--depth=1")) == files
    assert not cache.events("upstream_down")


async def test_a_v0_origin_ignores_server_options(origin, repo, url, git):
    origin.v0_only = True
    assert checked_out(await git.clone(url, "--server-option=x")) == repo.files
