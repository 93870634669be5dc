"""What can be checked on Linux of the client commands on macOS and Windows, and completion."""

import shutil
import sys
import tomllib
from pathlib import Path

import pytest
from packaging.requirements import Requirement

PROJECT = tomllib.loads((Path(__file__).parents[2] / "pyproject.toml").read_text())["project"]
REQUIREMENTS = [Requirement(each) for each in PROJECT["dependencies"]]
ELSEWHERE = """
import os, platform, signal, sys
for name in sys.argv[1].split() + "fcntl grp pty pwd resource termios".split():
    sys.modules[name] = None
for name in "fork getuid killpg sched_getaffinity setsid".split():
    delattr(os, name)
os.process_cpu_count = os.cpu_count  # as Python defines it without sched_getaffinity
del signal.SIGKILL, signal.SIGHUP
platform.system = lambda: "Windows"
from cacheproxy.cli import main
sys.exit(main(sys.argv[2:]))
"""


def needed_on(platform: str) -> set[str]:
    marked = ((each.name, each.marker) for each in REQUIREMENTS)
    return {name for name, on in marked if not on or on.evaluate({"sys_platform": platform})}


async def test_commands_run_without_the_servers_libraries_or_posix(
    git, shell, origin, cache, source
):
    assert needed_on("win32") == needed_on("darwin") == {"numpy", "shtab"}
    absent = " ".join(needed_on("linux") - needed_on("win32")).replace("-", "_")

    def cli(*args, **options):
        return shell(sys.executable, "-c", ELSEWHERE, absent, *args, **options)

    await cli("clone", "--cache", cache.url, source)
    await cli("attach", "--cache", cache.url, "--global", origin.url)
    await cli("doctor", cwd=git.home / "repo")
    await cli("detach", "--global")
    await cli("warm", "--cache", cache.url, source)
    assert "hit rate" in (await cli("stats", "--cache", cache.url)).text.lower()
    for command in (("serve", "--origin", origin.url), ("demo",)):
        result = await cli(*command, check=False)
        assert (result.code, "needs Linux" in result.stderr) == (2, True)


async def test_bash_completes_commands_and_flags(git, cli, shell):
    if not shutil.which("bash"):
        pytest.skip("bash is not installed")
    (git.home / "completion").write_text((await cli("completion", "bash")).text)
    ask = """. ./completion; COMP_WORDS=("$@"); COMP_CWORD=$(($# - 1))
        $(complete -p cacheproxy | grep -o '_[a-z_]*'); echo "${COMPREPLY[@]}" """

    for words, found in ((["att"], "attach"), (["attach", "--sy"], "--system")):
        assert (await shell("bash", "-c", ask, "bash", "cacheproxy", *words)).text == found
