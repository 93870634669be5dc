"""The Dockerfile and the Compose file, as far as they can be tried without a container engine."""

import json
import re
import sys
from pathlib import Path

import pytest
import yaml

from cacheproxy.config import load
from tests.e2e.deploy.chart import ORIGIN, ROOT, tool
from tests.support.git import run

DOCKERFILE = (ROOT / "Dockerfile").read_text()
SERVICES = yaml.safe_load((ROOT / "config/compose.yaml").read_text())["services"]


def mounts(service: str) -> dict[str, Path]:
    """The checkout's files, by their paths in the container."""
    parts = (each.split(":") for each in SERVICES[service]["volumes"] if each.startswith("."))
    return {inside: ROOT / "config" / outside for outside, inside, _ in parts}


async def test_dockerfile_passes_hadolint():
    result = await run(tool("hadolint"), "Dockerfile", cwd=ROOT, check=False)
    assert result.code == 0, result.text


@pytest.mark.parametrize("tls", [False, True])
async def test_health_check_passes_only_while_the_server_runs(
    tls, node, authority, origin, start_cache, tmp_path
):
    (tmp_path / "tls.pem").write_text("".join(node.secrets["tls"].values()))
    cache = await start_cache(origin.url, *(["--tls-cert", tmp_path / "tls.pem"] if tls else []))
    command = json.loads(re.search(r"HEALTHCHECK .*\\\n *CMD (.*)", DOCKERFILE)[1])
    env = {
        "PATH": f"{Path(sys.executable).parent}:/bin",
        "CACHEPROXY_LISTEN": ":" + cache.url.rpartition(":")[2],
        "http_proxy": origin.url,  # meant for upstreams
    }
    assert (await run(*command, cwd=tmp_path, env=env, check=False)).code == 0
    await cache.stop()
    assert (await run(*command, cwd=tmp_path, env=env, check=False)).code == 1


def test_compose_publishes_and_scrapes_the_ports_that_the_server_opens():
    def interpolate(text: str) -> str:
        text = re.sub(r"\$\{ORIGIN:\?.*?\}", ORIGIN, text)
        return re.sub(r"\$\{\w+:-(.*?)\}", r"\1", text)

    cache = SERVICES["cache"]
    env = dict(re.findall(r"(CACHEPROXY_\w+)=(\S+)", DOCKERFILE))
    settings = load({}, env | {k: interpolate(v) for k, v in cache["environment"].items()})
    assert list(map(interpolate, cache["ports"])) == [f"127.0.0.1:8080:{settings.listen.port}"]
    assert cache["volumes"] == [f"cache:{settings.cache_dir}"]
    config = yaml.safe_load(mounts("prometheus")["/etc/prometheus/prometheus.yml"].read_text())
    assert config["scrape_configs"][0]["static_configs"] == [
        {"targets": [f"cache:{settings.admin_listen.port}"], "labels": {"region": settings.region}}
    ]


async def test_compose_gives_prometheus_a_valid_config_with_the_rules(tmp_path):
    for inside, file in mounts("prometheus").items():
        (tmp_path / Path(inside).name).write_bytes(file.read_bytes())
    result = await run(tool("promtool"), "check", "config", "prometheus.yml", cwd=tmp_path)
    assert "1 rule files found" in result.text


def test_compose_puts_the_dashboard_where_grafana_looks():
    files = mounts("grafana")
    assert all(file.is_file() for file in files.values())
    provisioning = files["/etc/grafana/provisioning/dashboards/cacheproxy.yaml"]
    [provider] = yaml.safe_load(provisioning.read_text())["providers"]
    home = SERVICES["grafana"]["environment"]["GF_DASHBOARDS_DEFAULT_HOME_DASHBOARD_PATH"]
    assert str(Path(home).parent) == provider["options"]["path"]
    assert json.loads(files[home].read_text())["panels"]
