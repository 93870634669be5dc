"""Origins, parents and one repository."""

import socket

import pytest
import trustme

from tests.check.reading import is_clean, only
from tests.support.faults import Gate, answer
from tests.support.origin import ALICE, is_fetch, signed_in
from tests.support.repos import MIB, noise
from tests.support.tls import serving

ADVERTISEMENT = {"Content-Type": "application/x-git-upload-pack-advertisement"}


@pytest.fixture
def nobody():
    with socket.socket() as held:
        held.bind(("127.0.0.1", 0))
        yield f"http://127.0.0.1:{held.getsockname()[1]}"


async def test_upstreams_that_are_down_are_each_named(check, origin, nobody):
    assert is_clean(await check(origin.url))
    what, _ = only(await check(origin.url, "--parent", nobody))
    assert what == f"the parent {nobody} is down: connection refused"
    env = {"CACHEPROXY_UPSTREAM_PROXY": signed_in(nobody)}
    result = await check(origin.url, env=env)
    assert "upstream_proxy" in only(result)[1] and "alice-secret" not in result.text
    origin.always(answer(503))
    assert "HTTP 503" in only(await check(origin.url))[0]
    assert is_clean(await check(origin.url, "--offline"))


async def test_a_silent_origin_does_not_hold_the_check(check, origin, monkeypatch):
    monkeypatch.setattr("cacheproxy.check.upstreams.PATIENCE", 0.2)
    gate = origin.always(Gate())
    assert "did not answer" in only(await check(origin.url))[0]
    gate.open()


async def test_a_private_ca(check, start_origin, tmp_path):
    (authority := trustme.CA()).cert_pem.write_to_path(tmp_path / "ca.pem")
    origin = await start_origin(tls=serving(authority))
    assert "upstream_ca" in only(await check(origin.url))[1]
    assert is_clean(await check(origin.url, "--upstream-ca", tmp_path / "ca.pem"))


async def test_an_origin_that_has_moved(check, origin):
    origin.redirects["probe.git"] = "https://git.example.com/probe.git"
    assert only(await check(origin.url))[1] == "set origin to https://git.example.com"


async def test_a_repository_as_origin_unless_others_lie_below_it(check, origin, repo):
    assert "is one repository's URL" in only(await check(f"{origin.url}/repo"))[0]
    await origin.add("repo/below.git")
    assert is_clean(await check(f"{origin.url}/repo", "below.git"))


async def test_only_a_real_advertisement_makes_the_origin_a_repository(check, origin, repo):
    origin.redirects |= {name: f"{origin.url}/{name}.git" for name in ("repo", "group")}  # GitLab
    assert "is one repository's URL" in only(await check(f"{origin.url}/repo"))[0]
    assert is_clean(await check(f"{origin.url}/group"))
    refusal = b"001e# service=git-upload-pack\n00000020ERR Git repository not found"  # JGit
    origin.always(answer(200, refusal, ADVERTISEMENT))
    assert is_clean(await check(f"{origin.url}/team"))
    assert "check the path" in only(await check(origin.url, "absent.git"))[1]


async def test_a_private_repository_as_origin(check, origin, repo):
    origin.grant("repo.git", ALICE)
    assert "is one repository's URL" in only(await check(f"{origin.url}/repo"))[0]
    # Other hosts ask everyone for a login, and only one shows the difference.
    origin.always(answer(401), lambda seen: "Authorization" not in seen.headers)
    assert is_clean(await check(f"{origin.url}/repo"))
    login = {"CACHEPROXY_WARM_USER": "alice", "CACHEPROXY_WARM_TOKEN": "alice-secret"}
    assert "is one repository's URL" in only(await check(f"{origin.url}/repo", env=login))[0]
    assert is_clean(await check(f"{origin.url}/group", env=login))


async def test_what_is_to_be_warmed_is_tried(check, origin, repo):
    origin.grant("repo.git", ALICE)
    login = {"CACHEPROXY_WARM_USER": "alice", "CACHEPROXY_WARM_TOKEN": "alice-secret"}
    assert "set warm_token_file" in only(await check(origin.url, "--warm=repo.git"))[1]
    assert is_clean(await check(origin.url, "--warm=repo.git:main", "--warm=x/*", env=login))
    assert "HTTP 404" in only(await check(origin.url, "--warm=typo.git", env=login))[0]
    wrong = await check(origin.url, "--warm=repo.git:mian", "--warm=repo.git:v*", env=login)
    assert only(wrong, "warning")[0].endswith("has no refs/heads/mian")


async def test_repositories_to_warm_that_were_not_tried_are_counted(check, origin, repo):
    for number in range(20):
        (origin.root / f"{number}.git").symlink_to(repo.path)
    flags = [f"--warm={number}.git" for number in range(21)]
    assert is_clean(await check(origin.url, *flags[:20]))
    assert "1 more of" in only(await check(origin.url, *flags), "warning")[0]
    origin.always(answer(429), lambda seen: "probe" not in seen.path)
    text = (await check(origin.url, *flags[:3])).text
    assert text.count("fix: try again later") == 1 and "not tried, from 1" in text


async def test_the_credential_helper_is_left_alone_until_a_401(check, origin, git, tmp_path):
    await git("config", "--global", "credential.helper", f"!touch {tmp_path}/asked; :")
    assert is_clean(await check(f"{origin.url}/group"))
    assert not (tmp_path / "asked").exists()
    origin.always(answer(401))
    assert is_clean(await check(f"{origin.url}/group"))
    assert (tmp_path / "asked").exists()


