"""A cache that fails costs one calm line, once. How long that takes is for the benchmark."""

import asyncio
import os
import shutil
import signal
import ssl

import pytest
import trustme

from tests.client.steps import (
    asked_directly,
    notes,
    script,
    served,
    with_login_in_a_header,
    with_usual_timeout,
)
from tests.support.clones import land
from tests.support.faults import Gate, answer, delay
from tests.support.git import checked_out
from tests.support.origin import ALICE, is_info_refs, is_listing, signed_in

HOST, CLONE, REPOSITORY = "whole host", "attached clone", "one repository"


@pytest.fixture
def attach(cli, origin, source, work):
    async def run(way: str, *fronts, flags=()) -> None:
        scope = {HOST: ("--global", origin.url), CLONE: (), REPOSITORY: ("--global", source)}[way]
        caches = (word for front in fronts for word in ("--cache", front.url))
        await cli("attach", *caches, *flags, *scope, cwd=work)
        origin.log.clear()

    return run


@pytest.fixture
def fetch_one(git, repo, work):
    """One more lazy fetch. Gives what it said."""
    names = iter(repo.files)

    async def run() -> list[str]:
        name = next(names)
        result = await git("cat-file", "blob", repo.blob(name), cwd=work)
        assert result.stdout == repo.files[name]
        return notes(result)

    return run


def remembered(git):
    return git.home.parent / "cacheproxy-/memory"


@pytest.mark.parametrize("way", [HOST, CLONE, REPOSITORY])
async def test_each_failure_is_told_once_and_remembered(git, origin, front, attach, fetch_one, way):
    await attach(way, front)

    async def expect(why: str) -> None:
        assert await fetch_one() == [f"cacheproxy: {front.url} {why}; using the origin for now"]
        await front.serve()
        front.requests.clear()
        assert await fetch_one() == []
        assert not front.requests
        remembered(git).unlink()

    await front.stop()
    await expect("does not answer")
    with_usual_timeout(git)
    await front.drop()
    await expect("does not answer")
    front.refuses = lambda path, body: 503
    await expect("answers HTTP 503")
    front.refuses = lambda path, body: body and 502
    await expect("answers HTTP 502")
    front.refuses = lambda path, body: 403
    await expect("does not serve this repository")
    assert len(asked_directly(origin)) == 10
    assert [path.name for path in remembered(git).parent.iterdir()] == []


async def test_tls_that_stalls_or_is_not_trusted_falls_back(
    git, cache, start_front, attach, fetch_one, tmp_path
):
    ca, context = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    ca.issue_cert("127.0.0.1").configure_cert(context)
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    front = await start_front(cache, context)
    await git("config", "--global", "http.sslCAInfo", tmp_path / "ca.pem")
    await attach(HOST, front)

    assert await fetch_one() == []
    await git("config", "--global", "--unset", "http.sslCAInfo")
    assert "does not trust the certificate" in "".join(await fetch_one())
    remembered(git).unlink()
    with_usual_timeout(git)
    await front.stall()
    assert "does not answer" in "".join(await fetch_one())
    assert await served(cache) == 1


async def test_failure_is_forgotten_in_time_and_holds_for_its_repository_alone(
    git, origin, cache, front, attach, fetch_one
):
    await attach(HOST, front)
    front.refuses = lambda path, body: path.startswith("/repo") and 404
    await fetch_one()
    front.refuses = lambda path, body: None
    await git.clone(f"{origin.url}/{(await origin.add('other.git')).name}")
    time, fact = remembered(git).read_text().split(" ", 1)

    for age, direct in ((100, 2), (120, 2)):
        remembered(git).write_text(f"{int(time) - age} {fact}")
        await fetch_one()
        assert len(asked_directly(origin)) == direct


async def test_clone_goes_on_at_the_origin_after_its_refs_came_from_the_cache(
    git, origin, front, repo, source, store, host_wide
):
    front.refuses = lambda path, body: b"want" in body and 503

    result = await git("clone", source)

    assert notes(result) == [f"cacheproxy: {front.url} answers HTTP 503; using the origin for now"]
    assert checked_out(git.home / "repo") == repo.files
    [direct] = [s for s in origin.log if s.body and "cacheproxy" not in s.headers["User-Agent"]]
    assert direct.wants


async def test_fetch_goes_on_at_the_origin_after_a_round_of_negotiation(
    git, origin, front, repo, source, host_wide
):
    work = await git.clone(source)
    for number in range(20):  # more than git names in its first round
        await land(
            git,
            work / ".git",
            {"own": b"%d" % number},
            parent="refs/heads/main",
            date=2 * 10**9 + number,
        )
    tip, rounds = await land(git, repo, {"new": b"1"}), []
    front.refuses = lambda path, body: (
        b"have" in body and (rounds.append(body) or len(rounds) > 1) and 503
    )

    result = await git("fetch", cwd=work)

    assert len(rounds) == 2 and len(notes(result)) == 1
    assert (await git("rev-parse", "origin/main", cwd=work)).text == tip


@pytest.mark.parametrize("tee", ["GNU", "BSD"])
async def test_request_larger_than_gits_buffer_is_taken_to_the_origin_whole(
    git, origin, front, host_wide, tmp_path, tee
):
    if tee == "BSD":  # which writes to the files that it is given first, and to its output last
        script(tmp_path / "bin/tee", f'exec {shutil.which("tee")} -a /dev/fd/9 9>&1 >"$1"')
    repo = await origin.add("wide.git", {f"{n}": b"%d" % n for n in range(5000)})
    work = await git.clone(f"{origin.url}/wide.git", "--filter=blob:none", "--no-checkout")
    front.refuses = lambda path, body: body and 503
    env = {"PATH": f"{tmp_path}/bin:{os.environ['PATH']}"}

    await git("-c", "http.postBuffer=70000", "checkout", cwd=work, env=env)

    assert checked_out(work) == repo.files
    assert [len(seen.wants) for seen in asked_directly(origin)] == [5000]


