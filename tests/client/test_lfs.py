"""`--lfs`: downloads go to the cache, and all else to the origin."""

import pytest

from tests.client.steps import (
    fetching_lines,
    files_in,
    script,
    with_login_in_a_header,
    with_submodules,
)
from tests.support.clones import land
from tests.support.lfs import add_repository, counted, downloads, oid_of
from tests.support.origin import ALICE, signed_in
from tests.support.repos import KIB, noise

pytestmark = pytest.mark.usefixtures("git_lfs")
FILES = {"a.bin": noise(300 * KIB), "b.bin": b"small"}
FORMS = ("clone", "attach", "host", "repository", "fetched", "rewritten")


@pytest.fixture
async def repo(origin):
    return await add_repository(origin, FILES, "team/assets.git")


@pytest.fixture
def cloned(git, cli, shell, origin, cache):
    """A new clone of the repository, whose files came by one of the set-ups."""
    numbers = iter(range(100))

    async def clone(form: str, url: str = f"{origin.url}/team/assets", **variables):
        work, flags = git.home / f"work-{next(numbers)}", ("--cache", cache.url, "--lfs")
        if form == "clone":
            await cli("clone", *flags, url, work, **variables)
            return work
        if form == "attach":
            await shell("git", "clone", "--filter=blob:none", "-n", url, work, **variables)
            await cli("attach", *flags, cwd=work)
            await shell("git", "checkout", cwd=work, **variables)
            return work
        if form in ("host", "repository"):
            await cli("attach", *flags, "--global", origin.url if form == "host" else url)
        else:
            heading = "Without Python" if form == "fetched" else "Rewritten URLs"
            lines = fetching_lines(heading, cache.url, origin.url)
            await shell("sh", "-c", lines.replace("/-/gitconfig ", "/-/gitconfig?lfs "))
        await shell("git", "clone", url, work, **variables)
        return work

    return clone


@pytest.mark.parametrize("login", ["store", "header"])
@pytest.mark.parametrize("form", FORMS)
async def test_downloads_are_cached_and_uploads_go_to_the_origin(
    git, shell, origin, repo, cache, cloned, form, login
):
    stored = signed_in(origin.url) + "\n"
    if login == "store":
        origin.grant(repo.name, ALICE)
        await git("config", "--global", "credential.helper", "store")
        (git.home / ".git-credentials").write_text(stored)
    else:
        await with_login_in_a_header(git, origin, repo)
    for _ in range(2):
        work = await cloned(form)
        assert files_in(work) == repo.files
        await counted(cache)
    assert await counted(cache) == {"miss": 2, "hit": 2} and len(downloads(origin)) == 2
    if login == "store":
        assert (git.home / ".git-credentials").read_text().replace("%3a", ":") == stored
    if form != "rewritten":
        assert cache.url not in (await git("remote", "get-url", "origin", cwd=work)).text
    await cache.stop()
    await git.commit(work, {"c.bin": b"new"})
    await git("lfs", "push", "origin", "main", cwd=work)
    assert origin.lfs.objects[oid_of(b"new")] == b"new"
    await git("lfs", "locks", "--verify", cwd=work)


@pytest.mark.parametrize("form", ["clone", "host"])
async def test_a_prompt_asks_in_the_origins_name(git, origin, repo, cache, cloned, form):
    origin.grant(repo.name, ALICE)
    asked = git.home / "asked"
    body = f'echo "$1" >>{asked}; case $1 in User*) echo alice ;; *) echo alice-secret ;; esac'
    work = await cloned(form, GIT_ASKPASS=script(git.home / "bin/ask", body))
    assert files_in(work) == repo.files and await counted(cache) == {"miss": 2}
    assert cache.url.removeprefix("http://") not in asked.read_text()


@pytest.mark.parametrize("form", ["clone", "attach", "host"])
async def test_with_a_login_in_the_url_lfs_goes_direct(git, origin, repo, cache, cloned, form):
    origin.grant(repo.name, ALICE)
    work = await cloned(form, signed_in(f"{origin.url}/{repo.name}"))
    assert files_in(work) == repo.files and await counted(cache) == {}
    assert (work / ".git/config").read_text().count("alice-secret") == 1


