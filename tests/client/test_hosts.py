"""`attach --global` and `--system` for a whole host, judged by who then asks the origin."""

import os
import re
import shutil

import pytest

from cacheproxy.gitconfig import helpers
from tests.client.steps import (
    asked_directly,
    files_in,
    from_now,
    notes,
    script,
    with_login_in_a_header,
    with_submodules,
)
from tests.support import wire
from tests.support.clones import land
from tests.support.faults import answer
from tests.support.git import checked_out, run
from tests.support.origin import ALICE, BOB, signed_in
from tests.support.repos import MIB, noise_files


def tree(folder):
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}


async def test_every_kind_of_clone_goes_through_the_cache(git, origin, repo, source, host_wide):
    for options in ((), ("--depth=1",), ("--filter=blob:none",), ("--filter=tree:0",)):
        assert checked_out(await git.clone(source, *options)) == repo.files
    sparse = await git.clone(source, "--filter=blob:none", "--sparse")
    await git("sparse-checkout", "add", "dir1", cwd=sparse)
    await git.clone(source, "--mirror")

    assert {name[:4] for name in checked_out(sparse)} == {"dir1"}
    assert origin.fetches and not asked_directly(origin)
    remotes = await git("remote", "-v", cwd=sparse)
    assert remotes.text == f"origin\t{source} (fetch) [blob:none]\norigin\t{source} (push)"


async def test_existing_clone_fetches_through_the_cache_and_pushes_past_it(
    git, cli, origin, front, repo, source
):
    work, big = await git.clone(source), noise_files(2, MIB)
    await cli("attach", "--cache", front.url, "--global", origin.url)
    origin.log.clear()
    await land(git, repo, big)

    pulled = await git("pull", cwd=work)
    assert checked_out(work) == repo.files | big
    assert not notes(pulled) and not asked_directly(origin)

    await git("config", "http.receivepack", "true", cwd=repo.path)
    front.requests.clear()
    tip = await git.commit(work, noise_files(2, MIB, "more"))
    await git("push", "--force-with-lease", cwd=work)
    assert (await git("rev-parse", "main", cwd=repo.path)).text == tip
    await git("config", "receive.denyNonFastForwards", "true", cwd=repo.path)
    refused = await git("push", "origin", "+main~:main", cwd=work, check=False)
    assert refused.code == 1 and "non-fast-forward" in refused.stderr
    assert not front.requests


async def test_many_refs_no_refs_and_sha256_come_through_whole(
    git, origin, repo, source, host_wide
):
    tip = (await git("rev-parse", "main", cwd=repo.path)).text
    names = sorted(f"refs/tags/é-{number}" for number in range(4000))
    (repo.path / "packed-refs").write_text("".join(f"{tip} {name}\n" for name in names))
    await git("init", "--bare", origin.root / "empty.git")
    other = await origin.add("other.git", object_format="sha256")

    work = await git.clone(source)
    assert (
        await git("for-each-ref", "--format=%(refname)", "refs/tags", cwd=work)
    ).text.split() == names
    (repo.path / "packed-refs").write_text("".join(f"{tip} refs/x/{n:06}\n" for n in range(30_000)))
    assert len((await git("ls-remote", "origin", "x/*", cwd=work)).text.splitlines()) == 30_000
    assert not (await git("ls-remote", "origin", cwd=await git.clone(f"{origin.url}/empty"))).text
    assert checked_out(await git.clone(f"{origin.url}/other", "--filter=blob:none")) == other.files
    assert not asked_directly(origin)


async def test_origin_without_version_2_or_filters_is_cached(git, cli, start_origin, start_cache):
    origin = await start_origin(config={"uploadpack.allowFilter": "false"})
    origin.v0_only, repo, cache = True, await origin.add(), await start_cache(origin.url)
    await cli("attach", "--cache", cache.url, "--global", origin.url)

    assert checked_out(await git.clone(f"{origin.url}/repo.git")) == repo.files
    assert not asked_directly(origin)
    old = await git.clone(f"{origin.url}/repo.git", "-c", "protocol.version=0")
    assert checked_out(old) == repo.files


