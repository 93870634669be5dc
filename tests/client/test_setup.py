"""clone, attach and detach, judged by where git then gets its files."""

import asyncio
import shutil
import signal
import ssl

import trustme

from tests.client.steps import notes, script, served, with_usual_timeout
from tests.support.faults import delay
from tests.support.git import checked_out
from tests.support.origin import is_info_refs, signed_in
from tests.support.proxy import Proxy


class Distant(Proxy):
    async def _serve(self, reader, writer):
        await asyncio.sleep(0.3)
        await super()._serve(reader, writer)


async def test_clone_takes_its_first_checkout_from_the_cache(git, cli, cache, repo, source):
    await cli("clone", source, "--cache", cache.url, "my work", "--", "--origin", "up")

    work = git.home / "my work"
    assert checked_out(work) == repo.files
    assert await served(cache) == 12
    assert (await git("config", "remote.up.url", cwd=work)).text == source
    await cli("doctor", cwd=work)
    await cli("detach", cwd=work)
    assert cache.url not in (work / ".git/config").read_text()
    assert not list(work.glob(".git/cacheproxy*"))


async def test_clone_falls_back_when_moved_bare_or_in_another_work_tree(
    git, cli, front, repo, source
):
    await cli("clone", "--cache", front.url, "--bare", f"{source}/")
    moved = (git.home / "repo.git").rename(git.home / "moved")
    await git("worktree", "add", "--no-checkout", "../tree", "main", cwd=moved)
    await front.stop()

    result = await git("reset", "--hard", cwd=git.home / "tree")

    assert notes(result) == [f"cacheproxy: {front.url} does not answer; using the origin for now"]


async def test_ssh_origin_is_found_below_a_base_path(git, cli, start_origin, start_cache):
    origin = await start_origin(base="/git")
    repo = await origin.add()
    cache = await start_cache(origin.url, "--prefix", "a/b")
    upload = f"cd '{repo.path.parent}' && git -c uploadpack.allowFilter=true upload-pack repo.git"
    ssh = {"GIT_SSH": script(git.home / "ssh", upload), "GIT_SSH_VARIANT": "ssh"}

    await cli("clone", "--cache", cache.url, "git@127.0.0.1:repo.git", **ssh)
    await cli(
        *("clone", "--cache", cache.url, "--http-url", f"{origin.url}/repo.git"),
        *("alias.invalid:repo.git", "aliased"),
        **ssh,
    )

    assert checked_out(git.home / "repo") == checked_out(git.home / "aliased") == repo.files
    assert await served(cache) == 24
    await cli("doctor", cwd=git.home / "repo", **ssh)


async def test_dead_cache_fails_attach_but_not_clone(git, cli, cache, repo, source, work):
    before = (work / ".git/config").read_bytes()
    await cache.stop()

    attached = await cli("attach", "--cache", cache.url, cwd=work, check=False)
    cloned = await cli("clone", "--cache", cache.url, source, "--", "--depth", "1")

    assert attached.code == 1
    assert (work / ".git/config").read_bytes() == before
    assert checked_out(git.home / "repo") == repo.files
    for result in (attached, cloned):
        assert f"{cache.url} cannot be reached" in result.stderr
        assert "refused" in result.stderr


async def test_caches_are_asked_in_order_and_detach_restores_the_config(
    git, cli, origin, cache, start_cache, repo, url, work
):
    second, config = await start_cache(origin.url), work / ".git/config"
    await git("config", f"http.{url}.lowSpeedTime", "9", cwd=work)
    before = config.read_bytes()
    flags = "--cache", cache.url, "--cache", second.url

    await cli("attach", *flags, cwd=work)
    once = config.read_bytes()
    await cli("attach", *flags, cwd=work)
    assert config.read_bytes() == once

    await git("cat-file", "-p", repo.blobs[0], cwd=work)
    assert (await served(cache), await served(second)) == (1, 0)
    await cache.stop()
    await git("cat-file", "-p", repo.blobs[1], cwd=work)
    assert await served(second) == 1
    await second.stop()
    await git("fetch", "--all", cwd=work)
    await git("checkout", cwd=work)
    assert checked_out(work) == repo.files

    await cli("detach", cwd=work)
    assert config.read_bytes() == before


