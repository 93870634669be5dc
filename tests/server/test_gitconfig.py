"""The git config that a cache serves. tests/client/test_jobs.py runs jobs with it."""

from tests.support.origin import ALICE, signed_in


async def test_bad_request_names_its_cause(cache):
    for query, cause in [
        ("rewirte", "the only parameters are"),
        ("cache=cache.test", "starts with https://"),
        ("cache=https://a'b.test", "host name"),
        ("rewrite=perhaps", "true or false"),
        ("rewrite&cache=http://cache.test", "plain HTTP"),
    ]:
        status, text = await cache.get(f"/-/gitconfig?{query}")
        assert status == 400 and cause in text


async def test_plain_http_off_loopback_is_trusted_only_when_told(cache):
    path = "/-/gitconfig?cache=http://cache.test"

    assert 'http://cache.test anonymous"' in (await cache.get(path))[1]
    assert 'http://cache.test login"' in (await cache.get(f"{path}&allow-http-credentials"))[1]


async def test_rewriting_spares_pushes_and_other_origins_and_finds_a_login_in_a_rule(
    git, origin, repo, start_origin, start_cache, tmp_path
):
    other, file = await start_origin(), tmp_path / "cache.toml"
    file.write_text(f'[[origins]]\nprefix = "lab"\norigin = "{other.url}"\n')
    cache = await start_cache(origin.url, "--config", file)
    origin.grant(repo.name, ALICE)
    (git.home / "served").write_text((await cache.get("/-/gitconfig?rewrite"))[1])
    await git("config", "--global", "include.path", "served")
    await git("config", "--global", f"url.{signed_in(origin.url)}.insteadOf", origin.url)

    work = await git.clone(f"{origin.url}/repo.git")

    assert (await cache.objects())["miss"]
    assert (await git("remote", "get-url", "--push", "origin", cwd=work)).text.startswith(
        origin.url
    )
    for url, used in ((f"{origin.url}/lab/a", None), (f"{other.url}/a", f"{cache.url}/lab/a")):
        assert (await git("ls-remote", "--get-url", url)).text == (used or url)


async def test_rewriting_gives_each_origin_its_own_login(
    git, origin, start_origin, start_cache, tmp_path
):
    lab, team, file = await start_origin(), await start_origin(), tmp_path / "cache.toml"
    hosts = {"team/lab": lab, "team": team}
    file.write_text(
        "".join(f'[[origins]]\nprefix = "{p}"\norigin = "{h.url}"\n' for p, h in hosts.items())
    )
    cache = await start_cache(origin.url, "--config", file)
    lab.grant((await lab.add()).name, ALICE)
    logins = signed_in(lab.url), signed_in(team.url, "bob", "bob-secret")
    (git.home / ".git-credentials").write_text("\n".join(logins) + "\n")
    (git.home / "served").write_text((await cache.get("/-/gitconfig?rewrite"))[1])
    await git("config", "--global", "credential.helper", "store")
    await git("config", "--global", "include.path", "served")

    await git.clone(f"{lab.url}/repo.git")

    assert {seen.headers.get("Authorization") for seen in lab.log} == {None, ALICE["Authorization"]}
