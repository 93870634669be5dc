"""The manual's commands work as printed, and its links lead somewhere."""

import os
import re
import socket
import sys
import sysconfig
from pathlib import Path

import pytest

from tests.support.git import checked_out, clean_environment, run
from tests.support.origin import ALICE

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
# pip may use no network, so the dependencies are lent to it.
OFFLINE = {
    "PIP_NO_INDEX": "1",
    "PIP_NO_DEPS": "1",
    "PIP_NO_BUILD_ISOLATION": "0",  # pip reads this variable the wrong way round
    "PYTHONPATH": sysconfig.get_path("platlib"),
}


async def test_tutorial(git, origin, tmp_path):
    pytest.importorskip("hatchling", reason="building without a network needs hatchling")
    repo = await origin.add("team/app.git")
    origin.grant(repo.name, ALICE)
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    page = (ROOT / "docs/tutorial.md").read_text()
    script = "".join(re.findall(r"```sh\n(.*?)```", page, re.DOTALL))
    script = script.replace("https://git.example.com", origin.url).replace("8443", str(port))
    env = (
        clean_environment(git.home)
        | OFFLINE
        | {"TMPDIR": str(tmp_path), "GIT_SSL_CAINFO": os.devnull}
    )
    env["PATH"] = f"{Path(sys.executable).resolve().parent}:{env['PATH']}"
    # A step that fails must not leave the server behind.
    script = "trap 'kill $(jobs -p) 2>/dev/null || true' EXIT\n" + script

    typed = b"alice\nalice-secret\n"
    result = await run("bash", "-ec", script, cwd=ROOT, env=env, stdin=typed, patience=150)

    home = git.home / "cache-tutorial"
    for name in ("first", "second", "job-1", "job-3", "job-4"):
        assert checked_out(home / name) == repo.files
    [shown] = re.findall(r"```text\n(.*?)```", page, re.DOTALL)
    assert shown in result.text and "\nrefused\n" in result.text
    assert re.findall(r" hit=(\d+) miss=(\d+)", result.text) == [("0", "69"), ("69", "0")]
    # One cold clone and a warm one, and three jobs that each want a third as many objects.
    assert re.search(r"^hit rate +66.7% +66.7%$", result.text, re.M)
    by_cache = ["cacheproxy" in seen.headers["User-Agent"] for seen in origin.fetches]
    assert by_cache.count(False) == 1 and not by_cache[-1]
    assert result.stderr.count("using the origin") == 1
    assert (await run("grep", "-r", "alice-secret", home, cwd=home, check=False)).code == 1


def anchors(page: Path) -> set[str]:
    text = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    headings = re.findall(r"^#+ (.*)", text, re.M)
    return {re.sub(r"[^\w -]", "", each).lower().replace(" ", "-") for each in headings}


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_somewhere(page):
    broken = []
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", page.read_text()):
        target = page.parent / path if path else page
        if not target.exists() or (anchor and anchor not in anchors(target)):
            broken.append(f"{path}#{anchor}")
    assert broken == []
    assert page == PAGES[0] or f"docs/{page.name}" in PAGES[0].read_text()
