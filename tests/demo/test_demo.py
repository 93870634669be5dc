import os
import re
import signal
import socket
import subprocess
import sys

import psutil

from cacheproxy.demo.git import git
from cacheproxy.demo.tour import free_address

DEMO = [sys.executable, "-m", "cacheproxy", "demo"]


def run_once(temp, listen):
    return subprocess.run(
        [*DEMO, "--once", "--listen", listen],
        env=os.environ | {"TMPDIR": str(temp)},
        capture_output=True,
        text=True,
        timeout=150,
    )


def test_once_clones_cold_then_warm_and_leaves_nothing(tmp_path):
    done = run_once(tmp_path, "127.0.0.1:0")
    assert (done.returncode, done.stderr) == (0, "")
    assert re.search(r"a cold cache .* 0%\n", done.stdout)
    assert re.search(r"a warm cache .* 0\.00 MB +100%\n", done.stdout)
    assert not list(tmp_path.iterdir())


def test_it_serves_the_clone_it_suggests_until_terminated(tmp_path):
    temp = tmp_path / "temp"
    temp.mkdir()
    with subprocess.Popen(
        [*DEMO, "--listen", "127.0.0.1:0"],
        env=os.environ | {"TMPDIR": str(temp)},
        stdout=subprocess.PIPE,
        text=True,
    ) as demo:
        try:
            suggestion = next(line for line in demo.stdout if "git clone" in line)
            git("-C", tmp_path, *suggestion.split()[1:])
            children = psutil.Process(demo.pid).children(recursive=True)
        finally:
            demo.send_signal(signal.SIGTERM)
        assert demo.wait(30) == 0
    assert (tmp_path / "project" / "src").is_dir()
    assert not [child for child in children if child.is_running()]
    assert not list(temp.iterdir())


def test_a_busy_address_that_was_asked_for_is_a_one_line_error(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as busy:
        done = run_once(tmp_path, f"127.0.0.1:{busy.getsockname()[1]}")
    assert done.returncode
    assert len(done.stderr.splitlines()) == 1
    assert not list(tmp_path.iterdir())


def test_a_busy_default_port_gives_way_to_a_free_one():
    with socket.create_server(("127.0.0.1", 0)) as busy:
        assert free_address(busy.getsockname()[1]) == "127.0.0.1:0"