async def test_submodules_are_covered(git, cli, origin, repo, cache):
    top = await with_submodules(git, origin, "top.git", {"in": (f"../{repo.name}", repo)})
    source = f"{origin.url}/top.git"
    await cli("clone", "--cache", cache.url, "--lfs", "--recurse-submodules", source)
    assert files_in(git.home / "top") == top.files and await counted(cache) == {"miss": 2}
    await cli("attach", "--cache", cache.url, "--lfs", "--global", origin.url)
    assert files_in(await git.clone(source, "--recurse-submodules")) == top.files
    assert await counted(cache) == {"miss": 2, "hit": 2}


@pytest.mark.parametrize("scope", ["clone", "host"])
async def test_without_the_flag_a_dead_cache_stops_no_checkout(
    git, cli, origin, repo, cache, source, work, scope
):
    await cli(
        "attach", "--cache", cache.url, *("--global", origin.url) * (scope == "host"), cwd=work
    )
    await cache.stop()
    await git("checkout", cwd=work)
    assert files_in(work) == repo.files


@pytest.mark.parametrize("scope", ["clone", "host"])
async def test_with_it_doctor_names_a_dead_cache_and_detach_mends_that(
    git, cli, origin, repo, cache, work, scope
):
    config, everywhere = (work / ".git/config").read_text(), ("--global",) * (scope == "host")
    flags = ("--cache", cache.url, "--lfs", *everywhere, *[origin.url] * bool(everywhere))
    for _ in range(2):
        assert "cannot be checked out" in (await cli("attach", *flags, cwd=work)).stderr
    assert (work / ".git/config").read_text().count("rules =") == (scope == "clone")
    assert f"no fall-back, to {cache.url}/{repo.name}" in (await cli("doctor", cwd=work)).text
    await cache.stop()
    assert "LFS files cannot be" in (await cli("doctor", cwd=work, check=False)).text
    await cli("detach", *everywhere, cwd=work)
    assert (work / ".git/config").read_text().startswith(config)
    await git("checkout", cwd=work)
    assert files_in(work) == repo.files


async def test_lfs_follows_a_remote_that_is_renamed_or_moved(git, cli, origin, repo, cache, work):
    await cli("attach", "--cache", cache.url, "--lfs", cwd=work)
    await git("remote", "rename", "origin", "upstream", cwd=work)
    assert f"(upstream)={cache.url}/" in (await git("lfs", "env", cwd=work)).text
    await git("remote", "set-url", "upstream", f"{origin.url}/moved.git", cwd=work)
    assert f"(upstream)={cache.url}/" not in (await git("lfs", "env", cwd=work)).text
    await cli("detach", cwd=work)
    assert "rules" not in (work / ".git/config").read_text()


@pytest.mark.parametrize("key", ["[lfs]\nurl", '[remote "origin"]\nlfsurl'])
@pytest.mark.parametrize("form", ["clone", "host"])
async def test_a_server_that_lfsconfig_names_is_still_used(
    git, origin, storage, repo, cache, cloned, form, key
):
    await storage.add(repo.name)
    await land(git, repo, {".lfsconfig": f"{key} = {storage.url}/{repo.name}/info/lfs\n".encode()})
    assert files_in(await cloned(form)).items() >= repo.files.items()
    assert len(downloads(storage)) == 2 and not downloads(origin)


@pytest.mark.parametrize("form", ["clone", "host"])
@pytest.mark.parametrize("variable", ["pushInsteadOf", "insteadOf"])
async def test_uploads_go_where_the_users_own_rules_send_them(
    git, cli, origin, storage, repo, cache, cloned, form, variable
):
    await storage.add(repo.name)
    work = await cloned(form)
    prefix = "team/" * (variable == "insteadOf")
    await git(
        "config", "--global", f"url.{storage.url}/{prefix}.{variable}", f"{origin.url}/{prefix}"
    )
    again = (
        ("--global", origin.url) if form == "host" else ("--http-url", f"{origin.url}/{repo.name}")
    )
    await cli("attach", "--cache", cache.url, "--lfs", *again, cwd=work)
    await git.commit(work, {"c.bin": b"new"})
    pushed = await git("lfs", "push", "--object-id", "origin", oid_of(b"new"), cwd=work)
    assert "Multiple" not in pushed.stderr
    assert [seen.method for seen in storage.log].count("PUT") == 1


async def test_a_users_rule_for_the_same_url_keeps_lfs_direct(
    git, cli, origin, repo, cache, source
):
    await git("config", "--global", f"url.{signed_in(origin.url)}/.insteadOf", f"{origin.url}/")
    said = await cli("attach", "--cache", cache.url, "--lfs", "--global", f"{origin.url}/")
    assert "stay direct" in said.stderr
    cloning = await git("clone", source, "work")
    assert "Multiple" not in cloning.stderr and files_in(git.home / "work") == repo.files
    assert not any(
        "secret" in file.read_text() for file in git.home.glob(".config/cacheproxy/*.gitconfig")
    )


