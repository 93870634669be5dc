"""The built wheel runs without the checkout."""

import sys
import sysconfig
from pathlib import Path

import pytest

from tests.support.git import checked_out, clean_environment, run

CHECKOUT = Path(__file__).parents[2]


async def test_installed_wheel_serves_a_clone(git, origin, repo, start_cache, tmp_path):
    pytest.importorskip("hatchling", reason="building without a network needs hatchling")
    venv, here = tmp_path / "venv", {"cwd": tmp_path, "env": clean_environment(git.home)}
    python = venv / "bin/python"
    await run(
        sys.executable, "-m", "hatchling", "build", "-t", "wheel", "-d", tmp_path, cwd=CHECKOUT
    )
    [wheel] = tmp_path.glob("git_cacheproxy-*.whl")
    await run(sys.executable, "-m", "venv", "--without-pip", venv, **here)
    pip = [sys.executable, "-m", "pip", "--python", python, "--disable-pip-version-check"]
    await run(*pip, "install", "--no-index", "--no-deps", wheel, **here)
    # This lends the dependencies but not the editable install: .pth files do not nest.
    [packages] = venv.glob("lib/python*/site-packages")
    (packages / "dependencies.pth").write_text(sysconfig.get_path("platlib"))

    where = await run(python, "-c", "import cacheproxy; print(*cacheproxy.__path__)", **here)
    assert Path(where.text).samefile(packages / "cacheproxy")
    cache = await start_cache(origin.url, command=[venv / "bin/cacheproxy"])
    for _ in range(2):
        work = await git.clone(f"{cache.url}/{repo.name}", "--filter=blob:none")
        assert checked_out(work) == repo.files
    assert await cache.objects() == {"hit": 45, "miss": 45, "coalesced": 0}
