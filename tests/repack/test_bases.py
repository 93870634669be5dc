"""A clone is a base plus a top-up, and holds exactly what the origin's would."""

import ssl

import pytest
import trustme

from tests.support.cache import EAGER, EAGERLY, with_constants
from tests.support.clones import land, objects_in, pack_bytes, repacked, settle, tip, troubles
from tests.support.repos import KIB, MIB, noise, noise_files, similar_files
from tests.support.waiting import until

FILTERS = {"full": [], "blobless": ["--filter=blob:none"], "treeless": ["--filter=tree:0"]}
KINDS = pytest.mark.parametrize("kind", FILTERS)
# One rebuild, so that the base then stays behind the pushes.
ONCE = with_constants(EAGERLY | {"repack.schedule.REST": 1e6})


async def make_repo(git, origin, object_format="sha1"):
    """With more in its base than a pipe holds, in commits, in trees and in blobs."""
    names = {noise(100, n).hex(): b"" for n in range(500)}
    commits = [similar_files(version=n) | noise_files(1, 200 * KIB, f"big{n}") for n in range(4)]
    repo = await origin.add("repo.git", names, *commits, object_format=object_format)
    await git("tag", "-m", "One", "v1", "main~2", cwd=repo.path)
    await land(git, repo, {"side": b"side"}, "refs/heads/side", "main~3")
    return repo


@pytest.fixture
async def repo(git, origin):
    return await make_repo(git, origin)


@pytest.fixture
async def cache(git, origin, repo, start_cache):
    cache = await start_cache(origin.url, command=ONCE)
    await git.clone(f"{cache.url}/repo.git", "--bare")
    await repacked(cache)
    return cache


async def same_as_direct(git, origin, cache, *options: str) -> int:
    """Returns the size of the reply's file, which leaves out a base."""
    replies = set(cache.directory.glob("tmp/*.reply"))
    options = ("--bare", "-c", "fetch.unpackLimit=1", *options)
    cached = await git.clone(f"{cache.url}/repo.git", *options)
    await settle(cache)
    (reply,) = set(cache.directory.glob("tmp/*.reply")) - replies
    log = list(origin.log)
    direct = await git.clone(f"{origin.url}/repo.git", *options)
    origin.log[:] = log
    assert await objects_in(git, cached) == await objects_in(git, direct)
    assert not await troubles(cache)
    return reply.stat().st_size


@KINDS
@pytest.mark.parametrize("protocol", [2, 0])
async def test_after_pushes_only_the_top_up_is_packed(git, origin, repo, cache, kind, protocol):
    for number in range(2):
        # The second brings back a file that only an old commit of the base has.
        await land(git, repo, similar_files(version=["new", 0][number]))
        origin.log.clear()
        options = ["-c", f"protocol.version={protocol}", *FILTERS[kind]]
        assert await same_as_direct(git, origin, cache, *options) < 20 * KIB
        assert len(origin.fetches) == 1 and pack_bytes(origin) < 20 * KIB


async def test_a_repeat_copies_the_base_too(git, origin, repo, cache):
    await land(git, repo, {"new": b"new"})
    works = [await git.clone(f"{cache.url}/repo.git", "--bare") for _ in "ab"]
    first, second = (next(work.glob("objects/pack/*.pack")).read_bytes() for work in works)
    assert first == second and len(first) > 800 * KIB


async def test_a_base_in_sha256(git, start_origin, start_cache):
    origin = await start_origin()
    repo = await make_repo(git, origin, "sha256")
    cache = await start_cache(origin.url, command=ONCE)
    await git.clone(f"{cache.url}/repo.git", "--bare")
    await repacked(cache)
    await land(git, repo, {"new": b"new"})
    assert await same_as_direct(git, origin, cache) < 20 * KIB


