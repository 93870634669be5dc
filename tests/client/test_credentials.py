"""The cache gets the origin's credential, and nothing else does."""

import pytest

from tests.support.git import checked_out
from tests.support.origin import ALICE, BOB, signed_in


async def fill(git, work, url: str) -> str:
    asked = f"url={url}\n".encode()
    return (await git("credential", "fill", cwd=work, stdin=asked, check=False)).text


async def test_stored_login_is_handed_over_and_never_copied(git, cli, cache, repo, source, store):
    result = await cli("clone", "--cache", cache.url, source)

    work = git.home / "repo"
    assert checked_out(work) == repo.files
    assert (await cache.objects())["miss"] == 12
    assert f"{cache.url} gets your login for {source}" in result.stderr
    assert store.read_text().count("alice-secret") == 1
    assert "alice" not in (work / ".git/config").read_text()
    assert "alice-secret" in await fill(git, work, f"{cache.url}/repo.git")
    assert "alice-secret" not in await fill(git, work, f"{cache.url}/other-origin/repo.git")


@pytest.mark.parametrize("place", ["url", "insteadOf", "extraHeader"])
async def test_login_outside_a_helper_is_handed_over(git, cli, origin, cache, repo, source, place):
    origin.grant(repo.name, ALICE)
    if place == "insteadOf":
        await git("config", "--global", f"url.{signed_in(origin.url)}/.insteadOf", f"{origin.url}/")
    elif place == "extraHeader":
        header = f"AUTHORIZATION: {ALICE['Authorization']}"
        await git("config", "--global", f"http.{origin.url}/.extraHeader", header)

    url = signed_in(source) if place == "url" else source
    result = await cli("clone", "--cache", cache.url, url)

    assert (await cache.objects())["miss"] == 12
    assert "alice-secret" not in result.stderr
    config = (git.home / "repo/.git/config").read_text()
    assert config.count("alice-secret") == (place == "url")


async def test_login_for_a_new_origin_does_not_reach_the_old_ones_cache(git, cli, cache, url, work):
    await cli("attach", "--cache", cache.url, cwd=work)
    await git("remote", "set-url", "origin", signed_in("https://moved.invalid/repo.git"), cwd=work)

    assert "alice-secret" not in await fill(git, work, url)


async def test_refusal_by_a_cache_does_not_erase_the_login(
    git, cli, origin, cache, repo, url, work, store
):
    await cli("attach", "--cache", cache.url, cwd=work)
    origin.grant(repo.name, BOB)
    origin.revoke(repo.name, ALICE)

    # A helper from the command line comes last, so the clone's config cannot turn it off.
    result = await git("-c", "credential.helper=store", "ls-remote", url, cwd=work, check=False)

    assert "Authentication failed" in result.stderr
    assert "alice-secret" in store.read_text()


async def test_missing_login_causes_no_prompt(git, cli, shell, cache, url, work, store):
    await cli("attach", "--cache", cache.url, cwd=work)
    store.unlink()
    askpass = git.home / "askpass"
    askpass.write_text('#!/bin/sh\ntouch "$HOME/asked"\n')
    askpass.chmod(0o755)

    result = await shell("git", "ls-remote", url, cwd=work, check=False, GIT_ASKPASS=str(askpass))

    assert "told us to quit" in result.stderr
    assert not (git.home / "asked").exists()


async def test_plain_http_off_loopback_gets_a_login_only_when_told(
    git, cli, origin, cache, repo, work, store
):
    public, host = await origin.add("public.git"), f"cache.invalid:{cache.url.rpartition(':')[2]}"
    far = f"http://{host}"
    # The name is never looked up: git is told that it stands for loopback.
    await git("config", "--global", "http.curloptResolve", f"{host}:127.0.0.1")

    result = await cli("attach", "--cache", far, cwd=work)
    assert "gets no credential" in result.stderr
    assert "alice-secret" not in await fill(git, work, f"{far}/repo.git")
    assert "--allow-http-credentials" in (await cli("doctor", cwd=work, check=False)).text

    await cli("clone", "--cache", far, f"{origin.url}/{public.name}")
    assert (await cache.objects())["miss"] == 12

    await cli("attach", "--cache", far, "--allow-http-credentials", cwd=work)
    await git("checkout", cwd=work)
    assert (await cache.objects())["miss"] == 24
