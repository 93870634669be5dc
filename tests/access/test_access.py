"""The origin decides who reads what, and the cache remembers only for a while."""

import asyncio
import time

from tests.support import wire
from tests.support.client import UPLOAD_PACK, V2
from tests.support.faults import Gate, answer
from tests.support.origin import ALICE, BOB, CHALLENGE, is_info_refs
from tests.support.repos import similar_files
from tests.support.waiting import sleep_until, until


async def test_stored_objects_are_refused_to_everyone_the_origin_refuses(client, origin, repo, url):
    origin.grant(repo.name, ALICE)
    await client.fetch(url, repo.blobs, ALICE)

    for stranger in ({}, BOB, wire.basic("alice", "wrong"), {"Authorization": "Bearer alice"}):
        # Straight to the POST, which is not how git begins.
        fetched = await client.try_fetch(url, repo.blobs, stranger)
        assert (fetched.status, fetched.pack) == (401, b"")
        response = await client.info_refs(url, stranger)
        assert (response.status, response.headers["WWW-Authenticate"]) == (401, CHALLENGE)
    await client.fetch(url, repo.blobs, ALICE)


async def test_second_user_is_checked_and_then_shares_the_objects(client, origin, repo, url):
    origin.grant(repo.name, ALICE)
    origin.grant(repo.name, BOB)
    await client.fetch(url, repo.blobs, ALICE)
    origin.log.clear()

    await client.fetch(url, repo.blobs, BOB)

    [check] = origin.log
    assert is_info_refs(check)
    assert check.headers["Authorization"] == BOB["Authorization"]


async def test_tokens_and_cookies_count_as_credentials(client, origin, repo, url):
    for header in ("Authorization", "Private-Token", "Cookie"):
        origin.grant(repo.name, {header: "token=good"})
        await client.fetch(url, repo.blobs, {header: "token=good"})

        for stranger in ({header: "token=bad"}, {}):
            assert (await client.try_fetch(url, repo.blobs, stranger)).status == 401, header


async def test_object_is_served_only_under_its_own_repository(client, origin, cache, repo, url):
    origin.grant(repo.name, ALICE)
    await client.fetch(url, repo.blobs, ALICE)

    # Lookalike names too: on some hosts each is a repository of its own.
    for name in ("public.git", "repo", "group/repo.git"):
        await origin.add(name, similar_files(version=name))
        for caller in ({}, ALICE):
            fetched = await client.try_fetch(f"{cache.url}/{name}", repo.blobs[:1], caller)
            assert "not our ref" in fetched.error, name


async def test_verdict_covers_one_repository(client, origin, cache, repo, url):
    other = await origin.add("other.git")
    origin.grant(repo.name, ALICE)
    origin.grant(other.name, BOB)
    await client.fetch(url, repo.blobs, ALICE)
    await client.fetch(f"{cache.url}/{other.name}", other.blobs, BOB)

    assert (await client.try_fetch(url, repo.blobs, BOB)).status == 401


async def test_spellings_share_objects_once_a_redirect_joins_them(client, origin, cache, repo, url):
    origin.redirects["repo"] = f"{origin.url}/repo.git"
    await client.fetch(url, repo.blobs[:6])

    await client.fetch(f"{cache.url}/repo", repo.blobs)
    await client.fetch(url, repo.blobs)

    assert origin.wanted == sorted(repo.blobs)


async def test_reused_name_loses_the_objects_it_once_led_to(client, origin, repo, start_cache):
    cache = await start_cache(origin.url, "--auth-ttl", 1)
    url = f"{cache.url}/old.git"
    origin.grant(repo.name, ALICE)
    origin.redirects["old.git"] = f"{origin.url}/{repo.name}"
    await client.fetch(url, repo.blobs, ALICE)

    del origin.redirects["old.git"]
    await origin.add("old.git", {"unrelated": b"public\n"})

    assert "not our ref" in (await client.try_fetch(url, repo.blobs)).error


async def test_revocation_takes_effect_within_the_ttl(client, origin, repo, start_cache):
    cache = await start_cache(origin.url, "--auth-ttl", 1)
    url = f"{cache.url}/{repo.name}"
    await client.fetch(url, repo.blobs)
    await client.fetch(url, repo.blobs, BOB)

    origin.grant(repo.name, ALICE)  # private from now on
    deadline = time.monotonic() + 1
    # Steady use must not keep a verdict alive.
    while time.monotonic() < deadline:
        await client.try_fetch(url, repo.blobs[:1], BOB)
        await sleep_until(min(deadline, time.monotonic() + 0.2))

    for caller in ({}, BOB):
        assert (await client.try_fetch(url, repo.blobs, caller)).status == 401
    await client.fetch(url, repo.blobs, ALICE)


