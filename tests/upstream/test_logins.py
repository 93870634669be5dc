"""With max_failed_logins, bad passwords neither get the cache banned nor stop those at work."""

import asyncio
import itertools
from types import SimpleNamespace

import pytest

from cacheproxy.errors import Refusal
from cacheproxy.protocol.paths import Target
from cacheproxy.upstream import logins
from cacheproxy.upstream.headers import Credentials
from tests.support import wire
from tests.support.client import V2
from tests.support.faults import Gate
from tests.support.origin import ALICE, BOB, signed_in
from tests.support.waiting import until

BAN = 30
ROUTES = [
    ("GET", "info/refs?service=git-upload-pack", V2),
    ("GET", "info/refs?service=git-upload-pack", {}),
    ("GET", "info/refs?service=git-receive-pack", {}),
    ("POST", "git-upload-pack", V2),
    ("POST", "git-upload-pack", {}),
    ("POST", "git-receive-pack", {}),
    ("POST", "info/lfs/objects/batch", {}),
    ("PUT", "info/lfs/objects/1", {}),
]


def stranger(n):
    return wire.basic("alice", f"guess-{n}") | {"X-Forwarded-For": f"192.0.2.{n % 7}"}


def failures(origin):
    return sum(seen.status == 401 and "Authorization" in seen.headers for seen in origin.log)


@pytest.fixture
async def url(capped, origin, repo, client):
    """A private repository, at which Alice is working. Each request of hers asks the origin."""
    origin.grant("repo.git", ALICE)
    origin.grant("repo.git", BOB)
    flags = ("--auth-ttl", "0", "--max-failed-logins", "20", "--trusted-proxy", "127.0.0.1")
    url = f"{(await capped(*flags)).url}/repo.git"
    await client.fetch(url, repo.blobs[:1], ALICE)
    return url


@pytest.mark.parametrize("at_once", [1, 40])
async def test_wrong_passwords_stay_below_a_ban(origin, repo, url, client, git, at_once):
    async def guess(n):
        method, route, headers = ROUTES[n % len(ROUTES)]
        body = {"operation": "download", "objects": []} if route.endswith("batch") else None
        response = await client.request(
            method, f"{url}/{route}", headers=headers | stranger(n), json=body
        )
        assert response.status in (401, 429)

    for start in range(0, 160, at_once):
        work = [] if start % 40 else [client.fetch(url, [repo.blobs[1 + start // 40]], ALICE)]
        await asyncio.gather(*map(guess, range(start, start + at_once)), *work)
    assert failures(origin) == 20
    work = await git.clone(signed_in(url))
    await git.commit(work, {"new": b"new"})
    await git("push", cwd=work)
    newcomer = await git("ls-remote", signed_in(url, "bob", "bob-secret"), check=False)
    assert "too many failed logins" in newcomer.stderr


async def test_one_address_cannot_shut_out_newcomers_elsewhere(origin, url, client):
    for n in range(40):
        await client.info_refs(url, stranger(7 * n))
    assert failures(origin) == 10
    assert (await client.info_refs(url, BOB)).status == 200


async def test_one_stale_password_costs_three_failures(origin, url, client):
    responses = await asyncio.gather(*(client.info_refs(url, stranger(0)) for _ in range(40)))
    assert {response.status for response in responses} == {401}
    assert failures(origin) == 3


async def test_logins_count_though_their_clients_hang_up(origin, url, client):
    gate = origin.always(Gate(), lambda seen: "receive-pack" in seen.path)
    before = len(origin.log)
    for n in range(BAN + 5):
        count = len(origin.log)
        asking = client.request("POST", f"{url}/git-receive-pack", headers=stranger(n))
        task = asyncio.create_task(asking)
        await until(lambda t=task, c=count: t.done() or len(origin.log) > c, "the login")
        task.cancel()
    gate.open()
    assert len(origin.log) - before < BAN


async def test_a_public_repository_does_not_vouch_for_passwords(origin, repo, url, client):
    await origin.add("public.git", {"a": b"a"})
    for address in (url.replace("repo.git", "public.git"), url):
        for n in range(BAN + 5):
            await client.info_refs(address, stranger(n))
    assert failures(origin) < BAN
    await client.fetch(url, repo.blobs, ALICE)


async def attempt(guard, password, status, route="git-upload-pack", address=None):
    """Whether it would have reached the origin."""
    credentials = Credentials([("authorization", str(password))], address or f"client-{password}")
    try:
        async with guard.trying(credentials, Target("repo.git", route)) as record:
            record(status)
    except Refusal:
        return False
    return True


@pytest.mark.parametrize(
    ("open_to_all", "guarded"),
    [("git-upload-pack", "git-receive-pack"), ("info/lfs/objects/batch",) * 2],
)
async def test_a_public_read_does_not_vouch_for_a_write(open_to_all, guarded):
    guard = logins.Logins(20)
    for n in range(60):
        assert await attempt(guard, n, 200, open_to_all)
    assert sum([await attempt(guard, n, 401, guarded) for n in range(60)]) < BAN


async def test_refused_pushes_do_not_end_a_readers_access():
    guard = logins.Logins(20)
    for status, route in [
        (200, "git-upload-pack"),
        *itertools.repeat((401, "git-receive-pack"), 3),
    ]:
        assert await attempt(guard, "reader", status, route)
    assert await attempt(guard, "reader", 200)


async def test_the_allowance_comes_back(monkeypatch):
    guard = logins.Logins(4)
    assert [await attempt(guard, n, 401) for n in range(5)] == [True] * 4 + [False]
    monkeypatch.setattr(logins, "WINDOW", 0)
    assert await attempt(guard, 5, 200)


async def test_stale_tokens_that_are_tried_without_end_leave_room_for_new_ones(monkeypatch):
    monkeypatch.setattr(logins, "PAUSE", 0)
    guard = logins.Logins(20)
    for stale, reached in [("a", 10), ("b", 5)]:
        assert sum([await attempt(guard, stale, 401) for _ in range(50)]) == reached
        assert await attempt(guard, f"beside {stale}", 200, address=f"client-{stale}")
    for status in (401, 401, 401, 200):
        assert await attempt(guard, "late", status)


async def test_an_address_with_a_stale_token_cannot_spend_it_all(monkeypatch):
    monkeypatch.setattr(logins, "PAUSE", 0)
    guard = logins.Logins(20)
    for password in [*["stale"] * 50, *range(50)]:
        await attempt(guard, password, 401, address="here")
    assert await attempt(guard, "new", 200, address="elsewhere")


async def test_retry_after_is_when_this_caller_may_try(monkeypatch):
    guard, clock = logins.Logins(4), SimpleNamespace(monotonic=lambda: now)
    monkeypatch.setattr(logins, "time", clock)
    for now, address in [(0, "elsewhere"), (50, "here"), (60, "here")]:
        assert await attempt(guard, now, 401, address=address)
    with pytest.raises(Refusal) as refused:
        async with guard.trying(Credentials([("a", "b")], "here"), Target("a", "git-upload-pack")):
            pass
    assert dict(refused.value.headers)["Retry-After"] == "170"
    now += 171
    assert await attempt(guard, "new", 200, address="here")


async def test_a_success_ends_a_run_of_refusals():
    guard = logins.Logins(None)
    for status in (401, 401, 200) * 5:
        assert await attempt(guard, "flaky", status)