async def test_submodules_go_through_the_cache(git, origin, repo, source, store, host_wide):
    urls = {"far": source, "near": "../repo.git", "ssh": "git@127.0.0.1:repo.git"}
    top = await with_submodules(git, origin, "top.git", {p: (u, repo) for p, u in urls.items()})
    rule = f"url.{origin.url}/.insteadOf=git@127.0.0.1:"

    await git("-c", rule, "clone", "--recurse-submodules", f"{origin.url}/top.git")

    assert files_in(git.home / "top") == top.files
    assert not asked_directly(origin)


@pytest.mark.parametrize("place", ["url", "odd url", "token as user", "header", "helper", "prompt"])
async def test_login_is_handed_over_and_left_nowhere(
    git, origin, front, host_wide, tmp_path, place
):
    repo = await origin.add("c++/a (b).git")
    origin.grant(repo.name, ALICE)
    url, env = f"{origin.url}/c++/a%20(b).git", {"GIT_EXEC_PATH": str(tmp_path / "exec")}
    real = (await git("--exec-path")).text
    for name in ("git", "git-remote-http"):
        script(
            tmp_path / "exec" / name, f'echo "${{0##*/}} $*" >>~/commands; exec {real}/{name} "$@"'
        )
    if place == "url":
        url = signed_in(url)
    elif place == "odd url":
        url = signed_in(url, password="alice%2Dsecret")
    elif place == "token as user":
        origin.grant(repo.name, wire.basic("a-secret", ""))
        url = url.replace("://", "://a-secret@")
    elif place == "header":
        header = f"AUTHORIZATION: {ALICE['Authorization'].replace('Basic', 'basic')}"
        env["GIT_CONFIG_PARAMETERS"] = f"'http.{origin.url}/.extraheader={header}'"
    elif place == "helper":
        helper = script(tmp_path / "helper", "echo username=alice; echo password=alice-secret")
        await git("config", "--global", f"credential.{origin.url}.helper", helper)
    else:
        answering = "case $1 in User*) echo alice ;; *) echo alice-secret ;; esac"
        env["GIT_ASKPASS"] = script(tmp_path / "helper", answering)

    result = await git("clone", "--filter=blob:none", url, "work", env=env)

    assert checked_out(git.home / "work") == repo.files
    assert not notes(result) and not asked_directly(origin)
    first = next(headers for path, headers in front.requests if "/info/refs" in path)
    assert "Authorization" not in first
    holding = {path.name for path, text in tree(tmp_path).items() if text and b"-secret" in text}
    assert holding <= ({"config", "commands", "HEAD", "main"} if "secret" in url else {"helper"})
    commands = (git.home / "commands").read_text().splitlines()
    assert any(line.startswith(f"git-remote-http {front.url}") for line in commands)
    # Git gives the URL to any remote helper, as it does to its own.
    assert all(line.startswith("git remote-cacheproxy ") for line in commands if "secret" in line)


async def test_credential_helper_sees_the_users_own_variables(
    git, origin, source, store, host_wide
):
    names = re.findall(r"\b([a-z_]+)=", helpers.program(helpers.HOST))
    env = {name.lstrip("_"): "mine" for name in names}
    helper = script(git.home / "helper", "env >~/seen")
    await git("config", "--global", "--replace-all", "credential.helper", helper)
    await git("config", "--global", "--add", "credential.helper", "store")

    await git("clone", source, env=env)

    seen = (git.home / "seen").read_text().splitlines()
    assert len(env) > 40 and {f"{name}=mine" for name in env} <= set(seen)


async def test_strangers_url_stays_text(git, origin, start_origin, front, repo, store, host_wide):
    quoted, other = await origin.add("it's=.git"), await start_origin()
    origin.grant(quoted.name, ALICE)
    store.write_text(signed_in(other.url, "bob", "bob-secret") + "\n")
    setting = f"x.a=b'%20'core.askPass={script(git.home / 'run', 'touch ~/ran')}'%20'url.c"

    await git.clone(signed_in(f"{origin.url}/{quoted.name}"))
    assert not asked_directly(origin)
    front.requests.clear()
    for url in (
        signed_in(f"{origin.url}/{setting.replace('%20', ' ')}"),
        f"{other.url}#@{origin.url.removeprefix('http://')}/{quoted.name}",
    ):
        await git("clone", url, "work", check=False)
    assert not front.requests and not (git.home / "ran").exists()