async def test_a_parent_s_prefix_is_no_repository(
    check, start_cache, start_origin, origin, tmp_path
):
    (private := await start_origin()).always(answer(401))
    (file := tmp_path / "hub.toml").write_text(f'[[origins]]\nurl = "{origin.url}"\nprefix = "oss"')
    hub = await start_cache(private.url, "--config", file)
    assert is_clean(await check(origin.url, "--parent", f"{hub.url}/oss"))


async def test_a_sibling_gets_no_login(check, start_origin, origin, repo):
    origin.grant("repo.git", ALICE)
    sibling, token = await start_origin(), {"CACHEPROXY_WARM_TOKEN": "alice-secret"}
    flags = ("--sibling", sibling.url, "--warm-user=alice")
    assert "with the warm token" in (await check(origin.url, "repo.git", *flags, env=token)).text
    assert {seen.headers.get("Authorization") for seen in sibling.log} == {None}


async def test_a_shallow_v0_origin_says_so_after_all_its_refs(check, origin, repo, git):
    cut, origin.v0_only = origin.root / "cut.git", True
    await git("clone", "--bare", "--depth=1", f"file://{repo.path}", cut)
    tip = (await git("rev-parse", "HEAD", cwd=cut)).text
    tags = "".join(f"{tip} refs/tags/{number}\n" for number in range(10_000, 30_000))
    (cut / "packed-refs").write_text(f"{tip} refs/heads/main\n{tags}")
    assert "is shallow" in only(await check(origin.url, "cut.git"), "warning")[0]


async def test_a_parent_must_cache_the_same_origin(check, start_cache, start_origin, origin, repo):
    parent = await start_cache(origin.url, "--prefix=a/b")
    right = f"{parent.url}/a/b"
    result = await check(origin.url, "--parent", right, "repo.git")
    assert is_clean(result) and f"the parent {right} serves it too" in result.text
    assert is_clean(await check(f"{origin.url}/team", "--sibling", f"{right}/team"))
    assert only(await check(origin.url, "--parent", parent.url))[1] == f"set parent to {right}"
    other = await start_origin()
    assert f"caches {origin.url}" in only(await check(other.url, "--parent", right), "warning")[0]
    assert "no cacheproxy" in only(await check(origin.url, "--sibling", other.url))[0]
    mirror = await check(origin.url, "--parent", other.url, "repo.git")
    assert "does not serve it" in only(mirror, "warning")[0]


@pytest.mark.parametrize(("version", "ids"), [(2, "sha1"), (2, "sha256"), (0, "sha1")])
async def test_a_repository_is_tried_without_being_downloaded(check, origin, version, ids):
    files = {"a/b/small": b"text", "z/large": noise(4 * MIB)}
    repo = await origin.add("team/app.git", files, object_format=ids)
    origin.v0_only = version == 0
    result = await check(origin.url, f"{origin.url}/team/app.git")
    assert is_clean(result), result.text
    for words in (f"v{version}, with {ids}", "clones and fetches are", "lazy fetches are"):
        assert words in result.text
    assert repo.blob("a/b/small") in origin.wanted
    assert sum(seen.sent for seen in origin.log) < 20_000


async def test_what_an_origin_lacks_is_named(check, start_origin, origin, repo, git):
    plain = await start_origin(config={"uploadpack.allowFilter": "false"})
    await plain.add()
    assert "uploadpack.allowFilter" in only(await check(plain.url, "repo.git"), "warning")[1]
    await git("clone", "--bare", "--depth=1", f"file://{repo.path}", origin.root / "cut.git")
    assert "is shallow" in only(await check(origin.url, "cut.git"), "warning")[0]
    await git("init", "--bare", origin.root / "empty.git")
    assert "no branches" in only(await check(origin.url, "empty.git"), "warning")[0]
    origin.always(answer(403), lambda seen: is_fetch(seen) and seen.wants[0] in repo.blobs)
    assert "refuses a lazy fetch" in only(await check(origin.url, "repo.git"), "warning")[0]


async def test_a_repository_that_clients_would_not_get(check, origin, repo):
    assert "HTTP 404" in only(await check(origin.url, "absent.git"))[0]
    origin.redirects["old.git"] = f"{origin.url}/repo.git"
    assert f"moved to {origin.url}/repo.git" in (await check(origin.url, "old.git")).text
    assert "allow or deny" in only(await check(origin.url, "old.git", "--deny=repo"))[0]
    for name in (
        "../x",
        "git@host:repo.git",
        signed_in(f"{origin.url}/repo.git"),
        "alice:alice-secret@git.example.com:8443/repo.git",
        "https://git.example.com/a",
    ):
        result = await check(origin.url, name)
        assert result.code == 2 and "secret" not in result.stderr
    origin.always(answer(200, b"<form>", {"Content-Type": "text/html"}))
    assert "login page" in only(await check(origin.url, "repo.git"))[0]
    origin.heal()
    origin.always(answer(401, b"", {"WWW-Authenticate": "NTLM"}))
    assert "NTLM" in only(await check(origin.url, "repo.git"))[0]


async def test_a_private_repository_takes_a_login_that_is_there(check, origin, repo, git):
    origin.grant("repo.git", ALICE)
    assert "credential helper" in only(await check(origin.url, "repo.git"))[1]
    (git.home / ".git-credentials").write_text(signed_in(origin.url) + "\n")
    await git("config", "--global", "credential.helper", "store")
    result = await check(origin.url, "repo.git")
    assert is_clean(result) and "alice-secret" not in result.text
    stale = await check(origin.url, "repo.git", env={"CACHEPROXY_WARM_TOKEN": "stale"})
    assert only(stale)[0] == "the origin answers HTTP 401 with the warm token"
