"""The rules under promtool, and the dashboard against a Prometheus that scrapes real caches."""

import asyncio
import json
import math
import re
import shutil
import socket
from pathlib import Path

import aiohttp
import pytest

from cacheproxy.errors import Uncached
from cacheproxy.uncached import ADVICE
from tests.support import lfs
from tests.support.clones import settle
from tests.support.faults import answer
from tests.support.git import run
from tests.support.repos import KIB, noise_files
from tests.support.waiting import until
from tests.warm.hooks import HOOKS, deliver, warmed

CHECKOUT = Path(__file__).parents[3]
RULES = CHECKOUT / "helm/cacheproxy/files/rules.yaml"
RULE_TESTS = CHECKOUT / "tests/e2e/deploy/rules_test.yaml"
PANELS = json.loads(RULES.with_name("dashboard.json").read_text())["panels"]
QUERIES = [(p["title"], target["expr"]) for p in PANELS for target in p.get("targets", ())]


def tool(name: str) -> str:
    return shutil.which(name) or pytest.skip(f"{name} is not installed")


def rules(kind: str) -> list[str]:
    return re.findall(rf"- {kind}: (\S+)", RULES.read_text())


def as_grafana_would(query: str, region: str) -> str:
    return re.sub(r"\$__(rate_interval|range)", "5m", query).replace("$region", region)


@pytest.fixture
async def start_prometheus(tmp_path):
    program, processes = tool("prometheus"), []

    async def start(*targets: tuple[str, dict[str, str]]):
        """Returns a function from a query to its finite values."""
        static = [
            {"targets": [url.removeprefix("http://")], "labels": labels} for url, labels in targets
        ]
        config = {
            "global": {"scrape_interval": "250ms", "evaluation_interval": "500ms"},
            "rule_files": [str(RULES)],
            "scrape_configs": [{"job_name": "caches", "static_configs": static}],
        }
        (tmp_path / "prometheus.yml").write_text(json.dumps(config))
        with socket.create_server(("127.0.0.1", 0)) as free:
            address = f"127.0.0.1:{free.getsockname()[1]}"
        flags = ["--config.file=prometheus.yml", "--storage.tsdb.path=tsdb", "--log.level=warn"]
        flags.append(f"--web.listen-address={address}")
        processes.append(await asyncio.create_subprocess_exec(program, *flags, cwd=tmp_path))

        async def query(text: str) -> list[float]:
            url = f"http://{address}/api/v1/query"
            try:
                async with aiohttp.request("GET", url, params={"query": text}) as response:
                    if response.status == 503:  # still starting
                        return []
                    assert response.status == 200, (text, await response.text())
                    results = (await response.json())["data"]["result"]
            except aiohttp.ClientConnectorError:
                assert processes[-1].returncode is None, "Prometheus exited"
                return []
            return list(filter(math.isfinite, (float(each["value"][1]) for each in results)))

        return query

    yield start
    for process in processes:
        if process.returncode is None:
            process.kill()
        await process.wait()


async def test_rules_pass_their_unit_tests():
    await run(tool("promtool"), "check", "rules", "--lint-fatal", RULES, cwd=CHECKOUT)
    result = await run(tool("promtool"), "test", "rules", RULE_TESTS, cwd=CHECKOUT, check=False)
    assert result.code == 0, result.text + result.stderr


def test_every_rule_is_tested_and_documented():
    names = rules("record") + rules("alert")
    for file in (RULE_TESTS, CHECKOUT / "docs/monitoring.md"):
        assert not [name for name in names if name not in file.read_text()], file
    assert RULES.read_text().count(" action: ") == len(rules("alert")) > 0


def test_every_panel_follows_the_data_source_and_region_variables():
    for panel in (each for each in PANELS if each["type"] not in ("row", "text")):
        for part in (panel, *panel["targets"]):
            assert part["datasource"]["uid"] == "${datasource}", panel["title"]
    for title, query in QUERIES:
        assert query.count("cacheproxy_") == query.count('region=~"$region"') > 0, title


def test_dashboard_gives_the_advice_for_each_reason():
    [text] = (each["options"]["content"] for each in PANELS if each["type"] == "text")
    rows = [f"| `{reason}` | {ADVICE[reason][0]} | {ADVICE[reason][1]} |" for reason in Uncached]
    assert sorted(text.splitlines()[2:]) == sorted(rows)


async def test_every_query_returns_data_under_real_traffic(
    start_prometheus, start_cache, origin, git, client
):
    hub = await start_cache(origin.url)
    flags = ("--parent", hub.url, "--max-size", "8MiB", "--auth-ttl", 0.1)
    warming = ("--warm=walked.git", "--warm-interval=0")
    cache = await start_cache(origin.url, *flags, *warming, env=HOOKS)
    query = await start_prometheus((cache.url, {"region": "eu"}), (hub.url, {}))
    for name in "abcd":
        await origin.add(f"{name}.git", noise_files(5, 500 * KIB, name))
    await origin.add("walked.git", *({"file": b"line\n" * n} for n in range(1, 7)))
    # A rate needs a sample from before the traffic.
    await until(lambda: query("count(cacheproxy_store_bytes) == 2"), "the first scrapes")

    assert await deliver(client, cache.url, "/walked.git") == 202
    assert (await warmed(cache))["result"] == "ok"
    work = await git.clone(f"{cache.url}/walked.git", "--filter=blob:none")
    await settle(cache)
    await git("blame", "file", cwd=work)
    await client.request("GET", f"{cache.url}/walked.git/info/refs?service=git-receive-pack")
    origin.lfs.add("d.git", {"asset.bin": b"asset"})
    for _ in range(2):
        await lfs.get(client, f"{cache.url}/d.git", b"asset")
    for name in "abcddd":
        await git.clone(f"{cache.url}/{name}.git", "--filter=blob:none")
    await cache.reaches("evictions_total", 1)
    work = await git.clone(f"{cache.url}/d.git", "--filter=blob:none", "--no-checkout")
    origin.always(answer(503))
    await asyncio.sleep(0.1)
    await git("checkout", "main", cwd=work)
    assert (await git("ls-remote", f"{cache.url}/d.git", check=False)).code

    for region in ("eu", ".*"):
        for title, text in QUERIES:
            text = as_grafana_would(text, region)
            await until(lambda text=text: query(text), f"data in {title}: {text}")
    for name in rules("record"):
        await until(lambda name=name: query(f'{name}{{region="eu"}} > 0'), name)
    # The hub has no region, and has only missed.
    assert await query('region:cacheproxy_object_hit_ratio:rate5m{region=""}') == [0]
    for alert in ("CacheproxyOriginDown", "CacheproxyServingUnderOutageGrace"):
        # Pending is enough: the unit tests cover the waiting.
        origin_is_out = f'ALERTS{{alertname="{alert}",region="eu"}}'
        await until(lambda text=origin_is_out: query(text), alert)

    # Four cold checkouts and three warm ones, of seven objects each. The warmed clone has 13 hits,
    # and its blame 2 misses.
    ratio = as_grafana_would(dict(QUERIES)["Object hit ratio"], "eu")
    assert await query(ratio) == [pytest.approx((21 + 13) / (49 + 15), abs=0.03)]
    assert await query(as_grafana_would(dict(QUERIES)["Upstreams down"], "eu")) == [1]