async def test_a_cache_that_would_get_no_login_is_refused(cli, cache, work):
    plain = "http://cache.example.invalid"
    refused = await cli("attach", "--cache", plain, "--lfs", cwd=work, check=False)
    assert refused.code == 2 and "--allow-http-credentials" in refused.stderr
    assert (await cache.get(f"/-/gitconfig?lfs&cache={plain}"))[0] == 400


@pytest.mark.parametrize("login", ["none", "store", "header"])
async def test_a_repository_that_the_cache_does_not_serve_goes_direct(
    git, cli, origin, repo, start_cache, source, login
):
    if login == "store":
        origin.grant(repo.name, ALICE)
        await git("config", "--global", "credential.helper", "store")
        (git.home / ".git-credentials").write_text(signed_in(origin.url) + "\n")
    elif login == "header":
        await with_login_in_a_header(git, origin, repo)
    cache = await start_cache(origin.url, "--allow", "other/*")
    await cli("attach", "--cache", cache.url, "--lfs", "--global", origin.url)
    assert files_in(await git.clone(source)) == repo.files
    assert await cache.metric("requests_total", kind="lfs", code="307") > 0


async def test_rules_that_come_after_the_set_up(git, cli, origin, storage, repo, cloned):
    await storage.add(repo.name)
    work = await cloned("fetched")
    await git("config", "--global", f"url.{storage.url}/.pushInsteadOf", f"{origin.url}/")
    await git.commit(work, {"c.bin": b"new"})
    pushed = await git("lfs", "push", "--object-id", "origin", oid_of(b"new"), cwd=work)
    assert "Multiple" not in pushed.stderr and "PUT" in [seen.method for seen in storage.log]
    assert "do not follow" not in (await cli("doctor", cwd=work, check=False)).text
    await git("config", "--global", "--remove-section", f"url.{storage.url}/")
    await git("config", "--global", f"url.{signed_in(origin.url)}.insteadOf", origin.url)
    assert "do not follow" in (await cli("doctor", cwd=work, check=False)).text


async def test_a_repository_with_a_longer_name_is_not_captured(git, origin, repo, cache, cloned):
    other = await add_repository(origin, FILES, "team/assets-lfs.git")
    await land(
        git, repo, {".lfsconfig": f"[lfs]\nurl = {origin.url}/{other.name}/info/lfs".encode()}
    )
    assert files_in(await cloned("clone", f"{origin.url}/{repo.name}")).items() >= FILES.items()
    assert await counted(cache) == {}


async def test_a_job_with_its_token_in_the_clones_own_header(git, cli, origin, repo, cache, source):
    """The steps of actions/checkout with `lfs: true`."""
    origin.grant(repo.name, ALICE)
    await cli("attach", "--cache", cache.url, "--lfs", "--global", origin.url)
    await git("init", work := git.home / "job")
    for step in (
        ("remote", "add", "origin", source.removesuffix(".git")),
        ("config", f"http.{origin.url}/.extraheader", f"AUTHORIZATION: {ALICE['Authorization']}"),
        ("lfs", "install", "--local"),
        ("fetch", "--depth=1", "origin", "main"),
        ("lfs", "fetch", "origin", "refs/remotes/origin/main"),
        ("checkout", "--force", "-B", "main", "refs/remotes/origin/main"),
    ):
        await git(*step, cwd=work)
    assert files_in(work) == repo.files and await counted(cache) == {"miss": 2}


async def test_a_clone_over_ssh_downloads_from_the_cache_and_uploads_over_ssh(
    git, cli, repo, cache, work
):
    await git("remote", "set-url", "origin", f"git@127.0.0.1:{repo.name}", cwd=work)
    await cli("attach", "--cache", cache.url, "--lfs", cwd=work)
    asked = git.home / "asked"
    ssh = {"GIT_SSH_COMMAND": script(git.home / "bin/ssh", f'echo "$*" >>{asked}; exit 1')}
    await git("checkout", cwd=work, env=ssh)
    assert files_in(work) == repo.files and await counted(cache) == {"miss": 2}
    assert not asked.exists()
    await git(
        "lfs", "push", "--object-id", "origin", oid_of(b"small"), cwd=work, env=ssh, check=False
    )
    assert f"git-lfs-authenticate {repo.name} upload" in asked.read_text()
