"""Push webhooks, signed as each host signs them."""

import io
import json
from urllib.parse import urlencode

import pytest

from cacheproxy.store.base import Base
from tests.support.cache import with_constants
from tests.support.clones import land, pack_bytes, repacked, tip
from tests.support.faults import Gate
from tests.support.repos import KIB, MIB, noise
from tests.support.waiting import until
from tests.warm.hooks import HOOKS, assert_warm, deliver, signed, warmed


@pytest.fixture
async def cache(origin, repo, start_cache):
    flags = ("--warm=repo.git", "--warm=team/*", "--deny=team/secret", "--warm-interval=0")
    return await start_cache(origin.url, *flags, "--refs-ttl=1h", env=HOOKS)


async def test_first_clone_after_a_push_takes_nothing_upstream(git, client, origin, repo, cache):
    for number, host in enumerate(("github", "gitea", "gitlab", "bitbucket", "data center"), 1):
        change = {"new": host.encode()}
        await land(git, repo, change)
        assert await deliver(client, cache.url, host=host) == 202
        assert (await warmed(cache, number))["trigger"] == "webhook"
        await assert_warm(git, origin, f"{cache.url}/repo.git", repo.files | change)


@pytest.mark.parametrize("options", [["--depth=1"], ["--filter=blob:none"], [], ["--depth=2"]])
async def test_first_clone_after_a_push_is_a_repeat(
    git, client, origin, repo, start_cache, options
):
    """Any other kind than git's usual three, only once a client has asked for it."""
    await git("tag", "-m", "One", "v1", cwd=repo.path)
    await land(git, repo, {"new": b"side"}, "refs/heads/side")
    flags = ("--warm=repo.git:*", "--warm-history", "--warm-interval=0")
    cache = await start_cache(origin.url, *flags, env=HOOKS)
    url = f"{cache.url}/repo.git"
    if options == ["--depth=2"]:
        await git.clone(url, "--bare", *options)
    for number in (1, 2):
        await land(git, repo, {"new": b"%d" % number})
        await deliver(client, cache.url)
        assert (await warmed(cache, number))["result"] == "ok"
        assert list(cache.directory.glob("history/*/cacheproxy-base.json"))
        built = set(cache.directory.glob("tmp/*.reply"))
        work = await git.clone(url, "--bare", *options)
        assert await tip(git, work) == await tip(git, repo.path)
        assert set(cache.directory.glob("tmp/*.reply")) <= built


@pytest.mark.parametrize(("cloned_before", "rest"), [(False, 0), (True, 0), (True, 1e6)])
async def test_a_first_warm_rebuilds_once_and_with_its_blobs(
    git, client, origin, repo, start_cache, held_git, cloned_before, rest
):
    def rebuilt() -> list[str]:
        events = (event for event in cache.events("repacked") if event["kind"] == "rebuild")
        return [event["repository"].rpartition("/")[2] for event in events]

    command = with_constants({"repack.schedule.QUIET": 0.05, "repack.schedule.REST": rest})
    flags = ("--warm=repo.git", "--warm-history", "--warm-interval=0")
    cache = await start_cache(origin.url, *flags, command=command, env=held_git.env | HOOKS)
    if cloned_before:
        await git.clone(f"{cache.url}/repo.git", "--bare", "--filter=blob:none")
        await repacked(cache)
    (origin.root / "later.git").symlink_to(repo.path)
    held_git.hold("diff-tree")
    await deliver(client, cache.url)
    await until(lambda: held_git.held, "the middle of the warm")
    held_git.hold_no_more()
    await git.clone(f"{cache.url}/later.git", "--bare", "--filter=blob:none")
    await until(lambda: "later.git" in rebuilt(), "a repack that was due after the warm's")
    assert rebuilt().count("repo.git") == cloned_before
    held_git.release()
    assert (await warmed(cache))["result"] == "ok"
    await repacked(cache)
    assert rebuilt().count("repo.git") == cloned_before + 1
    bases = cache.directory.glob("history/*/cacheproxy-base.json")
    assert any(Base.decode(file.read_bytes()).blobs for file in bases)


async def test_with_twenty_branches_a_warm_moves_only_the_push(
    git, client, origin, repo, start_cache
):
    for number in range(20):
        await land(git, repo, {"own": noise(50 * KIB, number)}, f"refs/heads/b{number}")
    cache = await start_cache(origin.url, "--warm=repo.git:*", "--warm-interval=0", env=HOOKS)
    for count, number in enumerate((None, 0, 9, 19, None), 1):
        if number is not None:
            edit = {"own": noise(50 * KIB, number) + b"edit"}
            await land(git, repo, edit, f"refs/heads/b{number}", f"b{number}")
        origin.log.clear()
        await deliver(client, cache.url)
        assert (await warmed(cache, count))["result"] == "ok"
        assert count == 1 or pack_bytes(origin) < 3 * KIB
    assert not origin.fetches


async def test_bad_deliveries_reach_no_origin(client, origin, cache):
    url = cache.url
    assert await deliver(client, url, headers={"X-GitHub-Event": "push"}) == 403
    for host in ("github", "gitea", "gitlab", "gitlab system", "bitbucket", "data center"):
        assert await deliver(client, url, headers=signed(host, b"{}", "wröng")) == 403
    assert await deliver(client, url, body=b"[]", headers=signed("github", b"{}")) == 403
    ping = signed("github", b"{}") | {"X-GitHub-Event": "ping"}
    assert await deliver(client, url, headers=ping) == 200
    assert await deliver(client, url, "/unlisted.git") == 404
    assert await deliver(client, url, "/team/Secret.git") == 403
    assert await deliver(client, url, "/team/%2e%2e/x.git") == 400
    assert await deliver(client, url, "?prefix=nowhere") == 404
    for body in (b"", b"7", b"[" * 100_000, b'{"repository": {"full_name": "team/../x"}}'):
        assert await deliver(client, url, "", body) == 400
    assert await deliver(client, url, "", b'{"repository": {"full_name": "unlisted"}}') == 200
    huge = io.BytesIO(bytes(26 * MIB))
    assert await deliver(client, url, body=huge, headers=signed("github", b"")) == 413
    assert await cache.metric("warm_pending") == await cache.metric("warm_runs_total") == 0
    assert origin.log == []
    refused, *_ = await until(lambda: cache.events("request"), "the log")
    assert "does not match webhook_secret" in refused["error"]


