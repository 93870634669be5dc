"""CI jobs, unchanged, on a machine that is set up for a whole host.

Each job is the git commands that its program runs, as of actions/checkout f548e57 and
gitlab-runner d79f3e7b8.
"""

import base64
import itertools
import sys

import pytest

from tests.client.steps import (
    asked_directly,
    fetching_lines,
    files_in,
    from_now,
    script,
    with_submodules,
    with_usual_timeout,
)
from tests.support import wire
from tests.support.origin import signed_in

ACTIONS = """
cp ~/.gitconfig "$TEMP/.gitconfig"
export HOME=$TEMP
git config --global --add safe.directory "$PWD"
git init "$PWD"
git remote add origin "$HOST/top"
git config --local gc.auto 0
printf '[http "%s/"]\\n\\textraheader = AUTHORIZATION: basic %s\\n' "$HOST" "$BASIC" >"$TEMP/login"
git config --local "includeIf.gitdir:$PWD/.git.path" "$TEMP/login"
git -c protocol.version=2 fetch --no-tags --prune --no-recurse-submodules $OPTIONS origin \\
  "+$COMMIT:refs/remotes/origin/main"
git checkout --progress --force -B main refs/remotes/origin/main
git config --global include.path "$TEMP/login"
git config --global --add "url.$HOST/.insteadOf" git@127.0.0.1:
git submodule sync --recursive
git -c protocol.version=2 submodule update --init --force --depth=1 --recursive
"""
GITLAB = """
export GIT_TERMINAL_PROMPT=0 CI_JOB_TOKEN=$TOKEN
mkdir "$TEMP/template"
git config -f "$TEMP/template/config" fetch.recurseSubmodules false
git config -f "$TEMP/template/config" credential.interactive never
if test -n "$OPTIONS"; then
  git config -f "$TEMP/ext" "credential.$HOST.helper" ''
  git config -f "$TEMP/ext" --add "credential.$HOST.helper" \\
    '!f() { test "$1" != get || echo "password=$CI_JOB_TOKEN"; }; f'
  git config -f "$TEMP/ext" "credential.$HOST.username" job
  git config -f "$TEMP/ext" --add "url.$HOST/.insteadOf" git@127.0.0.1:
else
  git config -f "$TEMP/ext" "url.$SIGNED/top.git.insteadOf" "$HOST/top.git"
  git config -f "$TEMP/ext" "url.$SIGNED.insteadOf" "$HOST"
  git config -f "$TEMP/ext" "url.$SIGNED/.insteadOf" git@127.0.0.1:
fi
git config -f "$TEMP/template/config" include.path "$TEMP/ext"
git init "$PWD" --template "$TEMP/template"
git remote add origin "$HOST/top.git"
git -c 'http.userAgent=gitlab-runner 19 linux/amd64' fetch origin --no-recurse-submodules \\
  "+$COMMIT:refs/pipelines/1" +refs/heads/main:refs/remotes/origin/main --depth 20 --prune --quiet
git -c submodule.recurse=false checkout -f -q "$COMMIT"
git clean -ffdx
git submodule init
git submodule sync --recursive
git -c "include.path=$TEMP/ext" submodule update --init --recursive --depth 20
"""
JENKINS = """
git init "$PWD"
git fetch --tags --force --progress -- "$HOST/top.git" '+refs/heads/*:refs/remotes/origin/*'
git config remote.origin.url "$HOST/top.git"
git checkout -f "$COMMIT"
git -c "url.$HOST/.insteadOf=git@127.0.0.1:" submodule update --init --recursive
"""
ATTACH, FETCHED, REWRITTEN = "attach", "Without Python", "Rewritten URLs"


@pytest.fixture
def tokens(origin):
    """Each is good for all repositories, and ends the one before."""
    numbers, granted = itertools.count(), []

    def new(*repos) -> str:
        while granted:
            origin.revoke(*granted.pop())
        token = f"token-{next(numbers)}"
        granted.extend((repo.name, wire.basic("job", token)) for repo in repos)
        for grant in granted:
            origin.grant(*grant)
        return token

    return new


