"""What the server warms by itself, and what its token may and may not do."""

import asyncio
import base64

import pytest

from cacheproxy import config
from cacheproxy.errors import UsageError
from tests.support.clones import ADMIN, land, purge, tip, troubles
from tests.support.faults import Gate, answer
from tests.support.git import checked_out
from tests.support.origin import ALICE, BOB, is_info_refs, signed_in
from tests.support.repos import KIB, noise_files
from tests.support.waiting import until
from tests.warm.hooks import HOOKS, SECRET, assert_warm, deliver, warmed

TOKEN = {"CACHEPROXY_WARM_USER": "bob", "CACHEPROXY_WARM_TOKEN": "bob-secret"}


@pytest.mark.parametrize("object_format", ["sha1", "sha256"])
async def test_listed_branches_are_warm_from_the_start(git, origin, start_cache, object_format):
    repo = await origin.add("repo.git", {"a": b"old"}, {"a": b"new"}, object_format=object_format)
    await land(git, repo, {"r": b"release"}, "refs/heads/release/1")
    await land(git, repo, {"o": b"other"}, "refs/heads/other")
    await git("tag", "-m", "One", "v1", "main~", cwd=repo.path)
    cache = await start_cache(origin.url, "--warm=repo.git", "--warm=repo.git:release/*")
    assert (await warmed(cache))["result"] == "ok"
    assert await cache.metric("store_objects") == 2
    assert await cache.metric("warm_objects_total") == 11
    assert await cache.objects() == {"hit": 0, "miss": 0, "coalesced": 0}

    url = f"{cache.url}/repo.git"
    await assert_warm(git, origin, url, repo.files)
    await assert_warm(git, origin, url, repo.files | {"r": b"release"}, "--branch=release/1")
    assert await troubles(cache) == []


async def test_history_brings_every_version_once(git, client, origin, repo, start_cache):
    cache = await start_cache(origin.url, "--warm=repo.git", "--warm-history", env=HOOKS)
    await warmed(cache)
    for content in (b"1", b"2"):
        await land(git, repo, {"new": content})
    await deliver(client, cache.url)
    assert (await warmed(cache, 2))["objects"] == 6
    before = len(origin.fetches)
    await git.clone(f"{cache.url}/repo.git")
    assert origin.fetches[before:] == []


async def test_schedule_follows_what_clients_use_of_a_pattern(git, origin, start_cache):
    repo, _ = await origin.add("team/app.git"), await origin.add("other.git")
    cache = await start_cache(origin.url, "--warm=team/*", "--warm-interval=1")
    for name in ("other.git", "team/app"):
        await git.clone(f"{cache.url}/{name}", "--filter=blob:none", "--bare")
    await warmed(cache)
    await land(git, repo, {"new": b"new"})
    await cache.reaches("store_objects", 13)
    await assert_warm(git, origin, f"{cache.url}/team/app", repo.files | {"new": b"new"})
    assert {event["repository"] for event in cache.events("warmed")} == {f"{origin.url}/team/app"}


async def test_token_warms_but_lets_nobody_in(git, client, origin, repo, start_cache):
    origin.grant(repo.name, ALICE)
    origin.grant(repo.name, BOB)
    cache = await start_cache(origin.url, "--warm=repo.git", "--refs-ttl=1h", env=TOKEN | HOOKS)
    assert (await warmed(cache))["result"] == "ok"
    assert await cache.metric("verdicts") == 0

    url, before = f"{cache.url}/repo.git", len(origin.log)
    for headers in ({}, {"Authorization": f"Bearer {SECRET}"}, {"X-Gitlab-Token": SECRET}):
        assert (await client.try_fetch(url, repo.blobs, headers)).status == 401
    await assert_warm(git, origin, signed_in(url), repo.files)
    assert BOB["Authorization"] not in [s.headers.get("Authorization") for s in origin.log[before:]]

    await cache.stop()
    kept = b"".join(path.read_bytes() for path in cache.directory.rglob("*") if path.is_file())
    for secret in (b"bob-secret", base64.b64encode(b"bob:bob-secret"), SECRET.encode()):
        assert secret not in kept + "".join(cache.lines).encode()


