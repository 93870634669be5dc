"""The config that commit 7b36cde's `attach` wrote, kept in released/ with its URLs taken out."""

import hashlib
from pathlib import Path

import pytest

from tests.client.steps import served
from tests.support.git import checked_out


@pytest.mark.parametrize("everywhere", [False, True], ids=["in a clone", "global"])
async def test_it_works_and_is_understood_and_undone(
    git, cli, origin, cache, repo, source, store, work, everywhere
):
    name = hashlib.sha256(source.removesuffix(".git").encode()).hexdigest()[:16]
    included = git.home / f".config/cacheproxy/clones-{name}.gitconfig"
    config = git.home / ".gitconfig" if everywhere else work / ".git/config"
    before = config.read_text()

    def released(file: str) -> str:
        text = (Path(__file__).parent / f"released/{file}.gitconfig").read_text()
        text = text.replace("ORIGIN/", f"{origin.url}/").replace("CACHE/", f"{cache.url}/")
        return text.replace("HOST/", f"127.0.0.1:{origin.port}/").replace("FILE", str(included))

    config.write_text(before + released("global" if everywhere else "clone"))
    if everywhere:
        included.parent.mkdir(parents=True)
        included.write_text(released("included"))
        assert cache.url in (await cli("doctor")).text

    await git("checkout", cwd=work)
    assert checked_out(work) == repo.files
    assert await served(cache) == 12
    await cli("doctor", cwd=work)
    await cli("detach", *["--global", source] * everywhere, cwd=work)
    assert config.read_text() == before
    assert not included.parent.exists()
