"""Walks get what they will want next; nothing else gets anything extra."""

import pytest

from tests.support.cache import with_constants
from tests.support.clones import land, promisor, settle, tip
from tests.support.faults import Gate, answer
from tests.support.repos import KIB, noise


async def indexed_clone(git, cache, *options):
    work = await git.clone(f"{cache.url}/repo.git", "--filter=blob:none", *options)
    await settle(cache)
    return work


async def blobs_in(git, work):
    listed = await git("cat-file", "--batch-all-objects", "--batch-check=%(objecttype)", cwd=work)
    return listed.text.split().count("blob")


@pytest.mark.parametrize(
    ("command", "most"),
    [
        ("blame hot", 3),
        ("log -L1,90:hot", 3),
        ("log -p -- hot", 3),
        ("log -p", 6),
        ("log -Snew", 6),
    ],
)
async def test_a_walk_takes_few_fetches(origin, repo, cache, git, walk, command, most):
    work = await indexed_clone(git, cache)
    before, counted = len(origin.fetches), sum((await cache.objects()).values())
    fetches = await walk(work, *command.split())
    assert fetches <= most and len(origin.fetches) - before == fetches
    assert len(set(origin.wanted)) == len(origin.wanted)
    extras = await cache.metric("read_ahead_objects_total")
    wanted = sum((await cache.objects()).values()) - counted
    # Nothing came twice, and no extra counted as wanted.
    assert wanted + extras == await blobs_in(git, work) - len(repo.files)
    assert extras > 50 and await cache.metric("served_bytes_total", source="read_ahead") > 0


async def test_a_rebase_takes_few_fetches(repo, cache, git):
    work = await indexed_clone(git, cache)
    await git("checkout", "-b", "base", "main~50", cwd=work)
    await git.commit(work, {"mine": b"mine"})
    before = await cache.metric("requests_total", kind="lazy_fetch")
    await git("rebase", "base", "main", cwd=work)
    assert (work / "hot").read_bytes() == repo.files["hot"]
    assert await cache.metric("requests_total", kind="lazy_fetch") - before <= 10


async def test_blame_goes_through_new_commits_a_merge_and_a_rename(origin, repo, cache, git, walk):
    work = await indexed_clone(git, cache)
    author = await git.clone(f"{origin.url}/repo.git")
    await git("checkout", "-b", "side", cwd=author)
    for n in range(8):
        await git.commit(author, {"hot": repo.files["hot"] + b"side\n" * (n + 1)})
    await git("checkout", "main", cwd=author)
    await git.commit(author, {"hot": b"top\n" + repo.files["hot"]})
    await git("merge", "--no-edit", "side", cwd=author)
    await git("mv", "hot", "warm", cwd=author)
    for n in range(8):
        await git.commit(author, {"warm": b"%d\n" % n + (author / "warm").read_bytes()})
    await git("push", cwd=author)
    await git("pull", cwd=work)
    await settle(cache)
    assert await walk(work, "blame", "warm") <= 4


async def test_a_second_client_at_one_address_is_read_ahead_for_too(repo, cache, git, walk):
    for _ in range(2):
        assert await walk(await indexed_clone(git, cache), "blame", "hot") <= 3


async def test_an_extra_promisor_pulls_history_and_no_reply_waits(origin, repo, cache, git, walk):
    work = await git.clone(
        f"{origin.url}/repo.git", "--filter=blob:none", *promisor(f"{cache.url}/repo.git")
    )
    assert await cache.metric("store_history_bytes") == 0
    head = (await git("rev-parse", "HEAD", cwd=work)).text
    gate = origin.intercept(Gate(), lambda seen: head in seen.wants)
    assert await walk(work, "blame", "d0/f") == 6
    await gate.reached()
    gate.open()
    await settle(cache)
    assert await walk(work, "blame", "hot") <= 3


@pytest.mark.parametrize(
    ("content", "pulls"),
    [
        (b'\xef\xbb\xbf# %d\n\n; x\n[submodule "lib"]\n', 0),
        (b'# %d\n[remote "lib"]\n', 1),
        (b'Example %d:\n[submodule "lib"]\n', 1),
    ],
    ids=["gitmodules", "config", "readme"],
)
async def test_the_versions_of_gitmodules_that_a_fetch_reads_pull_no_history(
    origin, repo, cache, git, content, pulls
):
    for number in range(4):
        await land(git, repo, {"file": content % number})
    work = await git.clone(f"{origin.url}/repo.git", "--bare", "--filter=blob:none")
    await git("remote", "set-url", "origin", f"{cache.url}/repo.git", cwd=work)
    origin.log.clear()
    for back in range(4):
        await git("cat-file", "blob", f"main~{back}:file", cwd=work)
        await settle(cache)
    assert origin.wanted.count(await tip(git, work)) == pulls


