"""Usage by repository and purging, behind the admin token."""

import json

import pytest

from tests.support.cache import COMMAND
from tests.support.faults import Gate
from tests.support.git import clean_environment, run
from tests.support.repos import KIB, noise_files

TOKEN = {"CACHEPROXY_ADMIN_TOKEN": "let-me-in"}


@pytest.fixture
def command(git):
    async def command(*args, env=TOKEN, check=True):
        env = clean_environment(git.home) | env
        return await run(*COMMAND, *args, cwd=git.home, env=env, check=check)

    return command


async def test_administration_is_off_without_a_token(cache, command):
    refused = await command("purge", "--cache", cache.url, "repo.git", check=False)
    assert refused.code == 1 and "administration is off" in refused.stderr


async def test_usage_and_purge(origin, repo, start_cache, client, command):
    other, _ = await origin.add("other.git"), await origin.add("repo", repo.files)
    cache = await start_cache(origin.url, env=TOKEN)
    for name in ("repo.git", "repo.git", "repo", "other.git"):
        await client.fetch(f"{cache.url}/{name}", repo.blobs)
    await cache.idle()
    rows = json.loads((await command("usage", "--cache", cache.url, "--json")).text)
    row = next(row for row in rows if row["url"] == f"{origin.url}/repo.git")
    assert (len(rows), row["objects"], row["hit_rate"]) == (3, len(repo.blobs), 0.5)
    assert "50.0%" in (await command("usage", "--cache", cache.url)).text

    wrong = {"CACHEPROXY_ADMIN_TOKEN": "guess"}
    refused = await command("purge", "--cache", cache.url, "repo", env=wrong, check=False)
    assert "wrong admin token" in refused.stderr and len(cache.packs()) == 3
    assert "purged" in (await command("purge", "--cache", cache.url, f"{origin.url}/repo.git")).text
    assert len(cache.packs()) == 1
    origin.log.clear()
    await client.fetch(f"{cache.url}/other.git", other.blobs)
    await client.fetch(f"{cache.url}/repo.git", repo.blobs)
    assert [seen.path for seen in origin.fetches] == ["/repo.git/git-upload-pack"]
    assert "let-me-in" not in "".join(cache.lines)


async def test_a_fill_under_way_does_not_land_after_a_purge(origin, start_cache, client, command):
    repo = await origin.add("repo.git", noise_files(4, 100 * KIB))
    cache = await start_cache(origin.url, env=TOKEN)
    gate = origin.intercept(Gate(after=200 * KIB))
    download = await client.begin(f"{cache.url}/repo.git", repo.blobs)
    await command("purge", "--cache", cache.url, f"{cache.url}/repo.git")
    gate.open()
    assert (await download.finish()).error
    assert not cache.packs()


async def test_a_port_of_their_own(origin, repo, start_cache, client, command, tmp_path):
    file = tmp_path / "token"
    file.write_bytes("let-me-in\r\n".encode("utf-16"))
    cache = await start_cache(origin.url, "--admin-listen", "0", "--admin-token-file", file)
    admin = cache.events("listening")[0]["admin_url"]
    assert (await cache.get("/metrics"))[0] == 404
    assert (await command("usage", "--cache", cache.url, check=False)).code == 1
    assert (await client.request("GET", f"{admin}/metrics")).status == 200
    assert (await client.info_refs(f"{admin}/repo.git")).status == 404
    assert (
        "repository"
        in (await command("usage", "--cache", admin, "--token-file", file, env={})).text
    )