async def test_caches_own_error_falls_back_too(git, origin, front, attach, fetch_one):
    await attach(HOST, front)
    origin.always(answer(503), lambda seen: seen.wants and seen not in asked_directly(origin))

    assert "answers HTTP 50" in "".join(await fetch_one())


async def test_pack_that_is_cut_fails_one_command(git, front, repo, source, host_wide):
    front.cuts_packs = True

    first = await git("clone", source, check=False)

    assert first.code and f"{front.url} broke off its reply" in first.stderr
    assert checked_out(await git.clone(source)) == repo.files


async def test_cache_that_waits_for_its_origin_is_not_given_up_on(git, origin, source, host_wide):
    with_usual_timeout(git)
    origin.intercept(delay(2.5), is_info_refs)
    origin.intercept(delay(1.5), is_listing)

    assert not notes(await git("clone", source))
    assert not asked_directly(origin)


@pytest.mark.parametrize("way", [HOST, CLONE])
async def test_caches_take_over_in_order(
    git, origin, cache, repo, start_front, attach, fetch_one, way
):
    await with_login_in_a_header(git, origin, repo)
    first, second, third = fronts = [await start_front(cache) for _ in range(3)]
    await attach(way, *fronts)
    with_usual_timeout(git)
    await first.drop()
    await second.drop()

    dead = f"{first.url} does not answer; {second.url} does not answer"
    assert await fetch_one() == [f"cacheproxy: {dead}; using {third.url} for now"]
    assert await fetch_one() == []
    assert await served(cache) == 2


@pytest.mark.parametrize("way", [HOST, CLONE])
async def test_laptop_that_moves_finds_the_nearest_cache(
    git, origin, cache, start_front, attach, fetch_one, way
):
    home, office = fronts = [await start_front(cache) for _ in range(2)]
    await attach(way, *fronts, flags=["--nearest"])

    async def used():
        for front in fronts:
            front.requests.clear()
        await fetch_one()
        return [f for f in fronts if any("/repo.git" in path for path, _ in f.requests)]

    home.delay = 1
    assert await used() == [office]
    home.delay, office.delay = 0, 0.05
    assert await used() == [office]
    assert not home.requests
    office.delay = 1
    remembered(git).unlink()  # as when its time is up
    assert await used() == [home]
    office.delay = 0
    await home.stop()
    assert await used() == [office]
    assert not asked_directly(origin)


async def test_clone_without_a_login_says_so_once(
    origin, repo, front, attach, fetch_one, git, work
):
    await attach(CLONE, front)
    front.refuses = lambda path, body: 401

    [line] = await fetch_one()

    assert line.startswith(f"cacheproxy: git has no login for {origin.url}/repo.git")
    assert await fetch_one() == []


async def test_folder_that_is_not_the_users_own_is_not_used(git, front, attach, fetch_one, work):
    await attach(HOST, front)
    remembered(git).parent.rmdir()
    remembered(git).parent.symlink_to(git.home)
    await front.stop()

    assert len(await fetch_one()) == 1
    assert await fetch_one() == []
    assert not remembered(git).exists()


async def test_attached_clone_takes_its_login_along_to_the_origin(
    git, origin, repo, source, front, attach, fetch_one, work
):
    origin.grant(repo.name, ALICE)
    await git("remote", "set-url", "origin", signed_in(source), cwd=work)
    await attach(CLONE, front)
    # As for a plain HTTP cache, where it must not displace the helper's own header.
    await git("config", f"http.{front.url}/repo.git.extraHeader", "", cwd=work)
    origin.always(answer(503), lambda seen: seen.wants and seen not in asked_directly(origin))

    # With some versions of curl git warns of any URL that has a login, also when it goes direct.
    [line] = (line for line in await fetch_one() if not line.startswith("warning: redirecting"))

    assert "answers HTTP 50" in line
    by_name = await git("fetch", "cacheproxy-1", cwd=work, check=False)
    assert "failed a moment ago" in by_name.stderr


async def test_attached_clone_falls_back_in_protocol_version_0(
    git, origin, repo, front, attach, fetch_one, work
):
    await git("config", "uploadpack.allowAnySHA1InWant", "true", cwd=repo.path)
    await git("config", "protocol.version", "0", cwd=work)
    await attach(CLONE, front)

    assert await fetch_one() == [] and not asked_directly(origin)
    with_usual_timeout(git)
    await front.drop()
    assert len(await fetch_one()) == 1


@pytest.mark.parametrize("way", [HOST, CLONE])
async def test_interrupt_while_the_origin_takes_over_leaves_nothing_running(
    git, origin, front, attach, work, way
):
    await attach(way, front)
    front.refuses, gate = lambda path, body: b"want" in body and 503, Gate()
    origin.always(gate, lambda seen: "cacheproxy" not in seen.headers["User-Agent"])
    # As a terminal would start it. The alias notes the process group.
    note_group = "alias.noted=!echo $PPID >~/group; exec env --default-signal git checkout"
    checkout = asyncio.create_task(git("-c", note_group, "noted", cwd=work, check=False))
    await gate.reached()

    os.killpg(int((git.home / "group").read_text()), signal.SIGINT)

    # This ends once the last process has let go of stderr.
    assert (await checkout).code
    assert {path.name for path in remembered(git).parent.iterdir()} <= {"memory"}
    gate.open()
