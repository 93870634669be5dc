"""Usage by repository and purging, behind the admin token."""

import json
import re
from functools import partial

import pytest

from tests.support.clones import settle
from tests.support.faults import Gate
from tests.support.repos import KIB, noise_files

TOKEN = {"CACHEPROXY_ADMIN_TOKEN": "let-me-in"}


@pytest.fixture
def command(cacheproxy):
    return partial(cacheproxy, env=TOKEN)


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


async def test_usage_and_stats_say_why_nothing_was_cached(origin, repo, start_cache, git, command):
    await origin.add("other.git")
    cache = await start_cache(origin.url, "--max-clone-objects=5", env=TOKEN)
    for _ in range(2):
        await git.clone(f"{cache.url}/repo.git", "--bare", "--filter=tree:5")
    await git.clone(f"{cache.url}/other.git", "--bare")
    await cache.get("/other.git/info/refs?service=git-receive-pack")
    assert (await cache.get("/made-up.git/info/refs?service=git-receive-pack"))[0] == 404
    await settle(cache)

    rows = json.loads((await command("usage", "--cache", cache.url, "--json")).text)
    assert {row["url"].rpartition("/")[2]: row["not_cached"] for row in rows} == {
        "repo.git": {"origin_only": 2},
        "other.git": {"too_many_objects": 1, "push": 1},
    }
    usage = (await command("usage", cache.url)).text
    assert re.search(r"/repo.git\n +not cached: 2 origin_only$", usage, re.M)
    stats = (await command("stats", cache.url)).text
    assert re.findall(r"^  (\w+) +(\d) +(\d)$", stats, re.M) == [
        ("origin_only", "2", "2"),
        ("too_many_objects", "1", "1"),
        ("push", "2", "2"),
    ]
    for text in (usage, stats):
        assert "To do: Use --depth" in text and "To do: Raise max_clone_objects" in text
        assert "lfs_host" not in text
