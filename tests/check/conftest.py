import asyncio
import os

import pytest

from cacheproxy.cli import main
from tests.support.cache import NO_CAS
from tests.support.git import Result, clean_environment


@pytest.fixture
def check(git, tmp_path, monkeypatch, capsys):
    """In a thread, since a new interpreter would take most of each test's time."""

    async def check(origin_url: str, *flags: object, env=None) -> Result:
        for name in set(os.environ) - {"PYTEST_CURRENT_TEST"}:
            monkeypatch.delenv(name)
        for name, value in (base | (env or {})).items():
            monkeypatch.setenv(name, value)
        place = ["--listen=127.0.0.1:0", f"--cache-dir={tmp_path / 'new'}", "--max-size=1MiB"]
        words = ["check", *["--origin", origin_url] * bool(origin_url), *place, *map(str, flags)]
        capsys.readouterr()
        code = await asyncio.to_thread(main, words)
        said = capsys.readouterr()
        return Result(code, said.out.encode(), said.err)

    base = clean_environment(git.home) | NO_CAS | {"GIT_CONFIG_NOSYSTEM": "1"}
    return check