async def test_token_file_is_reread_and_goes_only_to_its_origin_and_parents(
    client, start_origin, origin, repo, start_cache, tmp_path
):
    other, parent, sibling = [await start_origin() for _ in range(3)]
    await other.add()
    other.grant("repo.git", BOB)
    token, file = tmp_path / "token", tmp_path / "c.toml"
    token.write_text("expired\n")
    file.write_text(
        f'[[origins]]\norigin = "{other.url}"\nprefix = "b"\nwarm = ["repo.git"]\n'
        f'parent = "{parent.url}"\nsibling = "{sibling.url}"\n'
        f'warm_user = "bob"\nwarm_token_file = "{token}"\n'
    )
    cache = await start_cache(origin.url, "--config", file, "--warm=repo.git", env=HOOKS)
    await warmed(cache, 2)
    assert await cache.metric("warm_runs_total", result="failed") == 1
    token.write_text("bob-secret\n")
    await deliver(client, cache.url, "/b/repo.git")
    assert (await warmed(cache, 3))["result"] == "ok"
    assert parent.log[0].headers["Authorization"] == BOB["Authorization"]
    assert [seen for seen in origin.log + sibling.log if "Authorization" in seen.headers] == []


async def test_warm_waits_for_a_live_request_but_not_for_ever(client, origin, repo, start_cache):
    busy = await origin.add("busy.git")
    cache = await start_cache(origin.url, "--warm=repo.git", "--warm-interval=0", env=HOOKS)
    gate = origin.intercept(Gate())
    live = asyncio.create_task(client.fetch(f"{cache.url}/busy.git", busy.blobs))
    await gate.reached()
    await deliver(client, cache.url)
    await asyncio.sleep(0.3)
    assert not [seen for seen in origin.log if seen.path.startswith("/repo.git")]
    await cache.reaches("warm_runs_total", 1, result="ok")
    gate.open()
    await live


async def test_purge_stops_a_running_warm(client, origin, repo, start_cache):
    gate = origin.intercept(Gate(), lambda seen: repo.blobs[0] in seen.wants)
    cache = await start_cache(origin.url, "--warm=repo.git", env=ADMIN)
    await gate.reached()
    await purge(client, cache)
    gate.open()
    assert (await warmed(cache))["result"] == "stopped"
    assert await cache.metric("store_objects") == await cache.metric("store_history_bytes") == 0


async def test_warm_is_tried_again_after_an_outage(origin, repo, start_cache):
    origin.intercept(answer(500), is_info_refs)
    cache = await start_cache(origin.url, "--warm=repo.git")
    assert [(await warmed(cache, n))["result"] for n in (1, 2)] == ["failed", "ok"]


async def test_redirect_to_a_denied_repository_is_not_warmed(origin, repo, start_cache):
    origin.redirects["old.git"] = f"{origin.url}/repo.git"
    cache = await start_cache(origin.url, "--warm=old.git", "--deny=repo")
    assert "does not serve" in (await warmed(cache))["error"]
    assert origin.fetches == []


async def test_tips_are_warmed_when_the_history_is_too_large(git, origin, start_cache):
    repo = await origin.add("repo.git", *({"a": b"%d" % n} for n in range(20)))
    cache = await start_cache(origin.url, "--warm=repo.git", "--max-clone-objects=10")
    assert (await warmed(cache))["result"] == "ok"
    before = len(origin.fetches)
    work = await git.clone(f"{cache.url}/repo.git", "--depth=1")
    assert (checked_out(work), await tip(git, work)) == (repo.files, await tip(git, repo.path))
    assert origin.fetches[before:] == []


async def test_repository_that_cannot_fit_is_left_alone(client, origin, start_cache):
    await origin.add("repo.git", noise_files(30, 100 * KIB))
    cache = await start_cache(origin.url, "--warm=repo.git", "--max-size=4MiB", env=HOOKS)
    assert "max_size" in (await warmed(cache))["error"]
    before = len(origin.log)
    await deliver(client, cache.url)

    async def drained() -> bool:
        return await cache.metric("warm_pending") == 0

    await until(drained, "the queue to empty")
    assert origin.log[before:] == []


@pytest.mark.parametrize("flags", [["--warm=a/../b"], ["--warm=hr/pay.git", "--deny=hr/*"]])
async def test_entry_that_can_never_be_warmed_stops_start_up(origin, start_cache, flags):
    cache = await start_cache(origin.url, *flags, wait=False)
    assert await cache.exit_code() == 2
    assert [line[:17] for line in cache.lines] == ["cacheproxy: warm:"]


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("warm", "https://git.example.com/app.git"),
        ("warm", "app.git:"),
        ("warm_interval", "5ms"),
        ("warm_user", "a:b"),
        ("webhook_secret", "nothing-to-warm"),
    ],
)
def test_bad_setting_is_named(name, value):
    with pytest.raises(UsageError, match=f"(?i){name}"):
        config.load({"origin": "https://git.example.com"}, {f"CACHEPROXY_{name.upper()}": value})
