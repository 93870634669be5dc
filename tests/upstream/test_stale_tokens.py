"""A token that the origin refuses is its owner's trouble, and only for as long as it is refused."""

import asyncio
import time

import pytest

from cacheproxy.upstream.logins import PAUSE
from tests.support import wire
from tests.support.faults import Gate
from tests.support.origin import ALICE, BOB, signed_in
from tests.support.waiting import sleep_until, until

LIMITED = ("--max-failed-logins", 20)
EITHER = pytest.mark.parametrize("flags", [(), LIMITED], ids=["default", "limited"])
STALE = wire.basic("ci", "stale")


def tries(origin, login=STALE):
    return sum(seen.headers.get("Authorization") == login["Authorization"] for seen in origin.log)


async def private(origin, name="repo.git"):
    await origin.add(name, {"file": b"text"})
    origin.grant(name, ALICE)


async def refuse(git, url, password="stale", times=3):
    for _ in range(times):
        result = await git("ls-remote", signed_in(url, "ci", password), check=False)
        assert result.code and "cacheproxy: too many" not in result.stderr


@EITHER
async def test_a_stale_token_at_many_repositories_stops_no_new_token(
    origin, start_cache, git, flags
):
    cache = await start_cache(origin.url, *flags)
    for number in range(4):
        await private(origin, f"{number}.git")
        for _ in range(3):
            stale = signed_in(f"{cache.url}/{number}.git", "ci", "stale")
            assert (await git("ls-remote", stale, check=False)).code
    assert tries(origin) == (10 if flags else 12)
    await git.clone(signed_in(f"{cache.url}/0.git"))


async def test_expired_job_tokens_stop_no_new_token(origin, cache, git):
    await private(origin)
    for job in range(25):
        await refuse(git, f"{cache.url}/repo.git", f"job-{job}", times=1)
        assert tries(origin, wire.basic("ci", f"job-{job}")) == 1
    await git.clone(signed_in(f"{cache.url}/repo.git"))


@EITHER
async def test_a_refused_token_works_once_it_is_valid(origin, start_cache, git, flags):
    await private(origin)
    url = f"{(await start_cache(origin.url, *flags)).url}/repo.git"
    await refuse(git, url)
    assert tries(origin) == 3
    origin.grant("repo.git", STALE)
    assert PAUSE < 5
    await sleep_until(time.monotonic() + PAUSE)
    await git.clone(signed_in(url, "ci", "stale"))


@EITHER
async def test_a_failing_token_is_slowed_only_where_it_fails(origin, start_cache, client, flags):
    await private(origin)
    await private(origin, "other.git")
    origin.grant("other.git", STALE)
    cache = await start_cache(origin.url, *flags)
    started = time.monotonic()
    for _ in range(30):
        response = await client.info_refs(f"{cache.url}/repo.git", STALE)
        assert response.status == 401 and "WWW-Authenticate" in response.headers
    assert 3 <= tries(origin) <= 3 + (time.monotonic() - started) / PAUSE

    origin.grant("repo.git", STALE)
    assert (await client.info_refs(f"{cache.url}/other.git", STALE)).status == 200
    push = f"{cache.url}/repo.git/info/refs?service=git-receive-pack"
    assert (await client.request("GET", push, headers=STALE)).status == 200


async def test_by_default_no_login_waits_for_another(origin, cache, client):
    await private(origin)
    gate = origin.always(Gate())
    logins = [wire.basic("ci", f"job-{job}") for job in range(30)] + [BOB] * 10
    for login in logins:
        origin.grant("repo.git", login)
    push = f"{cache.url}/repo.git/info/refs?service=git-receive-pack"
    asking = asyncio.gather(*(client.request("GET", push, headers=login) for login in logins))
    await until(lambda: sum("receive" in seen.path for seen in origin.log) == 40, "all the logins")
    gate.open()
    assert {response.status for response in await asking} == {200}


async def test_with_a_limit_more_valid_tokens_than_it_all_get_in(origin, start_cache, client):
    await private(origin)
    url = f"{(await start_cache(origin.url, '--max-failed-logins', 4)).url}/repo.git"
    logins = [wire.basic("ci", f"job-{job}") for job in range(30)]
    for login in logins:
        origin.grant("repo.git", login)
    responses = await asyncio.gather(*(client.info_refs(url, login) for login in logins))
    assert {response.status for response in responses} == {200}