async def test_prompt_is_in_the_origins_name_and_its_answer_is_stored_for_the_origin(
    git, origin, repo, source, store, host_wide
):
    store.unlink()
    answering = 'echo "$1" >>~/asked; case $1 in User*) echo alice ;; *) echo alice-secret ;; esac'
    env = {"GIT_ASKPASS": script(git.home / "askpass", answering)}

    refused = await git("clone", source, "none", check=False)
    await git("clone", "--filter=blob:none", source, env=env)

    assert notes(refused) == [
        f"fatal: could not read Username for '{origin.url}': terminal prompts disabled"
    ]
    asked = (git.home / "asked").read_text().splitlines()
    assert len(asked) == 2 and origin.url in asked[0]
    assert store.read_text().replace("%3a", ":") == f"{signed_in(origin.url)}\n"
    assert not asked_directly(origin)


async def test_wrong_answer_is_asked_for_once_and_harms_no_other_job(
    git, origin, repo, source, host_wide
):
    origin.grant(repo.name, ALICE)
    env = {"GIT_ASKPASS": script(git.home / "askpass", "echo $1 >>~/asked; echo $ANSWER")}
    origin.always(
        answer(403), lambda seen: seen.headers.get("Authorization") == BOB["Authorization"]
    )

    wrong = await git("clone", source, env=env | {"ANSWER": "wrong"}, check=False)
    assert len((git.home / "asked").read_text().splitlines()) == 2
    forbidden = await git("clone", signed_in(source, "bob", "bob-secret"), check=False)
    await git("clone", source.replace("://", "://alice@"), env=env | {"ANSWER": "alice-secret"})

    assert "Authentication failed" in wrong.stderr and "403" in forbidden.stderr
    assert "does not serve" not in forbidden.stderr and not asked_directly(origin)


async def test_token_in_a_header_stays_out_of_gits_trace(
    git, origin, front, repo, source, host_wide
):
    await with_login_in_a_header(git, origin, repo)

    result = await git("clone", "--filter=blob:none", source, env={"GIT_CURL_VERBOSE": "1"})

    assert front.url.removeprefix("http://") in result.stderr
    assert "alice-secret" not in result.stderr and ALICE["Authorization"] not in result.stderr
    opening = ["Authorization" in sent for path, sent in front.requests if "repo.git/info" in path]
    assert opening == [False, True, True]


async def test_alias_is_covered_and_a_broken_set_up_goes_direct(git, cli, origin, cache, repo):
    await git("config", "--global", f"url.{origin.url}/.insteadOf", "work:")
    await cli("attach", "--cache", cache.url, "--global", origin.url)
    work = await git.clone("work:repo.git")
    assert not asked_directly(origin)

    without_tools = await run(
        shutil.which("git"), "fetch", cwd=work, env={"HOME": str(git.home), "PATH": "/none"}
    )
    next(git.home.glob(".config/cacheproxy/*.sh")).unlink()
    assert not notes(without_tools) + notes(await git("fetch", cwd=work))


async def test_only_the_origins_own_refusal_erases_a_login(
    git, origin, front, repo, source, store, host_wide
):
    front.refuses = lambda path, body: 401
    await git.clone(source)
    assert "alice-secret" in store.read_text()

    front.refuses = lambda path, body: None
    origin.grant(repo.name, BOB)
    origin.revoke(repo.name, ALICE)
    result = await git("clone", source, "again", check=False)
    assert notes(result)[-1] == f"fatal: Authentication failed for '{source}/'"
    assert not store.read_text()


async def test_login_that_cannot_be_handed_over_causes_no_prompt(
    git, origin, repo, source, host_wide
):
    origin.grant(repo.name, ALICE)
    origin.grant(repo.name, {"Private-Token": "t"})
    await git("config", "--global", f"http.{origin.url}.extraHeader", "Private-Token: t")
    env = {"GIT_ASKPASS": script(git.home / "askpass", "touch ~/asked")}

    result = await git("clone", source, env=env)

    assert "this kind of login cannot be handed" in "".join(notes(result))
    assert checked_out(git.home / "repo") == repo.files
    assert not (git.home / "asked").exists()


async def test_plain_http_off_loopback_gets_no_login(git, cli, origin, front, repo, source, store):
    host = front.url.replace("http://127.0.0.1", "cache.invalid")
    # The name is never looked up: git is told that it stands for loopback.
    await git("config", "--global", "http.curloptResolve", f"{host}:127.0.0.1")
    await git("config", "--global", "http.extraHeader", "Private-Token: for-all-hosts")
    attach = ("attach", "--cache", f"http://{host}", "--global", origin.url)

    await cli(*attach)
    result = await git("clone", signed_in(source))

    assert "plain HTTP, so it gets no login" in result.stderr
    assert not any({"Authorization", "Private-Token"} & set(sent) for _, sent in front.requests)
    await cli(*attach, "--allow-http-credentials")
    origin.log.clear()
    await git.clone(source)
    assert not asked_directly(origin)


