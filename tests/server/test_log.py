"""Levels, and the form for people."""

import json
import re

from tests.support.faults import answer
from tests.support.waiting import until

POLLED = ("/healthz", "/readyz", "/metrics", "/-/stats")
ADVERTISEMENT = {"Content-Type": "application/x-git-upload-pack-advertisement"}


async def traffic(client, origin, base: str) -> None:
    for path in POLLED:
        await client.request("GET", base + path)
    await client.info_refs(f"{base}/repo.git")
    origin.always(answer(503))
    await client.info_refs(f"{base}/other.git")


async def test_probes_are_quiet_unless_asked_for(client, origin, repo, start_cache):
    found = {}
    for level in ("", "debug"):
        origin.heal()
        cache = await start_cache(origin.url, env={"CACHEPROXY_LOG_LEVEL": level})
        await traffic(client, origin, cache.url)
        await cache.stop()
        records = map(json.loads, cache.lines)
        found[level] = [(each["level"], each.get("path", each["event"])) for each in records]
    assert found[""] == [
        ("info", "listening"),
        ("info", "/repo.git/info/refs"),
        ("error", "upstream_down"),
        ("warning", "/other.git/info/refs"),
        ("info", "draining"),
        ("info", "stopped"),
    ]
    assert found["debug"] == [found[""][0], *(("debug", p) for p in POLLED), *found[""][1:]]


async def test_text_has_one_line_for_each_event(client, origin, repo, start_cache):
    cache = await start_cache(origin.url, "--log-format=text", wait=False)
    await until(lambda: cache.lines, "start-up")
    url = re.fullmatch(r"\S+ \S+ INFO +listening url=(\S+) origins=\S+ \S+\n", cache.lines[0])[1]
    origin.intercept(answer(200, b'0015ERR a\n\x1b[2Jb="c" d', ADVERTISEMENT), lambda _: True)
    await client.info_refs(f"{url}/odd.git")
    await traffic(client, origin, url)
    await cache.stop()
    _, odd, plain, *_ = cache.lines
    assert re.search(
        r" INFO +request 200 GET /repo.git/info/refs client=\S+ kind=info_refs ", plain
    )
    assert " WARNING request 200 GET /odd.git/" in odd
    assert json.loads(odd.partition(" error=")[2]) == 'a\n\x1b[2Jb="c" d'
    assert len(cache.lines) == 7 and "\x1b" not in "".join(cache.lines)
