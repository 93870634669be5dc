"""`clone` with git's own options."""

import pytest

from cacheproxy.client.clone_options import split
from cacheproxy.client.git import Git
from tests.client.steps import asked_directly, files_in, served, with_submodules
from tests.support.git import checked_out
from tests.support.origin import ALICE, signed_in


@pytest.mark.parametrize(
    ("words", "options"),
    [
        ("--depth 1 URL DIR", "--depth=1"),
        ("URL --dep 1 -b x DIR --no-tags", "--depth=1 --branch=x --no-tags"),
        ("-qnbx URL DIR -- -c a=b -4", "--quiet --no-checkout --branch=x --config=a=b -4"),
        (
            "--recursive URL --recurse-submodules=a DIR",
            "--recurse-submodules --recurse-submodules=a",
        ),
        ("--reference r --unheard-of URL DIR", "--reference=r --unheard-of"),
    ],
)
def test_options_are_told_from_the_url_and_the_directory(words, options):
    found, others = split(Git.outside(), words.split())
    assert (" ".join(map(str, found)), others) == (options, ["URL", "DIR"])


async def test_gits_options_need_no_separator(git, cli, cache, repo, source):
    await cli("clone", "--depth", "1", "--cache", cache.url, source, "-o", "up", "work")

    assert (await git("rev-list", "--count", "up/main", cwd=git.home / "work")).text == "1"
    assert await served(cache) == 12
    refused = await cli("clone", "--cache", cache.url, "--unheard-of", source, check=False)
    assert refused.code == 129 and "unknown option" in refused.stderr


async def test_submodules_take_their_files_from_the_cache(git, cli, origin, cache, repo, source):
    middle = await with_submodules(git, origin, "middle.git", {"deep": ("../repo.git", repo)})
    urls = {"a b": (source, repo), "middle": ("../middle.git", middle)}
    top = await with_submodules(git, origin, "top.git", urls)
    clone, work = ("clone", "--cache", cache.url, f"{origin.url}/top.git"), git.home / "top"

    await cli(*clone, "--recurse-submodules", "-j", "2")

    assert files_in(work) == top.files
    assert await served(cache) == 2 + 12 + 2 + 12
    assert len(asked_directly(origin)) == 4  # the commits and trees of each
    assert not (await git("status", "--short", cwd=work)).text
    await git("submodule", "deinit", "middle", cwd=work)
    assert (await cli("detach", cwd=work)).stderr == "cacheproxy: detached\n"
    assert not any("cacheproxy" in file.read_text() for file in work.glob(".git/**/config"))
    assert not list(work.rglob("cacheproxy*"))

    await cli(*clone, "some", "--recurse-submodules=a b", "--shallow-submodules")
    assert checked_out(git.home / "some/a b") == repo.files
    assert not list((git.home / "some/middle").iterdir())
    assert (await git("rev-list", "--count", "HEAD", cwd=git.home / "some/a b")).text == "1"


@pytest.mark.parametrize("place", ["url", "helper", "header"])
async def test_private_path_may_hold_plus_and_parentheses(git, cli, origin, cache, place):
    repo = await origin.add("c++/a(b)@c.git")
    origin.grant(repo.name, ALICE)
    url = f"{origin.url}/{repo.name}"
    if place == "helper":
        await git("config", "--global", "credential.helper", "store")
        (git.home / ".git-credentials").write_text(signed_in(origin.url) + "\n")
    elif place == "header":
        header = f"Authorization: {ALICE['Authorization']}"
        await git("config", "--global", f"http.{url}.extraHeader", header)

    await cli("clone", "--cache", cache.url, signed_in(url) if place == "url" else url, "work")

    assert await served(cache) == 12
    await cli("doctor", cwd=git.home / "work")


@pytest.mark.parametrize("options", [(), ("--bare",)])
async def test_helper_lands_in_the_new_clone_for_all_who_share_it(
    git, cli, cache, source, work, options
):
    await git("config", "--global", "safe.bareRepository", "explicit")

    await cli("clone", "--cache", cache.url, *options, source, "new", GIT_DIR=work / ".git")

    [program] = git.home.rglob("cacheproxy.sh")
    assert program.is_relative_to(git.home / "new")
    program.with_name("config").chmod(0o666)
    await cli("attach", "--cache", cache.url, GIT_DIR=program.parent)
    assert program.stat().st_mode & 0o777 == 0o666


async def test_timeout_that_the_helper_ignores_does_not_stop_a_clone(git, cli, cache, repo, source):
    await cli("clone", "--cache", cache.url, "-c", "cacheproxy.connectTimeout=1.5", source)

    assert checked_out(git.home / "repo") == repo.files
