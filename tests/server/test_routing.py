"""Paths map into the origin's base, and nothing maps anywhere else."""

import asyncio

from yarl import URL

from tests.support.git import checked_out
from tests.support.origin import ALICE
from tests.support.waiting import until

REFS = "info/refs?service=git-upload-pack"
BAD_PATHS = [
    f"/../repo.git/{REFS}",
    f"/group/../../repo.git/{REFS}",
    f"/%2e%2e/repo.git/{REFS}",
    f"/.%2E/repo.git/{REFS}",
    f"/..%2frepo.git/{REFS}",
    f"/..%5crepo.git/{REFS}",
    f"/%252e%252e/repo.git/{REFS}",
    f"/%25252e%25252e/repo.git/{REFS}",
    f"/%25%32%65%25%32%65/repo.git/{REFS}",
    f"/%25u002e%25u002e/repo.git/{REFS}",
    f"/a%252fb.git/{REFS}",
    f"/a%255Cb.git/{REFS}",
    f"/repo%250a.git/{REFS}",
    f"/a%{'25' * 10}2fb.git/{REFS}",
    f"/..%3F/repo.git/{REFS}",
    f"/..%2523/repo.git/{REFS}",
    f"/..%253B/repo.git/{REFS}",
    f"/api?x=/{REFS}",
    f"/{'a' * 1025}/{REFS}",
    "/repo.git/info/lfs/%252e%252e/config",
    f"/..;/repo.git/{REFS}",
    f"/repo%00.git/{REFS}",
    f"/repo%0d%0a.git/{REFS}",
    f"/{REFS}",
    "/../repo.git/git-upload-pack",
    "/repo.git/info/lfs/../../../../admin",
    "/repo.git/info/lfs/%2e%2e/%2e%2e/config",
    "/repo.git/config",
    "/api/v4/users",
]


async def test_base_path_depth_and_missing_suffix_all_map(git, start_origin, start_cache):
    origin = await start_origin(base="/scm/git")
    repo = await origin.add("a/b/c/d/repo.git")
    cache = await start_cache(origin.url + "/")

    for name in ("a/b/c/d/repo.git", "a/b/c/d/repo", "a/b/c/d/repo.git/"):
        work = await git.clone(f"{cache.url}/{name}", "--filter=blob:none")
        assert checked_out(work) == repo.files


async def test_bad_paths_never_reach_the_origin(client, start_origin, start_cache):
    origin = await start_origin(base="/scm")
    cache = await start_cache(origin.url)
    await until(lambda: origin.log, "the start-up's question whether the base is a repository")
    assert origin.log.pop().path == f"/scm/{REFS}"

    for path in BAD_PATHS:
        for method in ("GET", "POST"):
            response = await client.request(method, cache.url + path)
            assert response.status in (400, 404), (method, path)
            assert origin.log == [], (method, path)


async def test_it_is_no_open_proxy(start_origin, cache):
    bystander = await start_origin()
    await bystander.add("repo.git")
    host = f"127.0.0.1:{bystander.port}"

    for target in [
        f"CONNECT {host}",
        f"GET http://{host}/repo.git/{REFS}",
        f"GET //{host}/repo.git/{REFS}",
        f"GET /http://{host}/repo.git/{REFS}",
        f"GET /@{host}/repo.git/{REFS}",
        f"GET /repo.git/{REFS}",
    ]:
        reader, writer = await asyncio.open_connection("127.0.0.1", URL(cache.url).port)
        writer.write(f"{target} HTTP/1.1\r\nHost: {host}\r\n\r\n".encode())
        status = (await reader.readline()).split()[1]
        writer.close()
        assert status in (b"400", b"404", b"405"), target
    assert bystander.log == []


async def test_clone_of_a_renamed_repository_stays_on_the_cache(git, origin, cache, repo):
    origin.redirects["old.git"] = f"{origin.url}/{repo.name}"
    for version in (2, 2, 0):
        await git("config", "--global", "protocol.version", version)
        work = await git.clone(f"{cache.url}/old.git", "--filter=blob:none")
        assert checked_out(work) == repo.files

    assert await cache.objects() == {"hit": 90, "miss": 45, "coalesced": 0}


async def test_relayed_redirect_inside_the_base_points_at_the_cache(
    client, start_origin, start_cache
):
    origin = await start_origin(base="/scm")
    origin.redirects["old.git"] = f"{origin.url}/new.git"
    cache = await start_cache(origin.url)
    route = "info/refs?service=git-receive-pack"

    response = await client.request("GET", f"{cache.url}/old.git/{route}")

    assert response.status == 301
    target = response.url.join(URL(response.headers["Location"]))
    assert str(target) == f"{cache.url}/new.git/{route}"


async def test_redirect_out_of_the_base_is_left_to_the_client(client, start_origin, start_cache):
    origin, elsewhere = await start_origin(base="/scm"), await start_origin()
    cache = await start_cache(origin.url)
    origin.redirects["other-host.git"] = f"{elsewhere.url}/repo.git"
    origin.redirects["other-base.git"] = f"{origin.url}-private/repo.git"

    for name, target in origin.redirects.items():
        response = await client.info_refs(f"{cache.url}/{name}", ALICE)
        assert (response.status, response.headers["Location"]) == (301, f"{target}/{REFS}")

    assert elsewhere.log == []
    assert all(seen.path.startswith("/scm/") for seen in origin.log)
