"""Real git-lfs through the cache's URL, against each kind of host and its faults."""

import asyncio
import gzip
import math

import pytest

from benchmarks.constants import with_constants
from tests.support.clones import troubles
from tests.support.faults import Gate, Reply, answer, cut, rewrite
from tests.support.git import checked_out
from tests.support.lfs import (
    HOSTS,
    add_repository,
    counted,
    downloads,
    is_batch,
    is_download,
    oid_of,
    stored_files,
)
from tests.support.origin import ALICE, signed_in
from tests.support.repos import KIB, MIB, noise
from tests.support.waiting import until

pytestmark = pytest.mark.usefixtures("git_lfs")
LARGE = noise(3 * MIB, "large")
FILES = {"small.bin": b"small", "medium.bin": noise(200 * KIB), "large.bin": LARGE}


def listing(storage) -> tuple[str, str]:
    return "--lfs-host", storage.url.removeprefix("http://")


def by_client(*servers) -> list:
    """The downloads that git-lfs made itself. Unlike the cache, it sends no Accept header."""
    return [seen for seen in downloads(*servers) if "Accept" not in seen.headers]


@pytest.fixture
async def one(origin):
    return await add_repository(origin, {"large.bin": LARGE})


@pytest.mark.parametrize("login", ["none", "url", "helper", "extraheader"])
@pytest.mark.parametrize("host", HOSTS)
async def test_a_second_clone_takes_no_object_from_the_host(
    origin, storage, start_cache, git, host, login
):
    origin.lfs.host = host
    repo = await add_repository(origin, FILES)
    cache = await start_cache(origin.url, *listing(storage))
    url = f"{cache.url}/assets"
    if login != "none":
        origin.grant(repo.name, ALICE)
    if login == "url":
        url = signed_in(url)
    elif login == "helper":
        (git.home / ".git-credentials").write_text(signed_in(cache.url) + "\n")
        await git("config", "--global", "credential.helper", "store")
    elif login == "extraheader":
        header = f"AUTHORIZATION: {ALICE['Authorization']}"
        await git("config", "--global", f"http.{cache.url}/.extraheader", header)
    for counts in ({"miss": 3}, {"miss": 3, "hit": 3}):
        assert checked_out(await git.clone(url)) == repo.files
        assert await counted(cache) == counts
        assert [seen.status for seen in downloads(origin, storage)] == [200] * 3
    assert not any("Authorization" in seen.headers for seen in storage.log)
    size = sum(map(len, FILES.values()))
    for source in ("cache", "upstream"):
        assert await cache.metric("lfs_served_bytes_total", source=source) == size
    assert await cache.metric("served_bytes_total") < 10 * KIB
    assert await cache.metric("upstream_bytes_total") > size
    assert not await troubles(cache)
    secrets = ("alice-secret", ALICE["Authorization"][6:], "signed-1", "Ticket")
    assert not [line for line in cache.lines if any(each in line for each in secrets)]


async def test_many_clones_at_once_download_each_object_once(origin, one, cache, git):
    gate = origin.intercept(Gate(after=MIB), is_download)
    clones = [asyncio.create_task(git.clone(f"{cache.url}/{one.name}")) for _ in range(4)]
    await gate.reached()

    def all_have_a_part() -> bool:
        parts = git.home.glob("clone-*/.git/lfs/incomplete/*")
        return sum(part.stat().st_size == MIB for part in parts) == len(clones)

    await until(all_have_a_part, "the first bytes to reach every client")
    assert not stored_files(cache)
    gate.open()
    for work in await asyncio.gather(*clones):
        assert checked_out(work) == one.files
    assert await counted(cache) == {"miss": 1, "coalesced": 3}
    assert len(downloads(origin)) == sum(map(is_batch, origin.log)) == 1


@pytest.mark.parametrize("size", [1, len(LARGE) - 1, 2**50])
async def test_a_wrong_size_in_the_answer_changes_nothing(origin, one, cache, git, size):
    origin.lfs.edit = lambda entry: entry.update(size=size)
    for _ in range(2):
        assert checked_out(await git.clone(f"{cache.url}/{one.name}")) == one.files
        await counted(cache)
    assert len(downloads(origin)) == 1