async def test_nearest_cache_goes_first(git, cli, cache, url, work):
    async with Distant(int(cache.url.rpartition(":")[2])) as far:
        await cli("attach", "--nearest", "--cache", far.url, "--cache", cache.url, cwd=work)

    urls = await git("config", "--get-regexp", r"remote\.cacheproxy.*\.url", cwd=work)
    assert urls.text.split()[1::2] == [url, f"{far.url}/repo.git"]


async def test_silent_cache_is_given_up_on(git, cli, cache, repo, work):
    await cli("attach", "--cache", cache.url, cwd=work)
    with_usual_timeout(git)
    cache.process.send_signal(signal.SIGSTOP)

    result = await git("checkout", cwd=work)

    assert f"{cache.url} does not answer" in result.stderr
    assert checked_out(work) == repo.files


async def test_slow_verdict_and_slow_miss_are_waited_for(git, cli, origin, cache, repo, work):
    await cli("attach", "--cache", cache.url, cwd=work)
    origin.intercept(delay(3.5), is_info_refs)
    # The request's own bytes keep curl's average up for 6 s before its time limit starts.
    origin.intercept(delay(14))

    result = await git("checkout", cwd=work)

    assert not result.stderr
    assert checked_out(work) == repo.files
    assert origin.wanted.count(repo.blobs[0]) == 1


async def test_global_covers_clones_of_that_repository_alone(
    git, cli, origin, cache, repo, source, store
):
    await origin.add("repo.git-too")
    config = git.home / ".gitconfig"
    before = config.read_bytes()
    await cli("attach", "--cache", cache.url, "--global", source)
    once = config.read_bytes()
    await cli("attach", "--cache", cache.url, "--global", source)
    assert config.read_bytes() == once

    other = await git.clone(f"{source}-too", "--filter=blob:none")
    assert cache.url not in (await git("config", "--list", cwd=other)).text
    for spelling in (source, signed_in(source.removesuffix(".git"))):
        work = await git.clone(spelling, "--filter=blob:none")
        assert checked_out(work) == repo.files
    assert await served(cache) == 24
    await cli("doctor", cwd=work)

    await cli("detach", "--global", f"{source}-too")
    assert config.read_bytes() == once
    await cli("detach", "--global")
    assert config.read_bytes() == before
    assert not (git.home / ".config/cacheproxy").exists()
    assert cache.url not in (await git("config", "--list", cwd=work)).text


async def test_lookup_trusts_the_ca_given_to_git_old_or_new(
    git, cli, origin, start_cache, source, tmp_path
):
    ca, ca_file, cert = trustme.CA(), tmp_path / "ca.pem", tmp_path / "cert.pem"
    ca.cert_pem.write_to_path(ca_file)
    ca.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(cert)
    trust = ssl.create_default_context(cafile=ca_file)
    cache = await start_cache(origin.url, "--tls-cert", cert, trust=trust)
    real = shutil.which("git")
    without_get = f'test "$1" = remote-https && echo fetch && exit 1\nexec {real} "$@"'
    script(tmp_path / "old/git", without_get)
    clone, trusting = ("clone", "--cache", cache.url, source), ("-c", f"http.sslCAInfo={ca_file}")

    assert "certificate" in (await cli(*clone, "wary")).stderr
    await cli(*clone, "new", "--", *trusting)
    await cli(*clone, "old", "--", *trusting, PATH=f"{tmp_path}/old:{real.rpartition('/')[0]}")

    assert await served(cache) == 24


async def test_mistakes_get_one_clear_message(git, cli, origin, source, work):
    full, attach = await git.clone(source), ("attach", "--cache", origin.url)
    for args, cwd, message in [
        (attach, git.home, "run this in a clone"),
        (attach, full, "not a partial clone"),
        (attach, work, "not a cache's base URL"),
        (("attach", "--cache", "cache:8080"), work, "starts with https://"),
        ((*attach, "--global", "git@127.0.0.1:"), work, "only by its HTTP(S) URL"),
        (("clone", "--cache", origin.url, source, "--depth"), git.home, "--depth needs a value"),
        (("clone", "--cache", origin.url), git.home, "give the origin's URL"),
        (("detach", "--depth"), work, "unrecognized arguments: --depth"),
        (("clone", source), git.home, "--cache URL"),
    ]:
        result = await cli(*args, cwd=cwd, check=False)
        assert result.code != 0
        assert message in result.stderr
        assert "Traceback" not in result.stderr
