"""doctor finds faults, and its fixes work."""

import re

from tests.support.origin import ALICE, signed_in


async def test_fixes_repair_the_obvious_set_up(git, cli, shell, cache, url, work):
    assert "no cache is attached" in (await cli("doctor", cwd=work, check=False)).text
    await git("remote", "add", "cache", url, cwd=work)
    await git("config", "remote.cache.promisor", "true", cwd=work)
    await git("config", "protocol.version", "0", cwd=work)

    sick = await cli("doctor", cwd=work, check=False)

    assert sick.code == 1
    assert re.findall(r"\d\. (\w+)", sick.text) == ["origin", "cache"]
    fixes = re.findall("fix: (.*)", sick.text)
    assert len(fixes) == 5
    await shell("sh", "-ec", "\n".join(fixes), cwd=work)
    well = await cli("doctor", cwd=work)
    states = re.findall(r"\d\. (\w+) .* reachable, [\d.]+ ms, access ok", well.text)
    assert states == ["cache", "origin"]
    await git("checkout", cwd=work)
    assert (await cache.objects())["miss"] == 12


async def test_each_remote_gets_its_own_diagnosis(
    git, cli, origin, cache, start_cache, repo, source, work
):
    denying = await start_cache(origin.url, "--deny", "repo")
    await cli("attach", "--cache", cache.url, "--cache", denying.url, cwd=work)
    await cache.stop()
    origin.grant(repo.name, ALICE)
    await git("remote", "set-url", "origin", signed_in(source, password="outdated"), cwd=work)

    result = await cli("doctor", cwd=work, check=False)

    assert result.code == 1
    dead, denied, refused = result.text.splitlines()[1:4]
    assert dead.endswith("unreachable")
    assert denied.endswith("access denied")
    assert refused.endswith("login refused or missing")
    assert "does not serve this repository" in result.text
    assert result.text.count("fix: ") == 3
    assert "outdated" not in result.text
