"""Health, metrics, the log and shutting down."""

import json
import signal

import aiohttp

from tests.support.faults import Gate, answer
from tests.support.origin import is_fetch
from tests.support.repos import KIB, MIB, noise, noise_files
from tests.support.waiting import until


async def test_health_does_not_depend_on_the_origin(origin, cache):
    for path in ("/healthz", "/readyz", "/metrics"):
        status, _ = await cache.get(path)
        assert status == 200
    assert origin.log == []


async def test_metrics_account_for_objects_and_bytes(git, client, origin, cache):
    repo = await origin.add("repo.git", noise_files(4, 100 * KIB))
    url = f"{cache.url}/{repo.name}"

    async def files(name: str, **labels: str) -> int:
        """Bytes in units of one file, which leaves room for framing."""
        return round(await cache.metric(name, **labels) / (100 * KIB))

    await client.fetch(url, repo.blobs[:2])
    await client.fetch(url, repo.blobs[:3])
    await git.clone(url)

    assert await cache.objects() == {"hit": 5, "miss": 6, "coalesced": 0}
    assert await files("served_bytes_total", source="cache") == 5
    assert await files("served_bytes_total", source="upstream") == 4
    assert await files("upstream_bytes_total") == 4
    await git.clone(url, "--filter=tree:5")
    await cache.idle()
    assert await files("served_bytes_total", source="passthrough") == 4
    assert await cache.metric("store_objects") == 4
    assert 300 * KIB < await cache.metric("store_bytes") < 2 * MIB
    assert await cache.metric("upstream_latency_seconds_count") == len(origin.log)
    assert await cache.metric("requests_total", code="200") >= 5
    assert await cache.metric("request_duration_seconds_count") >= 5
    assert await cache.metric("errors_total") == await cache.metric("upstream_errors_total") == 0


async def test_metrics_can_be_asked_for_by_name(cache):
    names = ["cacheproxy_store_objects", "process_open_fds"]
    _, text = await cache.get("/metrics?" + "&".join(f"name[]={name}" for name in names))
    assert sorted(line.split()[0] for line in text.splitlines() if line[0] != "#") == names
    assert await cache.get("/metrics?name[]=made_up") == (200, "")


async def test_failure_is_counted_and_logged(client, origin, cache, repo, url):
    origin.always(answer(500), when=is_fetch)

    await client.try_fetch(url, repo.blobs)

    [line] = await until(lambda: cache.events("request"), "the log line")
    assert line["error"]
    assert await cache.metric("upstream_errors_total") >= 1
    assert await cache.metric("errors_total") >= 1


async def test_metric_labels_do_not_grow_with_what_clients_ask_for(client, cache):
    await client.info_refs(f"{cache.url}/made-up.git")
    await client.request("GET", f"{cache.url}/made-up")
    await cache.reaches("requests_total", 2, code="404")

    _, metrics = await cache.get("/metrics")
    assert "made-up" not in metrics


async def test_each_request_logs_one_json_line(client, cache, repo, url):
    await client.info_refs(url)
    await client.fetch(url, repo.blobs[:3])
    fetched = await client.fetch(url, repo.blobs[:5])
    await client.request("GET", f"{cache.url}/nothing")
    await cache.stop()

    records = [json.loads(line) for line in cache.lines]
    assert records[0]["event"] == "listening"
    lines = cache.events("request")
    assert [(line["method"], line["path"], line["status"]) for line in lines] == [
        ("GET", "/repo.git/info/refs", 200),
        ("POST", "/repo.git/git-upload-pack", 200),
        ("POST", "/repo.git/git-upload-pack", 200),
        ("GET", "/nothing", 404),
    ]
    assert all(line["kind"] and line["ms"] >= 0 for line in lines)
    assert (lines[2]["hit"], lines[2]["miss"], lines[2]["coalesced"]) == (3, 2, 0)
    assert lines[2]["bytes"] >= len(fetched.pack)


async def is_draining(cache) -> bool:
    try:
        status, _ = await cache.get("/readyz")
    except aiohttp.ClientConnectionError:
        return True
    return status == 503


async def test_sigterm_lets_running_replies_finish(client, origin, cache):
    repo = await origin.add("repo.git", {"big": noise(2 * MIB)})
    gate = origin.intercept(Gate(after=MIB))
    download = await client.begin(f"{cache.url}/{repo.name}", repo.blobs)
    await download.read_pack(1)
    assert await cache.metric("requests_in_flight") == 1

    cache.process.send_signal(signal.SIGTERM)
    await until(lambda: is_draining(cache), "/readyz to fail")
    gate.open()

    assert (await download.finish()).objects == set(repo.blobs)
    assert await cache.exit_code() == 0


async def test_stuck_reply_cannot_outlast_the_drain_timeout(client, origin, start_cache):
    repo = await origin.add("repo.git", {"big": noise(2 * MIB)})
    cache = await start_cache(origin.url, "--drain-timeout", 1)
    origin.intercept(Gate(after=MIB))
    download = await client.begin(f"{cache.url}/{repo.name}", repo.blobs)

    assert await cache.stop() == 0
    assert (await download.finish()).error


async def test_wrong_setting_stops_start_up_with_one_line(origin, start_cache):
    cache = await start_cache(origin.url, env={"CACHEPROXY_MAX_SIZE": "plenty"}, wait=False)

    assert await cache.exit_code() != 0
    [complaint] = cache.lines
    assert "plenty" in complaint
