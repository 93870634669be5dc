"""SIGHUP, and files that change under a running server."""

import asyncio
import json
import os
import signal
import ssl
from datetime import UTC, datetime, timedelta

import pytest
import trustme

from tests.support import lfs
from tests.support.cache import COMMAND, with_constants
from tests.support.faults import Gate, answer
from tests.support.git import run
from tests.support.origin import ALICE
from tests.support.repos import MIB, noise
from tests.support.tls import cross_signed, issue, serving, shown_by
from tests.support.waiting import until
from tests.warm.hooks import deliver, signed, warmed

WATCHFUL = with_constants({"server.reload.POLL": 0.05})


def outcomes(cache) -> list[dict]:
    return [json.loads(line) for line in cache.lines if '"event": "reload' in line]


async def next_outcome(cache, change) -> dict:
    before = len(outcomes(cache))
    change()
    return (await until(lambda: outcomes(cache)[before:], "the reload"))[0]


@pytest.fixture
def file(tmp_path):
    return tmp_path / "cacheproxy.toml"


@pytest.fixture
def start(start_cache, origin, file):
    """The server gets a `reload`, which replaces its file's settings."""

    def write(text="", **settings) -> None:
        settings = {"origin": origin.url} | settings
        lines = (f"{key} = {json.dumps(value, default=str)}\n" for key, value in settings.items())
        file.write_text("".join(lines) + text)

    async def start(trust=None, command=None, **settings):
        write(**settings)
        cache = await start_cache(
            "", "--config", file, trust=trust, command=command or with_constants({})
        )

        async def reload(text="", **settings) -> dict:
            write(text, **settings)
            return await next_outcome(cache, lambda: cache.process.send_signal(signal.SIGHUP))

        cache.reload = reload
        return cache

    return start


async def test_a_reply_and_an_idle_connection_outlive_a_reload(start, client, origin):
    repo, cache = await origin.add("repo.git", {"big": noise(2 * MIB)}), await start()
    gate = origin.intercept(Gate(after=MIB))
    download = await client.begin(f"{cache.url}/repo.git", repo.blobs)
    await download.read_pack(1)
    reader, writer = await asyncio.open_connection(*cache.url.removeprefix("http://").split(":"))

    outcome = await cache.reload(deny=["repo"], region="eu")

    assert (outcome["event"], outcome["level"]) == ("reloaded", "info")
    assert (outcome["changed"], outcome["needs_restart"]) == (["deny", "region"], [])
    gate.open()
    assert (await download.finish()).objects == set(repo.blobs)
    writer.write(b"GET /repo.git/info/refs?service=git-upload-pack HTTP/1.0\r\n\r\n")
    assert b" 403 " in await reader.readline()
    writer.close()
    assert json.loads((await cache.get("/-/stats"))[1])["region"] == "eu"


@pytest.mark.parametrize(
    ("text", "why"),
    [
        ("auth_ttl = ", "auth_ttl"),
        ('max_sise = "1GB"', "did you mean max_size"),
        ('warm = ["repo.git"]', "allow or deny rules out repo.git"),
        (f'upstream_ca = "{__file__}"', "upstream_ca"),
        ('admin_token_file = "/no/such"', "admin_token_file"),
    ],
)
async def test_a_bad_file_changes_nothing(start, client, repo, text, why):
    cache = await start()
    outcome = await cache.reload(text, deny=["repo"])
    assert (outcome["event"], outcome["level"]) == ("reload_failed", "error")
    assert why in outcome["error"]
    assert (await client.info_refs(f"{cache.url}/repo.git")).status == 200
    assert await cache.metric("reload_successful") == 0
    assert json.loads((await cache.get("/-/stats"))[1])["reload_failed"]
    assert (await cache.reload(deny=["repo"]))["changed"] == ["deny"]
    assert await cache.metric("reload_successful") == 1


async def test_a_file_that_cannot_be_read_twice_is_not(start, file):
    cache = await start()
    file.unlink()
    os.mkfifo(file)
    outcome = await next_outcome(cache, lambda: cache.process.send_signal(signal.SIGHUP))
    assert "no regular file" in outcome["error"]


async def test_what_needs_a_restart_is_named_each_time(start, tmp_path):
    cache = await start()
    issue(trustme.CA(), tmp_path)
    new = {"max_size": "1GiB", "tls_cert": tmp_path / "tls.crt", "tls_key": tmp_path / "tls.key"}
    for changed in (["auth_ttl"], []):
        outcome = await cache.reload(auth_ttl=5, **new)
        assert (outcome["level"], outcome["changed"]) == ("warning", changed)
        assert outcome["needs_restart"] == list(new)
    assert await cache.metric("store_max_bytes") == 50 * 2**30