async def test_group_covers_itself_and_no_login_reaches_another_origin(
    git, cli, origin, start_origin, start_cache, tmp_path
):
    other, file = await start_origin(), tmp_path / "cache.toml"
    file.write_text(f'[[origins]]\nprefix = "team/lab"\norigin = "{other.url}"\n')
    cache = await start_cache(origin.url, "--config", file)
    for name in ("a+(b)/app.git", "a+(b)c/app.git", "team/lab/app.git", "team/app.git"):
        origin.grant((await origin.add(name)).name, ALICE)
    for group in ("a+(b)", "team"):
        await cli("attach", "--cache", cache.url, "--global", f"{origin.url}/{group}/")

    async def goes_direct(path: str) -> bool:
        await from_now(origin, cache)
        await git.clone(signed_in(f"{origin.url}/{path}"))
        return bool(asked_directly(origin))

    assert not await goes_direct("a+(b)/app.git")
    assert not await goes_direct("a+%28b%29/app")
    assert await goes_direct("a+(b)c/app.git")
    assert not await goes_direct("team/app.git")
    for hidden in ("lab", "%6cab", "x/../lab"):
        assert await goes_direct(f"team/{hidden}/app.git")
    assert not other.log


@pytest.mark.parametrize("kind", ["ssh", "path", "bundle", "other host"])
async def test_origin_that_is_elsewhere_works_as_before(
    git, origin, start_origin, repo, source, host_wide, tmp_path, kind
):
    elsewhere = await start_origin()
    fork = await elsewhere.add("it's.git", {"fork": b"1"})
    await git("config", "http.receivepack", "true", cwd=fork.path)
    ssh = 'echo "$GIT_PROTOCOL $*" >>~/ssh.log; for last; do :; done; exec sh -c "git ${last#git-}"'
    await git("config", "--global", "core.sshCommand", script(tmp_path / "bin/ssh", ssh) + " -i k")
    url = {
        "ssh": f"ssh://me@fork.invalid:22{fork.path}",
        "path": str(fork.path),
        "bundle": str(tmp_path / "bundle"),
        "other host": f"{elsewhere.url}/{fork.name}",
    }[kind]
    work = await git.clone(fork.path)
    await git("remote", "set-url", "origin", url, cwd=work)
    await git("remote", "add", "upstream", source, cwd=work)
    tip = await land(git, fork, noise_files(1, MIB))
    await git("bundle", "create", tmp_path / "bundle", "main", cwd=fork.path)

    await git("pull", "--all", cwd=work)

    assert (await git("config", "remote.origin.vcs", cwd=work)).text == "cacheproxy"
    assert (await git("rev-parse", "HEAD", cwd=work)).text == tip
    if kind != "bundle":
        tip = await git.commit(work, {"fork": b"2"})
        await git("push", cwd=work)
        assert (await git("rev-parse", "main", cwd=fork.path)).text == tip
    if kind == "ssh":
        first = (git.home / "ssh.log").read_text().splitlines()[0]
        assert first.startswith("version=2 -i k -o SendEnv=GIT_PROTOCOL -p 22 me@fork.invalid git-")


async def test_push_over_ssh_keeps_its_url_and_its_options(git, origin, repo, source, host_wide):
    ssh = f'printf %s "$*" >~/ssh.log; for last; do :; done; cd {origin.root}; exec sh -c "$last"'
    work, program = await git.clone(source), r"""env "A=é\b 1%s" git receive-pack"""
    for key, value in {
        "core.sshCommand": script(git.home / "bin/ssh", ssh),
        f"url.{origin.url}/.insteadOf": "git@127.0.0.1:",
        "url.git@127.0.0.1:.pushInsteadOf": f"{origin.url}/",
        "remote.origin.receivepack": program,
    }.items():
        await git("config", key, value, cwd=work)
    tip = await git.commit(work, {"new": b"1"})

    await git("push", "--ipv4", cwd=work)

    assert (await git("rev-parse", "main", cwd=repo.path)).text == tip
    words = (git.home / "ssh.log").read_text()
    assert words.startswith("-4 ") and words.endswith(f" git@127.0.0.1 {program} 'repo.git'")


