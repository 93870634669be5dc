"""Several origins behind one cache, and origins as they really are."""

import json

import pytest

from tests.support.git import checked_out
from tests.support.repos import similar_files


async def test_each_prefix_has_its_own_origin_parents_and_rules(
    origin, repo, start_origin, start_cache, git, client, tmp_path
):
    other, mirror = await start_origin("/git"), await start_origin()
    for host in (other, mirror):
        team = await host.add("team/repo.git", similar_files(version="other"))
    for name in ("team/secret.git", "stray.git"):
        await other.add(name)
    other.redirects["team/alias.git"] = f"{other.url}/team/secret.git"
    other.redirects["team/old.git"] = f"{other.url}/team/repo.git"
    file = tmp_path / "cache.toml"
    file.write_text(
        f'[[origins]]\nprefix = "/eu/lab/"\norigin = "{other.url}"\nparents = ["{mirror.url}"]\n'
        'allow = ["team/*"]\ndeny = ["*/secret"]\n'
    )
    cache = await start_cache(origin.url, "--config", file)
    lab = f"{cache.url}/eu/lab"

    assert checked_out(await git.clone(f"{cache.url}/repo.git")) == repo.files
    await client.fetch(f"{lab}/team/repo.git", team.blobs)
    assert mirror.wanted == sorted(team.blobs) and not other.wanted
    old = await git.clone(f"{lab}/team/old.git", "-c", "protocol.version=0")
    assert checked_out(old) == team.files
    for name in (
        "stray.git",
        "team/secret.git",
        "TEAM/%53ecret",
        "team/secret/.git",
        "team/alias.git",
    ):
        assert (await client.info_refs(f"{lab}/{name}")).status == 403
    refused = await git("ls-remote", f"{lab}/stray.git", check=False)
    assert "does not serve this repository" in refused.stderr
    assert json.loads((await cache.get("/-/origins"))[1])["origins"] == [
        {"prefix": "", "url": origin.url},
        {"prefix": "eu/lab", "url": other.url},
    ]


@pytest.mark.parametrize("kind", ["v0", "v0 sha256", "no filter", "v0, no filter", "renamed"])
async def test_lazy_fetches_are_cached_from(kind, start_origin, start_cache, git):
    full = await start_origin()
    filters = {"uploadpack.allowFilter": str("no filter" not in kind)}
    origin = await start_origin("/scm/base", config=filters)
    origin.v0_only = "v0" in kind
    for host in (full, origin):
        repo = await host.add("repo.git", object_format="sha256" if "256" in kind else "sha1")
    origin.redirects["old"] = f"{origin.url}/repo.git"
    cache = await start_cache(origin.url)
    promisor = f"remote.cache.url={cache.url}/{'old' if kind == 'renamed' else 'repo.git'}"
    for filter_ in ("blob:none", "blob:none", "tree:0"):
        options = [f"--filter={filter_}", "-c", promisor, "-c", "remote.cache.promisor=true"]
        before = len(origin.log)
        assert checked_out(await git.clone(f"{full.url}/repo.git", *options)) == repo.files
        if filter_ == "blob:none":
            asked = [seen.method for seen in origin.log[before:]]
    # Git then speaks v0 to the cache too, and so lists refs for each fetch.
    assert asked == (["GET"] if kind == "v0, no filter" else [])
    assert [oid for oid in origin.wanted if oid in repo.blobs] == sorted(repo.blobs)
    assert not set(full.wanted) & set(repo.blobs)


async def test_everything_else_works_with_a_v0_origin(origin, repo, url, git):
    origin.v0_only = True
    direct = f"{origin.url}/repo.git"
    author = await git.clone(url)
    await git("tag", "-a", "-m", "One", "v1", cwd=author)
    await git("push", "origin", "v1", cwd=author)
    for options in (["--symref"], ["--tags"]):
        listings = [(await git("ls-remote", *options, each)).text for each in (url, direct)]
        assert listings[0] == listings[1]
    shallow, full = await git.clone(url, "--depth=1"), await git.clone(url)
    await git.commit(full, {"local": b"only here"})
    tip = await git.commit(author, {"new": b"new"})
    await git("push", cwd=author)
    for work, options, count in [(full, [], 4), (shallow, [], 2), (shallow, ["--unshallow"], 4)]:
        await git("fetch", *options, cwd=work)
        listed = (await git("rev-list", "origin/main", cwd=work)).text.split()
        assert (listed[0], len(listed)) == (tip, count)
        await git("fsck", cwd=work)