async def test_webhooks_are_off_without_a_secret(client, origin, start_cache):
    cache = await start_cache(origin.url, "--warm=team/*")
    assert await deliver(client, cache.url, "/team/a", headers=signed("gitlab", b"", "")) == 404


async def test_organisation_hook_names_a_path_and_no_host(client, origin, start_origin, cache):
    elsewhere = await start_origin()
    for name in "abc":
        await origin.add(f"team/{name}.git", {"file": b"text"})

    def github(name: str) -> str:
        return json.dumps({"repository": {"full_name": name, "clone_url": elsewhere.url}})

    for number, (host, body) in enumerate(
        [
            ("github", github("team/a")),
            ("github", urlencode({"payload": github("team/b")})),
            ("gitlab", json.dumps({"project": {"path_with_namespace": "team/c"}})),
        ]
    ):
        assert await deliver(client, cache.url, "", body.encode(), host) == 202
        event = await warmed(cache, number + 1)
        assert event["repository"] == f"{origin.url}/team/{'abc'[number]}.git"
        assert event["objects"] == 3
    assert elsewhere.log == []


@pytest.mark.parametrize("path", ["", "/repo.git"])
async def test_gitea_signs_the_json_within_a_form(client, cache, path):
    text = json.dumps({"repository": {"full_name": "repo"}, "m": "100% é + & = " * 30_000}).encode()
    form = urlencode({"payload": text}).encode()
    kind = {"Content-Type": "application/x-www-form-urlencoded"}
    headers = signed("gitea", text) | kind
    assert await deliver(client, cache.url, path, form[:-3], headers=headers) == 403
    assert (
        await deliver(client, cache.url, path, form, headers=signed("github", text) | kind) == 403
    )
    assert await deliver(client, cache.url, path, form, headers=headers) == 202
    assert (await warmed(cache))["result"] == "ok"


@pytest.mark.parametrize("path", ["", "/repo.git"])
async def test_gitlab_system_hook_names_its_event_in_the_body(client, cache, path):
    async def event(name: str, /, **more) -> int:
        body = json.dumps({"event_name": name, **more}).encode()
        return await deliver(client, cache.url, path, body, "gitlab system")

    project = {"path_with_namespace": "repo"}
    assert await event("user_create", name="repo") == 200
    assert await event("project_create", **project) == 200
    assert await event(None, object_kind="merge_request", project=project) == 200
    assert await deliver(client, cache.url, path, b"[]", "gitlab system") == 400
    assert await cache.metric("webhooks_total", result="queued") == 0
    for name in ("push", "tag_push", "repository_update"):
        assert await event(name, project=project) == 202
    assert (await warmed(cache))["result"] == "ok"


@pytest.mark.parametrize(
    ("base", "host", "repository", "path"),
    [
        ("", "bitbucket", {"full_name": "t/app", "project": {"key": "P"}}, "t/app.git"),
        (
            "/t",
            "bitbucket",
            {"full_name": "t/app", "links": {"html": {"href": "BASE/app"}}},
            "app.git",
        ),
        ("/t", "bitbucket", {"full_name": "t/app", "html_url": "BASE/t/app"}, "t/app.git"),
        ("", "data center", {"slug": "app", "project": {"key": "T"}}, "scm/t/app.git"),
        ("/bb/scm", "data center", {"slug": "app", "project": {"key": "~ME"}}, "~me/app.git"),
        ("/scm/t", "data center", {"slug": "app", "project": {"key": "T"}}, "app.git"),
    ],
)
async def test_a_hook_for_many_names_the_path_below_the_origins_base(
    client, start_origin, start_cache, base, host, repository, path
):
    origin = await start_origin(base)
    await origin.add(path, {"file": b"text"})
    cache = await start_cache(origin.url, "--warm=*", "--warm-interval=0", env=HOOKS)
    body = json.dumps({"repository": repository}).replace("BASE", origin.url).encode()
    ping = {"X-Event-Key": "diagnostics:ping"}
    assert await deliver(client, cache.url, "", body, headers=ping) == 200
    assert await deliver(client, cache.url, "", body, headers=signed(host, body) | ping) == 200
    assert await deliver(client, cache.url, "", body, headers=signed(host, b"") | ping) == 403
    assert await cache.metric("webhooks_total", result="queued") == 0
    assert await deliver(client, cache.url, "", body, host) == 202
    event = await warmed(cache)
    assert (event["repository"], event["objects"]) == (f"{origin.url}/{path}", 3)


async def test_pushes_during_a_warm_cause_one_more(git, client, origin, repo, cache):
    gate = origin.intercept(Gate())
    await deliver(client, cache.url)
    await gate.reached()
    await land(git, repo, {"new": b"new"})
    for path in ("/repo.git", "/repo", "/Repo.git/"):
        assert await deliver(client, cache.url, path) == 202
    assert await cache.metric("warm_pending") == 2
    gate.open()
    await warmed(cache, 2)
    await assert_warm(git, origin, f"{cache.url}/repo.git", repo.files | {"new": b"new"})
    assert await cache.metric("warm_runs_total") == 2