async def test_access_is_remembered_until_a_shorter_ttl_ends_it(start, client, origin, repo):
    origin.grant("repo.git", ALICE)
    origin.lfs.add("repo.git", {"asset.bin": b"asset"})
    cache = await start()
    url = f"{cache.url}/repo.git"
    await client.fetch(url, repo.blobs, ALICE)
    await lfs.get(client, url, b"asset", ALICE)
    origin.revoke("repo.git", ALICE)
    await cache.reload(region="eu")
    await client.fetch(url, repo.blobs, ALICE)
    await lfs.get(client, url, b"asset", ALICE)
    await cache.reload(auth_ttl=0)
    assert (await lfs.batch(client, url, [b"asset"], ALICE))[0] == 401
    assert (await client.try_fetch(url, repo.blobs, ALICE)).status == 401


async def test_outage_grace_can_be_ended_in_an_outage(start, client, origin, repo):
    cache = await start(auth_ttl=0)
    url = f"{cache.url}/repo.git"
    await client.fetch(url, repo.blobs)
    origin.always(answer(503))
    await client.fetch(url, repo.blobs)
    await cache.reload(auth_ttl=0, outage_grace=0)
    assert "is down" in (await client.try_fetch(url, repo.blobs)).error


async def test_parents_and_origins_come_and_go(
    start, start_cache, start_origin, client, origin, repo
):
    other = await start_origin()
    await other.add()
    parent, cache = await start_cache(origin.url), await start()
    url = f"{cache.url}/repo.git"
    await client.fetch(url, repo.blobs[:1])

    await cache.reload(f'[[origins]]\norigin = "{other.url}"\nprefix = "b"', parent=parent.url)
    await client.fetch(url, repo.blobs[:3])
    await client.fetch(f"{cache.url}/b/repo.git", repo.blobs[:1])
    assert ((await parent.objects())["miss"], other.wanted) == (2, repo.blobs[:1])
    assert await cache.metric("upstream_up") == 3

    await cache.reload()
    await client.fetch(url, repo.blobs)
    assert (await parent.objects())["miss"] == 2
    assert origin.wanted == sorted(repo.blobs)
    assert (await client.info_refs(f"{cache.url}/b/repo.git")).status == 404
    assert await cache.metric("upstream_up") == 1


async def test_warming_follows_and_keeps_each_token_at_its_origin(
    start, start_origin, origin, repo
):
    other = await start_origin()
    await other.add("new.git")
    cache = await start()
    gate = origin.intercept(Gate())
    await cache.reload(warm="repo.git", warm_token="first")
    await gate.reached()
    await cache.reload(origin=other.url, warm="new.git", warm_token="second")
    gate.open()
    await warmed(cache, 2)
    assert sorted(
        (each["repository"], each["result"]) for each in cache.events("warmed")
    ) == sorted([(f"{origin.url}/repo.git", "ok"), (f"{other.url}/new.git", "ok")])
    [first], [second] = ({s.headers["Authorization"] for s in each.log} for each in (origin, other))
    assert first != second


async def test_secret_files_are_followed_without_a_signal(start, client, repo, file, tmp_path):
    secret = tmp_path / "secret"
    secret.write_text("old-words\n")
    files = {"admin_token_file": secret, "webhook_secret_file": secret}
    cache = await start(command=WATCHFUL, warm="repo.git", warm_interval=0, **files)
    file.write_text("half = edited")

    outcome = await next_outcome(cache, lambda: secret.write_text("new-words\n"))

    assert (outcome["event"], outcome["trigger"]) == ("reloaded", "files")
    for word, statuses in (("old-words", (401, 403)), ("new-words", (200, 202))):
        login, route = {"Authorization": f"Bearer {word}"}, f"{cache.url}/-/admin/repositories"
        hook = await deliver(client, cache.url, headers=signed("github", b"{}", word))
        assert ((await client.request("GET", route, headers=login)).status, hook) == statuses
    assert "-words" not in "".join(cache.lines)