@KINDS
@pytest.mark.parametrize("event", ["force-push", "old tag", "side branch", "deleted branch"])
async def test_nothing_is_sent_that_the_wants_do_not_reach(git, origin, repo, cache, kind, event):
    options = {"old tag": ["--branch=v1"], "side branch": ["--branch=side"]}.get(event, [])
    if event == "force-push":
        await land(git, repo, {"amended": b"amended"}, parent="main~1")
    elif event == "deleted branch":
        await git("branch", "-D", "side", cwd=repo.path)
    origin.log.clear()
    await same_as_direct(
        git, origin, cache, *options, *["--single-branch"] * bool(options), *FILTERS[kind]
    )
    assert pack_bytes(origin) < 2 * KIB


@pytest.mark.parametrize("kind", ["full", "blobless"])
@pytest.mark.parametrize("long_history", [5, 6], ids=["in two", "in one"])
async def test_a_long_walk_gives_the_same_objects(
    git, origin, repo, start_cache, kind, long_history
):
    """The base has five commits."""
    constants = {"repack.schedule.REST": 1e6, "clone.survey._LONG_HISTORY": long_history}
    # A search for deltas would walk again, and hide what the first walk left out.
    constants |= {"fetch.search.SMALL_PACK": 0, "fetch.search.WASTE": 1e6}
    cache = await start_cache(origin.url, command=with_constants(EAGERLY | constants))
    await git("tag", "-m", "Key", "key", "main~2:big1-0", cwd=repo.path)
    await git("tag", "-m", "Tree", "tree", "main~2:dir1", cwd=repo.path)
    await git.clone(f"{cache.url}/repo.git", "--bare")
    await repacked(cache)
    await land(git, repo, similar_files(version=0), parent="main~1")
    origin.log.clear()
    await same_as_direct(git, origin, cache, *FILTERS[kind])
    assert pack_bytes(origin) < 20 * KIB


@KINDS
async def test_tags_of_a_file_and_a_tree_of_the_base_come_along(git, origin, repo, cache, kind):
    await git("tag", "-m", "Key", "key", "main:big0-0", cwd=repo.path)
    await git("tag", "-m", "Tree", "tree", "main:dir1", cwd=repo.path)
    await git("tag", "plain", "main:dir0", cwd=repo.path)
    await land(git, repo, {"new": b"new"})
    await same_as_direct(git, origin, cache, *FILTERS[kind])


@pytest.mark.parametrize("option", ["--single-branch", "--no-tags"])
async def test_tags_in_the_base_follow_only_if_asked_for(git, origin, repo, cache, option):
    await land(git, repo, {"new": b"new"})
    assert await same_as_direct(git, origin, cache, "--single-branch", option) < 20 * KIB


async def test_a_base_survives_a_restart(git, origin, repo, cache, start_cache):
    await cache.stop()
    cache = await start_cache(origin.url, directory=cache.directory, command=ONCE)
    await land(git, repo, {"new": b"new"})
    assert await same_as_direct(git, origin, cache) < 20 * KIB


async def test_the_base_follows_a_force_push(git, origin, repo, start_cache):
    cache = await start_cache(origin.url, command=EAGER)
    for parent in ("main", "main~3"):
        await land(git, repo, {"pushed": parent.encode()}, parent=parent)
        await git.clone(f"{cache.url}/repo.git", "--bare")
        await repacked(cache)
    assert await same_as_direct(git, origin, cache, "--single-branch") < 2 * KIB


async def test_a_repeat_outlives_its_base(git, origin, repo, start_cache):
    cache = await start_cache(origin.url, command=EAGER)
    url = f"{cache.url}/repo.git"
    await git.clone(url, "--bare")
    await repacked(cache)
    before = await objects_in(git, await git.clone(url, "--bare", "--single-branch"))
    await land(git, repo, {"more": b"more"}, "refs/heads/side", "side")
    await git.clone(url, "--bare")
    await repacked(cache)
    origin.log.clear()
    assert await objects_in(git, await git.clone(url, "--bare", "--single-branch")) == before
    assert not origin.fetches and not await troubles(cache)