async def test_verdict_in_use_is_renewed_without_holding_up_hits(client, origin, repo, start_cache):
    ttl = 6
    cache = await start_cache(origin.url, "--auth-ttl", ttl)
    url = f"{cache.url}/{repo.name}"
    await client.info_refs(url)
    checked = time.monotonic()
    await client.fetch(url, repo.blobs)

    await sleep_until(checked + ttl / 2 + 0.1)
    renewal = origin.intercept(Gate(), when=is_info_refs)
    await client.fetch(url, repo.blobs)
    await renewal.reached()
    renewal.open()

    # The first verdict is over and no other can be had, so this rests on the renewed one.
    origin.always(Gate(), when=is_info_refs)
    await sleep_until(checked + ttl + 0.1)
    await client.fetch(url, repo.blobs)


async def test_refused_password_works_as_soon_as_the_origin_takes_it(client, origin, repo, url):
    origin.grant(repo.name, ALICE)
    assert (await client.try_fetch(url, repo.blobs, BOB)).status == 401

    origin.grant(repo.name, BOB)

    await client.fetch(url, repo.blobs, BOB)


async def test_login_page_with_status_200_is_no_permission(client, origin, repo, url):
    await client.fetch(url, repo.blobs, ALICE)
    origin.always(answer(200, b"<html>Sign in</html>", {"Content-Type": "text/html"}))

    download = await client.begin(url, repo.blobs, BOB)

    assert b"PACK" not in await download.read_all()


async def test_cache_adds_no_credentials_of_its_own(git, client, origin, repo, start_cache):
    (git.home / ".netrc").write_text("default login alice password alice-secret\n")
    # By name, because cookie jars ignore bare addresses.
    cache = await start_cache(origin.url.replace("127.0.0.1", "localhost"))
    url = f"{cache.url}/{repo.name}"
    origin.grant(repo.name, ALICE)
    origin.reply_headers["Set-Cookie"] = "session=alice; Path=/"
    await client.fetch(url, repo.blobs, ALICE)
    origin.log.clear()

    assert (await client.try_fetch(url, repo.blobs)).status == 401
    [check] = origin.log
    assert "Cookie" not in check.headers
    assert "Authorization" not in check.headers


async def test_one_callers_cookie_is_not_replayed_to_the_next(client, origin, url):
    origin.reply_headers["Set-Cookie"] = "session=first"
    await client.info_refs(url)
    origin.reply_headers.clear()

    assert "Set-Cookie" not in (await client.info_refs(url)).headers


async def test_credentials_and_verdicts_stay_in_memory(client, origin, cache, repo, start_cache):
    origin.grant(repo.name, ALICE)
    await client.fetch(f"{cache.url}/{repo.name}", repo.blobs, ALICE)
    await until(lambda: cache.events("request"), "the log line")
    _, metrics = await cache.get("/metrics")
    await cache.stop()

    files = [path.read_bytes() for path in cache.directory.rglob("*") if path.is_file()]
    written = b"".join([*files, metrics.encode(), "".join(cache.lines).encode()])
    for secret in ("alice-secret", ALICE["Authorization"].split()[1]):
        assert secret.encode() not in written

    origin.revoke(repo.name, ALICE)
    again = await start_cache(origin.url, directory=cache.directory)
    assert (await client.try_fetch(f"{again.url}/{repo.name}", repo.blobs, ALICE)).status == 401


async def test_a_slow_body_does_not_stretch_a_verdict(origin, repo, start_cache, client):
    origin.grant(repo.name, ALICE)
    cache = await start_cache(origin.url, "--auth-ttl", "0.3")
    url = f"{cache.url}/{repo.name}"
    await client.fetch(url, repo.blobs, ALICE)
    request = wire.fetch_request(repo.blobs, "sha1", ())

    async def trickle():
        yield request[:5]
        await asyncio.sleep(0.2)
        origin.revoke(repo.name, ALICE)
        await asyncio.sleep(0.4)
        yield request[5:]

    headers = V2 | UPLOAD_PACK | ALICE
    response = await client.request(
        "POST", f"{url}/git-upload-pack", data=trickle(), headers=headers
    )
    assert response.status == 401