@pytest.mark.parametrize("by_itself", [True, False])
async def test_a_renewed_certificate_is_shown_once_it_has_its_key(start, tmp_path, by_itself):
    authority, trust = trustme.CA(), ssl.create_default_context()
    authority.configure_trust(trust)
    first = issue(authority, tmp_path, key_type=trustme.KeyType.RSA)
    files = {"tls_cert": tmp_path / "tls.crt", "tls_key": tmp_path / "tls.key"}
    command = with_constants({"server.reload.POLL": 0.05 if by_itself else 1e6})
    cache = await start(trust, command, **files)
    (renewal := tmp_path / "renewal").mkdir()
    second = issue(authority, renewal)

    async def move(name: str) -> dict:
        def change():
            (renewal / name).replace(tmp_path / name)
            if not by_itself:
                cache.process.send_signal(signal.SIGHUP)

        return await next_outcome(cache, change)

    assert "the key is not that certificate's" in (await move("tls.crt"))["error"]
    assert await shown_by(cache.url) == first
    assert (await move("tls.key"))["event"] == "reloaded"
    assert await shown_by(cache.url) == second
    assert await cache.metric("reload_successful") == 1
    assert len(outcomes(cache)) == 2


async def test_a_ca_can_be_added_and_withdrawn(start, start_origin, client, tmp_path):
    authority, ca = trustme.CA(), tmp_path / "ca.pem"
    origin = await start_origin(tls=serving(authority))
    await origin.add()
    trustme.CA().cert_pem.write_to_path(ca)
    cache = await start(
        command=WATCHFUL, origin=origin.url, upstream_ca=ca, auth_ttl=0, outage_grace=0
    )
    for trusted, status in ((authority, 200), (trustme.CA(), 502)):
        await next_outcome(cache, lambda trusted=trusted: trusted.cert_pem.write_to_path(ca))
        assert (await client.info_refs(f"{cache.url}/repo.git")).status == status


async def test_a_refused_renewal_is_tried_until_the_fault_is_gone(start, tmp_path):
    (token := tmp_path / "token").write_text("word")
    issue(authority := trustme.CA(), tmp_path)
    files = {"tls_cert": tmp_path / "tls.crt", "tls_key": tmp_path / "tls.key"}
    cache = await start(command=WATCHFUL, warm_token_file=token, **files)
    token.write_text("")
    renewed = issue(authority, tmp_path)
    await until(lambda: outcomes(cache), "the refusal")
    await asyncio.sleep(0.3)
    assert (await next_outcome(cache, lambda: token.write_text("word")))["event"] == "reloaded"
    assert await shown_by(cache.url) == renewed
    assert len(outcomes(cache)) == 2


async def test_an_expired_certificate_starts_a_server_but_replaces_none(start, tmp_path):
    authority, yesterday = trustme.CA(), datetime.now(UTC) - timedelta(1)
    issue(authority, tmp_path, not_after=yesterday)
    files = {"tls_cert": tmp_path / "tls.crt", "tls_key": tmp_path / "tls.key"}
    cache = await start(command=with_constants({"server.reload.POLL": 1e6}), **files)
    await until(lambda: cache.events("certificate_invalid"), "the complaint")
    assert (await cache.reload(deny=["repo"], **files))["changed"] == ["deny"]
    good = issue(authority, tmp_path)
    assert (await cache.reload(**files))["event"] == "reloaded"
    issue(authority, tmp_path, not_after=yesterday)
    assert (await cache.reload(**files))["error"] == "tls_cert: the certificate has expired"
    assert await shown_by(cache.url) == good
    issue(authority, tmp_path, not_before=yesterday + timedelta(2))
    assert "is not yet valid" in (await cache.reload(**files))["error"]


async def test_an_expired_cross_certificate_does_not_count(start, tmp_path):
    issuer = (root := trustme.CA()).create_child_ca()
    issue(root, tmp_path)
    files = {"tls_cert": tmp_path / "tls.crt", "tls_key": tmp_path / "tls.key"}
    cache = await start(command=with_constants({"server.reload.POLL": 1e6}), **files)
    renewed, cross = issue(issuer, tmp_path), cross_signed(root, datetime.now(UTC) - timedelta(1))
    files["tls_cert"].write_text(renewed + issuer.cert_pem.bytes().decode() + cross)
    assert (await cache.reload(**files))["event"] == "reloaded"
    assert await shown_by(cache.url) == renewed