@pytest.mark.parametrize(
    "pattern",
    ["segments/*/*.pack", "index/packs/*", "history/*/objects/pack/*", "history/*/objects/info/*"],
)
async def test_a_damaged_base_is_noticed_and_replaced(git, origin, repo, cache, pattern):
    for file in cache.directory.glob(pattern):
        data = bytearray(file.read_bytes())
        data[len(data) // 2] ^= 1
        file.chmod(0o600)
        file.write_bytes(data)
    await land(git, repo, {"new": b"new"})
    url = f"{cache.url}/repo.git"
    # The first may fail, since the damage shows only while the base is being sent.
    await git("clone", "--bare", url, "first", check=False)
    await settle(cache)
    work = await git.clone(url, "--bare")
    await git("fsck", cwd=work)
    assert await tip(git, work) == await tip(git, repo.path)


async def test_a_base_is_sent_over_tls_too(git, origin, repo, start_cache, tmp_path):

    authority, trust = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trust)
    authority.cert_pem.write_to_path(tmp_path / "ca.pem")
    chain = authority.issue_cert("127.0.0.1").private_key_and_cert_chain_pem
    chain.write_to_path(tmp_path / "chain.pem")
    cache = await start_cache(
        origin.url, "--tls-cert", tmp_path / "chain.pem", trust=trust, command=ONCE
    )
    await git("config", "--global", "http.sslCAInfo", tmp_path / "ca.pem")
    await git.clone(f"{cache.url}/repo.git", "--bare")
    await repacked(cache)
    await land(git, repo, {"new": b"new"})
    assert await same_as_direct(git, origin, cache) < 20 * KIB
    await git.clone(f"{cache.url}/repo.git", "--bare")


async def test_old_replies_do_not_pile_up(git, origin, start_cache):
    repo = await origin.add("repo.git", noise_files(4, MIB // 4))
    cache = await start_cache(origin.url, command=with_constants({"clone.kept.IDLE": 0}))
    for number in range(4):
        await land(git, repo, {"new": b"%d" % number})
        await git.clone(f"{cache.url}/repo.git", "--bare", "--depth=1")

    await until(lambda: len(list(cache.directory.glob("tmp/*.reply"))) == 1, "all but one to go")
    (newest,) = cache.directory.glob("tmp/*.reply")
    work = await git.clone(f"{cache.url}/repo.git", "--bare", "--depth=1")
    assert next(work.glob("objects/pack/*.pack")).read_bytes() == newest.read_bytes()
    assert list(cache.directory.glob("tmp/*.reply")) == [newest]


@pytest.mark.parametrize(("noted", "spared"), [(4, False), (3, True)])
async def test_a_reply_that_cannot_be_built_again_is_spared(
    git, origin, start_cache, noted, spared
):
    files = noise_files(4, 300 * KIB) | noise_files(8, 50 * KIB, "small")
    repo = await origin.add("repo.git", files)
    await origin.add("other.git", noise_files(4, 50 * KIB))
    limits = dict.fromkeys(("store.notes.MAX_LARGE", "clone.forwarded.MAX_LARGE"), noted)
    cache = await start_cache(origin.url, command=with_constants(limits | {"clone.kept.IDLE": 0}))
    options = ("--bare", "--filter=blob:limit=100k")
    for number in range(2):  # the first reply is out of date, and goes
        await land(git, repo, {"new": b"%d" % number})
        first = await git.clone(f"{cache.url}/repo.git", *options)
        await settle(cache)
    # Once this later reply has gone, those have been judged too.
    await git.clone(f"{cache.url}/other.git", "--bare")
    await settle(cache)

    def replies() -> int:
        return len(list(cache.directory.glob("tmp/*.reply")))

    await until(lambda: replies() <= spared, "second copies to go")
    origin.log.clear()
    again = await git.clone(f"{cache.url}/repo.git", *options)

    assert await objects_in(git, again) == await objects_in(git, first)
    assert not origin.fetches
