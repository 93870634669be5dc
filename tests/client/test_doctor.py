"""doctor finds faults, and its fixes work."""

import re

import pytest
import trustme

from tests.client.steps import fetching_lines
from tests.support.origin import ALICE, signed_in
from tests.support.tls import serving


async def test_fixes_repair_the_obvious_set_up(git, cli, shell, cache, url, work):
    assert "no cache is attached" in (await cli("doctor", cwd=work, check=False)).text
    await git("remote", "add", "cache", url, cwd=work)
    await git("config", "remote.cache.promisor", "true", cwd=work)
    await git("config", "protocol.version", "0", cwd=work)

    sick = await cli("doctor", cwd=work, check=False)

    assert sick.code == 1
    assert re.findall(r"\d\. (\w+)", sick.text) == ["origin", "cache"]
    fixes = re.findall("fix: (.*)", sick.text)
    assert len(fixes) == 5
    await shell("sh", "-ec", "\n".join(fixes), cwd=work)
    well = await cli("doctor", cwd=work)
    states = re.findall(r"\d\. (\w+) .* reachable, [\d.]+ ms, access ok", well.text)
    assert states == ["cache", "origin"]
    await git("checkout", cwd=work)
    assert (await cache.objects())["miss"] == 12


async def test_each_remote_gets_its_own_diagnosis(
    git, cli, origin, cache, start_cache, repo, source, work
):
    denying = await start_cache(origin.url, "--deny", "repo")
    await cli("attach", "--cache", cache.url, "--cache", denying.url, cwd=work)
    await cache.stop()
    origin.grant(repo.name, ALICE)
    await git("remote", "set-url", "origin", signed_in(source, password="outdated"), cwd=work)

    result = await cli("doctor", cwd=work, check=False)

    assert result.code == 1
    dead, denied, refused = result.text.splitlines()[1:4]
    assert dead.endswith("unreachable")
    assert denied.endswith("access denied")
    assert refused.endswith("login refused or missing")
    assert "does not serve this repository" in result.text
    assert result.text.count("fix: ") == 3
    assert "outdated" not in result.text


async def test_host_wide_set_up_is_explained_everywhere(
    git, cli, origin, front, repo, source, store
):
    assert "no cache is attached globally" in (await cli("doctor", check=False)).text
    await cli("attach", "--cache", front.url, "--global", origin.url)
    work = await git.clone(source)
    await git("remote", "add", "fork", f"{origin.url}/fork.git", cwd=work)

    assert f"1. {front.url}  reachable" in (await cli("doctor")).text
    for report in (await cli("doctor", cwd=work), await cli("doctor", signed_in(source))):
        ways = re.findall(r"\d\. (\S+)  reachable, [\d.]+ ms, access ok", report.text)
        assert ways == [f"{front.url}/repo.git", source]
        assert "secret" not in report.text
    assert "only the remote named origin" in (await cli("doctor", cwd=work)).text
    other = await cli("doctor", "https://other.invalid/a.git", check=False)
    assert other.code == 1 and "go straight there" in other.text

    await front.stop()
    await git("fetch", cwd=work)
    assert "unreachable; left out for a while" in (await cli("doctor", cwd=work, check=False)).text
    assert (await cli("doctor", check=False)).code == 1


async def test_the_fix_for_an_unknown_ca_works_anywhere(
    git, cli, shell, origin, cache, start_front, source, tmp_path
):
    (authority := trustme.CA()).cert_pem.write_to_path(ca := tmp_path / "ca.pem")
    trustme.CA().cert_pem.write_to_path(other := tmp_path / "other.pem")
    front = await start_front(cache, serving(authority))
    attach = ("attach", "--cache", front.url, "--global", origin.url)
    refused = await cli(*attach, check=False)
    await cli(*attach, GIT_SSL_CAINFO=str(ca))

    [fix] = re.findall("trust its CA: (.*)", (await cli("doctor", source, check=False)).text)

    assert fix in refused.stderr
    await shell("sh", "-ec", fix.replace("/full/path/to/ca.pem", str(ca)))
    await cli("doctor", source)
    overridden = await cli("doctor", source, check=False, GIT_SSL_CAINFO=str(other))
    assert "fix: add its CA to the file that GIT_SSL_CAINFO names" in overridden.text


async def test_side_effects_of_the_host_wide_set_up_have_fixes(git, cli, shell, source, host_wide):
    work = await git.clone(source, "--origin", "up")
    limited = {"cwd": work, "GIT_ALLOW_PROTOCOL": "http"}

    report = await cli("doctor", check=False, **limited)

    rename, allow = re.findall("fix: ([^,\n]*)", report.text)
    await shell("sh", "-ec", f"{rename}; {allow}; git fetch --all", **limited)
    await cli("doctor", cwd=work)


@pytest.mark.parametrize("form", ["Without Python", "Rewritten URLs"])
async def test_fetched_config_is_understood_and_undone(
    git, cli, shell, origin, cache, source, form
):
    before = (git.home / ".gitconfig").read_text()
    await shell("sh", "-ec", fetching_lines(form, cache.url, origin.url))

    assert f"sends {origin.url}/ to:\n  1. {cache.url}  reachable" in (await cli("doctor")).text
    assert f"1. {cache.url}/repo.git  reachable" in (await cli("doctor", source)).text
    await cli("detach", "--global")
    assert [path.name for path in git.home.iterdir()] == [".gitconfig"]
    assert (git.home / ".gitconfig").read_text() == before


@pytest.mark.parametrize("way", ["clone", "repository", "host"])
async def test_helper_that_is_forbidden_or_missing_is_a_fault(
    git, cli, origin, front, source, work, way
):
    scope = {"clone": (), "repository": ("--global", source), "host": ("--global", origin.url)}[way]
    await cli("attach", "--cache", front.url, *scope, cwd=work)
    helper = "cacheproxy" if way == "host" else "cacheproxy-files"
    places = [work, git.home] if scope else [work]

    async def faults(place, **env) -> str:
        return (await cli("doctor", cwd=place, check=False, **env)).text

    for place in places:
        assert (await faults(place, GIT_ALLOW_PROTOCOL="http")).endswith(f"=http:{helper}")
        await cli("doctor", cwd=place, GIT_ALLOW_PROTOCOL=f"http:{helper}")
    await front.stop()
    await git("checkout", cwd=work)
    assert "left out for a while" in await faults(work)
    [program] = git.home.rglob("c*.sh")
    program.unlink()
    for place in places:
        assert f"{program.name}, which it cannot read" in await faults(place)


async def test_fetched_config_displaces_no_other_include(git, cli, shell, origin, cache, host_wide):
    before = (await git("config", "--global", "--list")).text.splitlines()

    for _ in range(2):
        await shell("sh", "-ec", fetching_lines("Without Python", cache.url, origin.url))

    after = (await git("config", "--global", "--list")).text.splitlines()
    assert set(before) < set(after) and len(after) == len(before) + 2