@pytest.mark.parametrize("content", [b"small", LARGE], ids=["small", "large"])
async def test_wrong_bytes_are_never_kept(origin, cache, git, content):
    repo = await add_repository(origin, {"a.bin": content})
    url, wrong = f"{cache.url}/{repo.name}", rewrite(lambda body: b"X" + body[1:])
    origin.always(wrong, is_download)
    failed = await git("clone", url, check=False)
    assert failed.code and f"expected OID {oid_of(content)}" in failed.stderr
    await counted(cache)
    assert not stored_files(cache)
    # If only the cache is given them, the client still ends with the right file.
    origin.heal()
    origin.intercept(wrong, is_download)
    assert checked_out(await git.clone(url)) == repo.files
    assert not stored_files(cache)
    assert checked_out(await git.clone(url)) == repo.files
    await counted(cache)
    assert [file.read_bytes() for file in stored_files(cache)] == [content]


@pytest.mark.parametrize("host", ["github", "github-enterprise"])
async def test_an_expired_href_is_asked_for_again(origin, storage, one, start_cache, git, host):
    origin.lfs.host = host
    cache = await start_cache(origin.url, *listing(storage))

    async def then_expire(reply, line):
        origin.lfs.signature = "signed-2"
        await line.send(reply)

    origin.intercept(then_expire, is_batch)
    assert checked_out(await git.clone(f"{cache.url}/{one.name}")) == one.files
    assert [seen.status for seen in downloads(origin, storage)] == [403, 200]
    assert await counted(cache) == {"miss": 1} and len(stored_files(cache)) == 1


@pytest.mark.parametrize("knows_ranges", [True, False])
async def test_a_cut_download_is_resumed(origin, one, cache, git, knows_ranges):
    origin.lfs.knows_ranges = knows_ranges
    origin.intercept(cut(MIB), is_download)
    assert checked_out(await git.clone(f"{cache.url}/{one.name}")) == one.files
    assert await counted(cache) == {"miss": 1} and len(stored_files(cache)) == 1
    # aiohttp drops what it holds unread when a connection breaks, so the offset varies.
    _, resumed = downloads(origin)
    assert 0 < int(resumed.headers["Range"][6:-1]) <= MIB
    assert (resumed.sent < len(LARGE)) == knows_ranges


async def test_a_download_is_resumed_for_as_long_as_it_makes_progress(origin, one, cache, git):
    async def cut_soon(reply, line):
        await line.send(reply, slice(300 * KIB))
        await asyncio.sleep(0.1)
        line.drop()

    origin.always(cut_soon, is_download)
    assert checked_out(await git.clone(f"{cache.url}/{one.name}")) == one.files
    assert await counted(cache) == {"miss": 1} and len(stored_files(cache)) == 1
    assert len(downloads(origin)) > 10


async def test_hrefs_that_no_client_reaches_are_given_up(origin, one, start_cache, git):
    command = with_constants({"server.lfs_urls.PATIENCE": 0.5})
    cache = await start_cache(origin.url, "--public-url", "http://127.0.0.1:1", command=command)
    for _ in range(2):
        assert checked_out(await git.clone(f"{cache.url}/{one.name}")) == one.files
    await troubles(cache)
    assert cache.events("lfs_url_unreached")[0]["url"] == "http://127.0.0.1:1"
    assert await cache.metric("not_cached_total", reason="lfs_url") == 2


async def test_a_download_that_is_cut_too_often_is_finished_by_the_client(origin, one, cache, git):
    origin.intercept(cut(10 * KIB), is_download, times=4)
    assert checked_out(await git.clone(f"{cache.url}/{one.name}")) == one.files
    await counted(cache)
    assert not stored_files(cache) and len(by_client(origin)) == 1
    assert await cache.metric("not_cached_total", reason="lfs_href") == 1