async def test_another_name_can_be_covered(git, cli, origin, cache, repo, source):
    await cli("attach", "--cache", cache.url, "--remote", "up", "--global", origin.url)

    work = await git.clone(source, "--origin", "up")

    assert (await git("remote", cwd=work)).text == "up"
    assert not asked_directly(origin)


@pytest.mark.parametrize("shell_name", ["dash", "bash", "busybox"])
async def test_helpers_need_only_git_and_a_plain_shell(
    git, cli, origin, front, repo, source, store, work, host_wide, tmp_path, shell_name
):
    if not (program := shutil.which(shell_name)):
        pytest.skip(f"{shell_name} is not installed")
    await cli("attach", "--cache", front.url, cwd=work)
    (bare := tmp_path / "bare").mkdir()
    (bare / "git").symlink_to(shutil.which("git"))
    (bare / "sh").symlink_to(program)
    for name in ("base64", "cat", "date", "dd", "mkdir", "rm", "sleep", "tail", "tee"):
        (bare / name).symlink_to(program if shell_name == "busybox" else shutil.which(name))
    # Git runs an alias with the shell that it was built for, so hand each on to this one.
    for name in ("cacheproxy", "cacheproxy-files"):
        code = (await git("config", f"alias.remote-{name}", cwd=work)).text[1:]
        (bare / f"git-remote-{name}").write_text(f'#!{bare}/sh\n{code} "$@"\n')
        (bare / f"git-remote-{name}").chmod(0o755)
    env = {"PATH": str(bare)}
    origin.log.clear()

    results = [await git("clone", source, "a", env=env), await git("checkout", cwd=work, env=env)]
    assert not any(map(notes, results)) and not asked_directly(origin)
    front.refuses = lambda path, body: b"want" in body and 503
    assert len(notes(await git("clone", source, "b", env=env))) == 1

    assert checked_out(work) == checked_out(git.home / "b") == repo.files


@pytest.mark.parametrize("scope", ["--global", "--system"])
async def test_attach_can_be_repeated_and_detach_leaves_nothing(
    git, cli, shell, origin, cache, repo, source, tmp_path, scope
):
    (tmp_path / "etc").mkdir()
    (git.home / ".config").mkdir()

    def files():
        return tree(git.home) | tree(tmp_path / "etc")

    before, attach = files(), ("attach", "--cache", cache.url, scope)
    umask = os.umask(0o077)
    try:
        await cli(*attach, f"{origin.url}/")
    finally:
        os.umask(umask)
    once = files()
    await cli(*attach, origin.url)
    assert files().keys() == once.keys()
    await cli(*attach, f"{origin.url}/team/")
    await cli("detach", scope, f"{origin.url}/team")
    assert files().keys() == once.keys()

    stranger = {"HOME": str(tmp_path)} if scope == "--system" else {}
    await shell("git", "clone", source, tmp_path / "work", **stranger)
    assert not asked_directly(origin)
    assert all(path.stat().st_mode & 0o004 for path in (tmp_path / "etc").rglob("*"))
    await cli("detach", scope)
    assert files() == before
    await shell("git", "fetch", cwd=tmp_path / "work")


async def test_detach_spares_a_file_of_the_users_own(git, cli):
    (git.home / "cacheproxy.gitconfig").write_text("[cacheproxy]\nretryAfter = 9\n")
    await git("config", "--global", "include.path", "~/cacheproxy.gitconfig")
    before = tree(git.home)

    await cli("detach", "--global")

    assert tree(git.home) == before


async def test_url_that_cannot_be_covered_is_refused(git, cli, origin, cache, repo):
    origin.grant((await origin.add("private.git")).name, ALICE)
    before = tree(git.home)
    for url, why in [
        (f"{origin.url}/rpeo.git", "finds no such repository$"),
        (f"{origin.url}/team", "end its HTTP.S. URL with /$"),
        (f"{origin.url}/private.git", "gets no login"),
        ("https://misspelt.invalid/", f"serves {origin.url}, not https://misspelt.invalid/"),
    ]:
        result = await cli("attach", "--cache", cache.url, "--global", url, check=False)
        assert result.code == 1
        assert re.search(why, result.stderr, re.MULTILINE), result.stderr
    assert tree(git.home) == before
