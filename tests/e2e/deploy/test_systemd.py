"""The unit, as far as it can be tried without booting systemd."""

import re
import shlex
import socket
import sys
from pathlib import Path

import pytest

from cacheproxy.config import Settings
from tests.e2e.deploy.chart import ROOT, tool
from tests.support.cache import NO_CAS, Cache
from tests.support.git import clean_environment, run
from tests.support.waiting import PATIENCE, until


@pytest.fixture
def unit(tmp_path) -> Path:
    """With its three places moved here."""
    text = (ROOT / "config/cacheproxy.service").read_text()
    text = text.replace("/opt/cacheproxy/bin", str(Path(sys.executable).parent))
    text = re.sub(r"/(etc|var/cache)/cacheproxy", rf"{tmp_path}/\1", text)
    (tmp_path / "cacheproxy.service").write_text(text)
    return tmp_path / "cacheproxy.service"


def values(unit: Path, key: str) -> list[str]:
    return re.findall(rf"^{key}=(.*)", unit.read_text(), re.M)


async def test_systemd_finds_it_sound_and_hardened(unit):
    result = await run(tool("systemd-analyze"), "verify", unit, cwd=unit.parent)
    # It only warns of a key or a value that it does not know.
    assert "cacheproxy.service" not in result.stderr
    exposure = ("security", "--offline=true", "--threshold=20", unit)
    result = await run(tool("systemd-analyze"), *exposure, cwd=unit.parent, check=False)
    assert result.code == 0, result.text
    assert float(*values(unit, "TimeoutStopSec")) > Settings().drain_timeout


@pytest.mark.parametrize("abstract", [False, True])
async def test_its_commands_start_reload_and_stop_the_server(unit, node, origin, git, abstract):
    env = clean_environment(git.home) | NO_CAS
    env |= dict(each.split("=") for each in values(unit, "Environment"))
    (file := Path(env["CACHEPROXY_CONFIG"])).parent.mkdir()
    file.write_text(settings := f'origin = "{origin.url}"\nlisten = "127.0.0.1:0"\n')
    manager = node.running.enter_context(socket.socket(socket.AF_UNIX, socket.SOCK_DGRAM))
    manager.bind("" if abstract else str(unit.parent / "n"))
    manager.settimeout(PATIENCE)
    address = manager.getsockname()
    env["NOTIFY_SOCKET"] = f"@{address[1:].decode()}" if abstract else address
    cache = Cache(unit.parent)
    await cache.spawn(shlex.split(*values(unit, "ExecStart")), env)
    node.running.push_async_callback(cache.stop)
    assert manager.recv(100) == b"READY=1"

    async def reload(text: str) -> int:
        file.write_text(text)
        script, pid = " && ".join(values(unit, "ExecReload")), {"MAINPID": str(cache.process.pid)}
        return (await run("sh", "-c", script, cwd=git.home, env=env | pid, check=False)).code

    assert await reload("wrong = 1") == int(*values(unit, "RestartPreventExitStatus"))
    assert await reload(settings + 'region = "eu"') == 0
    [event] = await until(lambda: cache.events("reloaded"), "the reload")
    assert event["changed"] == ["region"] and not cache.events("reload_failed")
    assert await cache.stop() == 0
    assert manager.recv(100) == b"STOPPING=1"
