"""Repositories whose names hold characters that mean something in a URL."""

from urllib.parse import quote

import pytest

from cacheproxy.protocol.paths import normalise, readings
from tests.support.cache import COMMAND
from tests.support.clones import ADMIN, settle
from tests.support.git import checked_out, clean_environment, run
from tests.support.waiting import until

NAMES = ["c#/app.git", "100%.git", "why?.git", "my%20app.git", "a;b&c=[d] é.git"]


@pytest.mark.parametrize("name", NAMES)
async def test_clone_push_redirect_and_purge(origin, start_cache, git, name):
    repo, path = await origin.add(name), quote(name)
    origin.redirects["old#.git"] = f"{origin.url}/{path}"
    parent = await start_cache(origin.url)
    cache = await start_cache(origin.url, "--parent", parent.url, env=ADMIN)
    direct = await git("ls-remote", f"{origin.url}/{path}")

    for spelling, version in [(path, 2), ("old%23.git", 2), ("old%23.git", 0)]:
        await git("config", "--global", "protocol.version", version)
        assert (await git("ls-remote", f"{cache.url}/{spelling}")).text == direct.text
        work = await git.clone(f"{cache.url}/{spelling}", "--filter=blob:none")
        assert checked_out(work) == repo.files
    assert await cache.objects() == {"hit": 90, "miss": 45, "coalesced": 0}
    assert not cache.events("passed_over")
    commit = await git.commit(work, {"new": b"new"})
    await git("push", cwd=work)
    assert (await git("rev-parse", "main", cwd=repo.path)).text == commit

    await settle(cache)
    purge = (*COMMAND, "purge", "--cache", cache.url, path)
    result = await run(*purge, cwd=git.home, env=clean_environment(git.home) | ADMIN)
    assert "purged" in result.text and not cache.packs()


@pytest.mark.parametrize("name", NAMES)
async def test_the_client_finds_it_on_the_cache(origin, cache, git, name):
    repo = await origin.add(name)
    clone = (*COMMAND, "clone", "--cache", cache.url, f"{origin.url}/{quote(name)}", "work")
    await run(*clone, cwd=git.home, env=clean_environment(git.home))
    assert checked_out(git.home / "work") == repo.files
    assert (await cache.objects())["miss"] == 12


async def test_allow_and_deny_take_the_plain_name(origin, start_cache, client):
    for name in ("c#/app.git", "c#/100%.git", "c%23/app.git"):
        await origin.add(name, {"file": b"text"})
    cache = await start_cache(origin.url, "--allow", "c#/*", "--deny", "*/100%")
    for path, status in [("c%23/app.git", 200), ("c%23/100%25.git", 403), ("c%2523/app.git", 403)]:
        assert (await client.info_refs(f"{cache.url}/{path}")).status == status, path


async def test_deny_holds_however_the_origin_reads_the_path(origin, start_cache, client):
    cache = await start_cache(origin.url, "--deny", "hr/pay")
    for path in ("%2568r/pay", "hr/pay.git%3F", "hr/pay.git/info/refs%3Fservice=x%23"):
        assert (await client.info_refs(f"{cache.url}/{path}")).status == 403, path
    assert not origin.log


async def test_warm_takes_the_plain_name(origin, start_cache):
    await origin.add("c#/my%20app.git")
    cache = await start_cache(origin.url, "--warm", "c#/my%20app.git")
    await until(lambda: cache.events("warmed"), "the warm")
    assert cache.packs()


@pytest.mark.parametrize(
    "path", ["%2568r/pay", "hr/pay%3Fx", "hr/pay%2523", "hr/pay/info/refs%3Fservice=x%23"]
)
def test_readings_hold_what_a_server_that_decodes_again_would_serve(path):
    assert "hr/pay" in readings(normalise(path))