async def test_the_fetch_before_the_index_counts_as_a_step(origin, repo, start_cache, git):
    patient = with_constants({"ahead.read_ahead._STEP_WITHIN": 60})  # indexing may be kept waiting
    cache = await start_cache(origin.url, command=patient)
    work = await git.clone(
        f"{origin.url}/repo.git", "--filter=blob:none", *promisor(f"{cache.url}/repo.git")
    )
    head = (await git("rev-parse", "HEAD", cwd=work)).text
    gate = origin.intercept(Gate(), lambda seen: head in seen.wants)
    for n in range(1, 5):
        await git("cat-file", "blob", f"main~{n}:hot", cwd=work)
    await gate.reached()
    gate.open()
    await settle(cache)
    assert await cache.metric("read_ahead_objects_total") == 0
    await git("cat-file", "blob", "main~5:hot", cwd=work)
    assert await cache.metric("read_ahead_objects_total") == 32


async def test_a_walk_right_after_a_fetch_of_a_tree_gets_its_history(
    origin, repo, start_cache, git, client
):
    cache = await start_cache(
        origin.url, command=with_constants({"ahead.read_ahead._TOO_QUICK": 0})
    )
    url, wants = f"{cache.url}/repo.git", [await tip(git, repo.path, "main^{tree}")]
    await git.clone(url, "--bare", "--filter=blob:none")
    await settle(cache)
    for n in range(7):
        await land(git, repo, {"hot": b"%d" % n})
        wants.append(await tip(git, repo.path, "main:hot"))

    for want in wants:
        await client.fetch(url, [want], strict=False)
    await settle(cache)

    assert await tip(git, repo.path) in origin.wanted


async def test_checkouts_and_single_fetches_get_no_extras(repo, cache, git):
    work = await indexed_clone(git, cache, "--sparse")
    for n in range(9):
        await git("sparse-checkout", "add", f"d{n}", cwd=work)
    assert await blobs_in(git, work) == len(repo.files)
    await git("show", "main~20:d3/f", cwd=work)
    await git("checkout", "main~40", cwd=work)
    assert await cache.metric("read_ahead_replies_total") == 0


@pytest.mark.parametrize("command", ["checkout main~1", "show main~20:hot"])
async def test_one_fetch_just_after_a_clone_is_no_walk(repo, cache, git, command):
    await land(git, repo, {"hot": b"last"})
    await indexed_clone(git, cache, "--no-checkout")
    await git(*command.split(), cwd=await indexed_clone(git, cache))
    assert await cache.metric("read_ahead_objects_total") == 0


async def test_it_can_be_turned_off(origin, repo, start_cache, git, walk):
    cache = await start_cache(origin.url, "--read-ahead", "false")
    assert await walk(await indexed_clone(git, cache), "blame", "d0/f") == 6
    assert not list(cache.directory.rglob("*paths.db"))


async def test_extras_are_bounded_and_skip_large_blobs(origin, start_cache, git):
    commits = [{f"f{n % 5}": noise(10 * KIB, n)} for n in range(30)]
    commits[10]["large"], commits[11]["large"] = noise(300 * KIB, 1), noise(300 * KIB, 2)
    await origin.add("repo.git", *commits)
    flags = ["--read-ahead-size", "100KiB", "--read-ahead-blob", "50KiB"]
    cache = await start_cache(origin.url, *flags)
    work = await indexed_clone(git, cache)
    before = set(work.glob(".git/objects/pack/*.pack"))
    await git("log", "-p", "-15", cwd=work)
    sizes = [p.stat().st_size for p in set(work.glob(".git/objects/pack/*.pack")) - before]
    assert 50 * KIB < max(sizes) < 112 * KIB


async def test_a_guess_that_the_origin_refuses_fails_no_client(origin, repo, cache, git, walk):
    work = await indexed_clone(git, cache)
    origin.always(answer(500), lambda seen: len(seen.wants) > 1)
    assert await walk(work, "blame", "d0/f") == 6


async def test_a_damaged_index_is_made_again(repo, cache, git, walk):
    work = await indexed_clone(git, cache)
    (index,) = cache.directory.rglob("*paths.db")
    index.write_bytes(noise(9000))
    await walk(work, "blame", "d0/f")
    await land(git, repo, {"other": b"other"})
    await git("pull", cwd=work)
    await settle(cache)
    assert await walk(work, "blame", "hot") <= 3