async def test_going_back_from_a_refused_renewal_ends_the_failure(start, tmp_path):
    authority, trust, live = trustme.CA(), ssl.create_default_context(), tmp_path / "live"
    authority.configure_trust(trust)
    for name, days in (("good", 1), ("bad", -1)):
        (tmp_path / name).mkdir()
        issue(authority, tmp_path / name, not_after=datetime.now(UTC) + timedelta(days))

    def point_at(name: str) -> None:
        (tmp_path / "next").symlink_to(name)
        (tmp_path / "next").replace(live)

    point_at("good")
    cache = await start(trust, WATCHFUL, tls_cert=live / "tls.crt", tls_key=live / "tls.key")
    for name, successful in (("bad", 0), ("good", 1)):
        await next_outcome(cache, lambda name=name: point_at(name))
        assert await cache.metric("reload_successful") == successful


async def test_a_reload_that_changes_nothing_sets_no_warm_off(start, origin, repo):
    cache = await start(warm="repo.git")
    await warmed(cache)
    origin.log.clear()
    assert (await cache.reload(warm="repo.git"))["changed"] == []
    await asyncio.sleep(0.5)
    assert not origin.log


@pytest.mark.parametrize("closed", [False, True])
async def test_a_hang_up_of_its_terminal_stops_it(start_cache, origin, closed):
    window, terminal = os.openpty()
    command = ("sh", "-c", f'exec "$@" <{os.ttyname(terminal)}', "sh", *COMMAND)
    cache = await start_cache(origin.url, command=command)
    os.close(terminal)
    with open(window, "rb") as still_open:
        if closed:
            still_open.close()
        cache.process.send_signal(signal.SIGHUP)
        await until(
            lambda: cache.events("stopped" if closed else "reloaded"), "the signal's effect"
        )


async def test_an_odd_server_name_leaves_the_log_whole(start, tmp_path):
    issue(trustme.CA(), tmp_path)
    cache = await start(tls_cert=tmp_path / "tls.crt", tls_key=tmp_path / "tls.key")
    client = ("s_client", "-servername", "cäche", "-connect", cache.url.removeprefix("https://"))
    await run("openssl", *client, cwd=tmp_path, check=False)
    await cache.stop()
    assert all(json.loads(line)["event"] for line in cache.lines)


async def test_a_removed_parent_hears_no_more_of_a_running_warm(start, start_cache, origin, repo):
    parent = await start_cache(origin.url)
    gate = origin.intercept(Gate(), lambda seen: b"ls-refs" in seen.body)
    cache = await start(warm="repo.git", parent=parent.url)
    await gate.reached()
    await cache.reload(warm="repo.git")
    gate.open()
    assert (await warmed(cache))["result"] == "ok"
    assert await parent.metric("requests_total") == 0


async def test_a_warm_that_was_too_large_is_tried_with_a_new_rule(start, origin):
    await origin.add("repo.git", {"small/file": b"text", "large/file": noise(3 * MIB)})
    cache = await start(warm="repo.git", max_size="4MiB")
    assert (await warmed(cache))["result"] == "failed"
    await cache.reload(warm="repo.git:main:small", max_size="4MiB")
    assert (await warmed(cache, 2))["result"] == "ok"


async def test_switches_and_the_log_level_take_effect(start, git, origin, repo):
    cache = await start()
    await cache.reload(cache_clones=False, log_level="debug")
    await git.clone(f"{cache.url}/repo.git")
    await cache.reaches("not_cached_total", 1, reason="disabled")
    await until(lambda: any(e["path"] == "/metrics" for e in cache.events("request")), "a scrape")


async def test_a_signal_during_start_up_is_kept(start_cache, origin):
    slow = (
        "import os, signal, cacheproxy.config.sources as s; real = s.Sources.settings; first = [1];"
        "s.Sources.settings = lambda self: (first and os.kill(os.getpid(), signal.SIGHUP), "
        "first.clear(), real(self))[2]\n"
    )
    python, flag, code, *rest = with_constants({})
    cache = await start_cache(origin.url, command=[python, flag, slow + code, *rest])
    await until(lambda: cache.events("reloaded"), "the reload")


async def test_an_origin_that_is_a_repository_is_reported(start_cache, origin, repo):
    (origin.root / "group").mkdir()
    group = await start_cache(f"{origin.url}/group")
    wrong = await start_cache(f"{origin.url}/repo")
    [event] = await until(lambda: wrong.events("origin_is_repository"), "the report")
    assert (event["level"], event["origin"]) == ("error", f"{origin.url}/repo")
    await group.stop()
    assert len(origin.log) == 2 and not group.events("origin_is_repository")