@pytest.mark.parametrize("encoding", ["gzip", "chunked"])
async def test_an_object_of_unknown_length_is_kept(origin, one, cache, git, encoding):
    async def without_length(reply, line):
        if encoding == "gzip":
            reply = Reply(200, gzip.compress(reply.body, 1), {"Content-Encoding": "gzip"})
        await line.send(Reply(200, reply.body) if encoding == "chunked" else reply)

    origin.always(without_length, is_download)
    assert checked_out(await git.clone(f"{cache.url}/{one.name}")) == one.files
    await counted(cache)
    assert [file.read_bytes() for file in stored_files(cache)] == [LARGE]


async def test_an_unlisted_host_is_left_to_the_client(origin, storage, one, cache, git):
    origin.lfs.host = "github"
    assert checked_out(await git.clone(f"{cache.url}/{one.name}")) == one.files
    assert by_client(storage) == storage.log != []
    assert await cache.metric("not_cached_total", reason="lfs_href") == 1
    await troubles(cache)
    assert "lfs_host" in cache.events("lfs_not_cached")[0]["why"]


@pytest.mark.parametrize("is_listed", [True, False])
async def test_a_redirect_is_checked_and_takes_no_login_along(
    origin, storage, one, start_cache, git, is_listed
):
    origin.lfs.host = "gitlab"
    origin.grant(one.name, ALICE)
    place = f"{storage.url}/storage/{oid_of(LARGE)}?signature=signed-1%2F"
    origin.intercept(answer(302, headers={"Location": place}), is_download, math.inf)
    cache = await start_cache(origin.url, *listing(storage) * is_listed)
    for _ in range(2):
        assert checked_out(await git.clone(signed_in(f"{cache.url}/{one.name}"))) == one.files
        await counted(cache)
    assert not any("Authorization" in seen.headers for seen in storage.log)
    assert (len(storage.log), len(by_client(storage))) == ((1, 0) if is_listed else (2, 2))
    # The second clone's batch is answered with the origin's href at once.
    assert len(downloads(origin)) == (1 if is_listed else 3)


async def test_a_missing_object_gives_the_origins_error(origin, cache, git):
    repo = await add_repository(origin, FILES)
    del origin.lfs.homes[oid_of(b"small")]
    work = git.home / "work"
    await git("clone", f"{cache.url}/{repo.name}", work, env={"GIT_LFS_SKIP_SMUDGE": "1"})
    result = await git("lfs", "pull", cwd=work, check=False)
    assert result.code and "Object does not exist on the server" in result.stderr
    assert (work / "large.bin").read_bytes() == LARGE


async def test_a_helper_that_forgets_no_password_ends_in_an_error(origin, one, cache, git):
    work = git.home / "work"
    await git("clone", f"{cache.url}/{one.name}", work, env={"GIT_LFS_SKIP_SMUDGE": "1"})
    origin.grant(one.name, ALICE)
    helper = "credential.helper=!printf 'username=alice\\npassword=wrong\\n' #"
    assert (await git("-c", helper, "lfs", "pull", cwd=work, check=False)).code
    assert sum(map(is_batch, origin.log)) <= 5


async def test_with_caching_off_all_passes_through(origin, one, start_cache, git):
    cache = await start_cache(origin.url, "--cache-lfs", "false")
    for _ in range(2):
        assert checked_out(await git.clone(f"{cache.url}/{one.name}")) == one.files
    assert len(by_client(origin)) == 2 and await counted(cache) == {}
    assert await cache.metric("not_cached_total", reason="lfs") == 2
    assert not (cache.directory / "lfs").exists()


@pytest.mark.parametrize("after", [0, MIB], ids=["at once", "midway"])
@pytest.mark.parametrize("limit", ["upstream.storage.SILENCE", "server.lfs.SILENCE"])
async def test_storage_that_is_silent_to_the_cache_is_left_to_the_client(
    origin, one, start_cache, git, limit, after
):
    cache = await start_cache(origin.url, command=with_constants({limit: 0.3}))
    origin.always(
        Gate(after=after // 4), lambda seen: is_download(seen) and "Accept" in seen.headers
    )
    assert checked_out(await git.clone(f"{cache.url}/{one.name}")) == one.files
    assert len(by_client(origin)) == 1
