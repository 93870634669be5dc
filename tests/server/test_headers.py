"""Long tokens on the way up, and long headers on the way down."""

import pytest

from cacheproxy.server.run import MAX_HEADER
from cacheproxy.upstream.session import MAX_RESPONSE_HEADER
from tests.support import wire
from tests.support.clones import troubles
from tests.support.git import checked_out
from tests.support.origin import signed_in


@pytest.mark.parametrize("length", [7_000, 30_000])
async def test_a_long_token_works_through_a_parent(origin, repo, start_cache, git, length):
    token = "t" * length
    origin.grant(repo.name, wire.basic("ci", token))
    parent = await start_cache(origin.url)
    child = await start_cache(origin.url, "--parent", parent.url)
    work = await git.clone(signed_in(f"{child.url}/repo.git", "ci", token), "--filter=blob:none")
    assert checked_out(work) == repo.files
    assert (await parent.objects())["miss"] == (await child.objects())["miss"] == 45
    await git.commit(work, {"new": b"new"})
    await git("push", cwd=work)


async def test_a_request_header_or_a_query_may_reach_the_limit(origin, cache, url, client):
    fits = {"Authorization": "x" * (MAX_HEADER - len("Authorization"))}
    origin.grant("repo.git", fits)
    assert (await client.info_refs(url, fits)).status == 200
    over = {"Authorization": "x" * (MAX_HEADER + 1)}
    assert (await client.info_refs(url, over)).status == 400

    start = "/repo.git/info/lfs/objects/1?token="
    for length, status in [(MAX_HEADER, 401), (MAX_HEADER + 1, 400)]:
        response = await client.request("GET", cache.url + start.ljust(length, "x"))
        assert response.status == status
    assert not await troubles(cache)
    assert not [line for line in cache.lines if "xxxx" in line], "a credential is in the log"


@pytest.mark.parametrize(("size", "works"), [(-100, True), (1, False)])
async def test_a_response_header_may_be_as_long_as_git_takes(origin, url, git, size, works):
    origin.reply_headers["Set-Cookie"] = "a=".ljust(MAX_RESPONSE_HEADER + size, "x")
    for source in (f"{origin.url}/repo.git", url):
        for version in "02":
            result = await git(
                "-c", f"protocol.version={version}", "ls-remote", source, check=False
            )
            assert (result.code == 0) == works, result.stderr
