"""An origin that misbehaves towards clones, fetches and lazy fetches alike."""

import hashlib

import pytest

from tests.support import wire
from tests.support.audit import at_rest, audit
from tests.support.clones import land, settle
from tests.support.faults import Gate, answer, cut, rewrite
from tests.support.origin import is_fetch
from tests.support.traffic import SOAK


def with_pack(edit):
    """Keeps what precedes the pack, such as a shallow boundary."""

    def change(body: bytes) -> bytes:
        before, found, rest = body.partition(wire.packet("packfile"))
        return before + wire.pack_reply(edit(wire.pack_in(rest))) if found else body

    return rewrite(change)


def corrupt(pack: bytes) -> bytes:
    body = bytearray(pack[:-20])
    body[len(body) // 2] ^= 0xFF
    return bytes(body) + hashlib.sha1(body).digest()


async def cut_off(reply, line) -> None:
    await cut(len(reply.body) * 3 // 4)(reply, line)


async def stall(reply, line) -> None:
    await Gate(after=len(reply.body) // 2)(reply, line)


async def pack_of(git, repo, *names: str) -> bytes:
    ids = (await git("rev-parse", *names, cwd=repo.path)).stdout
    return (await git("pack-objects", "--stdout", cwd=repo.path, stdin=ids)).stdout


@pytest.mark.soak
@pytest.mark.timeout(900 if SOAK else 180)
async def test_nothing_that_a_faulty_origin_sends_outlasts_the_fault(git, origin, traffic, start):
    other = await pack_of(git, await origin.add("other.git"), "main:dir0/sub0/file0.txt")
    faults = [
        cut_off,
        stall,
        with_pack(corrupt),
        with_pack(lambda _: other),
        answer(200, b"<html>Sign in</html>", {"Content-Type": "text/html"}),
    ]
    cache = await start("--upstream-timeout", "3")

    for _ in range(10 if SOAK else 1):
        await traffic.add_repos(1)
        for fault in faults:
            # Not for good: given the wrong objects, git asks again without end.
            origin.intercept(fault, times=1 if fault is stall else 4)
            await traffic.each_kind(cache, traffic.repos[-1:], 7 if SOAK else 3)
            origin.heal()

    assert traffic.failures
    await audit(git, traffic, cache)
    print(
        f"\nfaulty origin: {traffic.done.total()} operations right, {len(traffic.failures)} failed"
    )


async def test_a_clone_that_lacks_objects_is_not_repeated_to_others(git, origin, traffic, start):
    await traffic.add_repos(1)
    cache, [repo] = await start(), traffic.repos
    partial = await pack_of(git, repo, "main", "main^{tree}")

    for kind in ("full", "shallow"):
        origin.intercept(with_pack(lambda _: partial))
        assert await traffic.one(cache, kind, repo)
        await at_rest(cache)

    assert await traffic.one(cache, "full", repo) is None
    assert await traffic.one(cache, "shallow", repo) is None


async def test_a_broken_pull_leaves_no_file_in_the_history(git, origin, traffic, start):
    await traffic.add_repos(1)
    cache, [repo] = await start(), traffic.repos
    assert await traffic.one(cache, "full", repo) is None
    await settle(cache)
    await land(git, repo, {"pushed": b"new"})
    origin.always(with_pack(corrupt), when=is_fetch)

    assert await traffic.one(cache, "full", repo)

    await at_rest(cache)
