"""The shell lines of docs/clients.md, run as they are printed."""

import re
from pathlib import Path

from tests.support.git import checked_out
from tests.support.origin import ALICE

PAGE = (Path(__file__).parents[2] / "docs/clients.md").read_text()


def lines_under(heading: str) -> str:
    return re.search(rf"### {heading}\n.*?```sh\n(.*?)```", PAGE, re.DOTALL)[1]


async def test_plain_config_uses_the_cache(git, cli, shell, cache, repo, source, url, store):
    script = "".join(map(lines_under, ["A new clone", "An existing clone", "A private repository"]))

    await shell("sh", "-ec", script + "git checkout", ORIGIN=source, CACHE=url)

    assert checked_out(git.home / "app") == repo.files
    assert (await cache.objects())["miss"] == 12
    assert store.read_text().count("alice-secret") == 1
    await cli("doctor", cwd=git.home / "app")


async def test_ci_script_uses_the_cache(git, shell, origin, cache, repo, source, url):
    origin.grant(repo.name, ALICE)
    work = git.home / "job"
    work.mkdir()
    commit = (await git("rev-parse", "main", cwd=repo.path)).text
    job = {"ORIGIN": source, "CACHE": url, "COMMIT": commit}
    login = {"GIT_USER": "alice", "GIT_TOKEN": "alice-secret"}

    for _ in range(2):  # runners reuse their directories
        await shell("sh", "-c", lines_under("The checkout script"), cwd=work, **job, **login)

    assert checked_out(work) == repo.files
    assert (await cache.objects())["miss"] == 12
    assert "alice-secret" not in (work / ".git/config").read_text()
