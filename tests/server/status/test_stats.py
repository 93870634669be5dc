"""/-/stats, and the command that prints it."""

import asyncio
import json
import re
import signal
import socket
from functools import partial

import pytest

from tests.support.cache import COMMAND
from tests.support.faults import answer
from tests.support.git import clean_environment, run
from tests.support.origin import ALICE, signed_in
from tests.support.waiting import PATIENCE


@pytest.fixture
def stats(cacheproxy):
    return partial(cacheproxy, "stats")


async def test_figures_follow_real_clones_and_name_no_repository(origin, cache, git, stats):
    await origin.add("merger-plans.git")
    origin.grant("merger-plans.git", ALICE)
    url = signed_in(f"{cache.url}/merger-plans.git")
    for _ in range(4):
        await git.clone(url, "--filter=blob:none")
    await cache.idle()
    figures = json.loads((await stats(cache.url, "--json")).text)
    saved = await cache.metric("served_bytes_total", source="cache")
    assert figures["total"]["saved_bytes"] == figures["recent"]["saved_bytes"] == saved > 0
    assert figures["total"]["object_hit_ratio"] == 0.75
    assert sum(point["hits"] for point in figures["timeline"]["points"]) == figures["total"]["hits"]

    origin.always(answer(503, b"merger-plans.git is away"))
    await git("ls-remote", url, check=False)
    text = (await stats(cache.url)).text
    assert re.search(r"^hit rate +75.0% +75.0%$", text, re.M)
    assert f"{origin.url}  down: it answers HTTP 503" in text
    for path in ("/", "/-/stats", "/metrics"):
        assert "merger" not in (await cache.get(path))[1]


async def test_idle_cache_claims_nothing_and_its_name_stays_text(origin, start_cache, stats):
    cache = await start_cache(origin.url, "--region", "Zürich\x1b[2J")
    text = (await stats(cache.url + "/", env={"PYTHONIOENCODING": "ascii"})).text
    assert "(Z?rich?[2J)" in text
    assert re.search(r"^hit rate +- +-$", text, re.M)
    assert "no answer yet" in text


async def test_watch_outlives_the_cache_and_ends_with_its_reader(cache, git):
    async def watch():
        pipe, env = asyncio.subprocess.PIPE, clean_environment(git.home)
        words = (*COMMAND, "stats", cache.url, "--json", "--watch")
        # A shell's background job, such as `make test &`, would hand on an ignored SIGINT.
        heed = partial(signal.signal, signal.SIGINT, signal.SIG_DFL)
        return await asyncio.create_subprocess_exec(
            *words, env=env, stdout=pipe, stderr=pipe, preexec_fn=heed
        )

    watcher = await watch()
    try:
        async with asyncio.timeout(PATIENCE):
            pipeline = ("bash", "-o", "pipefail", "-c", '"$@" | head -1', "-", *COMMAND)
            headed = await run(*pipeline, "stats", cache.url, "--watch", cwd=git.home)
            assert headed.stderr == ""
            first, second = [json.loads(await watcher.stdout.readline()) for _ in range(2)]
            assert first["uptime_seconds"] < second["uptime_seconds"]
            await cache.stop()
            assert cache.url.encode() in await watcher.stderr.readline()
            watcher.send_signal(signal.SIGINT)
            assert await watcher.wait() == 130
    finally:
        if watcher.returncode is None:
            watcher.kill()
        await watcher.communicate()


async def test_wrong_urls_fail_in_one_line(origin, stats):
    origin.always(answer(200, b'{"total": 1}'))
    for url, code, words in [
        (origin.url, 1, "is not a cache's base URL"),
        (signed_in(origin.url), 2, "leave the credentials out"),
    ]:
        result = await stats(url, "--json", "--watch", check=False)
        [line] = result.stderr.splitlines()
        assert (result.code, result.text) == (code, "")
        assert words in line
        assert "secret" not in line


async def test_set_up_url_leads_to_the_git_port(origin, start_cache, client):
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    flags = ("--listen", f"127.0.0.1:{port}", "--admin-listen", "127.0.0.1:0")
    cache = await start_cache(origin.url, *flags)
    admin = cache.events("listening")[0]["admin_url"]
    for asked, host, expected in [
        (cache.url, "cache.test:81", "http://cache.test:81"),
        (cache.url, "two;words", "http://localhost"),
        (admin, "[::1]:9090", f"http://[::1]:{port}"),
    ]:
        response = await client.request("GET", f"{asked}/-/stats", headers={"Host": host})
        assert (await response.json())["url"] == expected