async def four_jobs(job, git, origin, cache, front) -> None:
    await job()
    assert not asked_directly(origin)
    await from_now(origin, cache)
    await job()
    assert not origin.fetches
    with_usual_timeout(git)
    for fail in (front.stop, front.drop):
        await fail()
        (git.home.parent / "cacheproxy-/memory").unlink(missing_ok=True)
        assert "fatal" not in (await job()).stderr


@pytest.mark.parametrize(
    ("set_up", "commands", "options"),
    [
        pytest.param(ATTACH, ACTIONS, "--depth=1", id="actions"),
        pytest.param(FETCHED, ACTIONS, "--filter=blob:none", id="actions-fetched"),
        pytest.param(REWRITTEN, ACTIONS, "--depth=1", id="actions-rewritten"),
        pytest.param(ATTACH, GITLAB, "", id="gitlab"),
        pytest.param(FETCHED, GITLAB, "without tokens in URLs", id="gitlab-fetched"),
        pytest.param(REWRITTEN, JENKINS, "", id="jenkins"),
    ],
)
async def test_job_runs_as_it_is(
    git, cli, shell, origin, cache, front, repo, tokens, tmp_path, set_up, commands, options
):
    urls = {"a": f"{origin.url}/repo.git", "b": "../repo.git"}
    if set_up != REWRITTEN:  # where git applies one rule to a URL, and not two
        urls["c"] = "git@127.0.0.1:team/lib.git"
    lib = await origin.add("team/lib.git", {"lib": b"1"})
    inner = {path: (url, lib if path == "c" else repo) for path, url in urls.items()}
    top = await with_submodules(git, origin, "top.git", inner)
    commit = (await git("rev-parse", "main", cwd=top.path)).text
    askpass = script(tmp_path / "askpass", 'case $1 in User*) echo job ;; *) echo "$TOKEN" ;; esac')
    hook = ""
    if set_up == ATTACH:
        (tmp_path / "etc").mkdir()
        await cli("attach", "--cache", front.url, "--system", f"{origin.url}/")
    else:
        hook = fetching_lines(set_up, front.url, origin.url)
        hook = hook.replace("?rewrite", f"?rewrite&cache={front.url}")
        hook = hook.replace("/gitconfig >", f"/gitconfig?cache={front.url} >")

    async def job():
        token = tokens(top, repo, lib)
        work, temp = tmp_path / token, tmp_path / f"{token}-temp"
        work.mkdir(), temp.mkdir()
        env = {"HOST": origin.url, "COMMIT": commit, "OPTIONS": options, "TEMP": str(temp)}
        env |= {"TOKEN": token, "SIGNED": signed_in(origin.url, "job", token)}
        env["BASIC"] = base64.b64encode(f"job:{token}".encode()).decode()
        env |= {"GIT_ASKPASS": askpass} if commands == JENKINS else {"GIT_TERMINAL_PROMPT": "0"}
        result = await shell("sh", "-ec", hook + commands, cwd=work, **env)
        assert files_in(work) == top.files
        return result

    await four_jobs(job, git, origin, cache, front)


async def test_pip_installs_a_private_dependency(
    git, shell, origin, cache, front, tokens, host_wide
):
    pytest.importorskip("hatchling", reason="building without a network needs hatchling")
    project = b'[project]\nname = "tiny"\nversion = "1"\n'
    project += b'[build-system]\nrequires = []\nbuild-backend = "hatchling.build"\n'
    repo = await origin.add("tiny.git", {"pyproject.toml": project, "tiny.py": b"IT = 1\n"})
    pip = (sys.executable, "-m", "pip", "install", "--no-index", "--no-build-isolation")

    async def job():
        token = tokens(repo)
        url = f"git+{signed_in(origin.url, 'job', token)}/tiny.git@main"
        result = await shell(*pip, "--no-compile", "--target", git.home / token, url)
        assert (git.home / token / "tiny.py").read_bytes() == b"IT = 1\n"
        return result

    await four_jobs(job, git, origin, cache, front)
