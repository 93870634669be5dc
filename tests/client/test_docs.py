"""The shell lines of docs/clients.md, run as they are printed."""

from tests.client.steps import lines_under
from tests.support.git import checked_out


async def test_plain_config_uses_the_cache(git, cli, shell, cache, repo, source, url, store):
    script = "".join(map(lines_under, ["A new clone", "An existing clone", "A private repository"]))

    await shell("sh", "-ec", script + "git checkout", ORIGIN=source, CACHE=url)

    assert checked_out(git.home / "app") == repo.files
    assert (await cache.objects())["miss"] == 12
    assert store.read_text().count("alice-secret") == 1
    await cli("doctor", cwd=git.home / "app")
