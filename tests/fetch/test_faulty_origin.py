"""What a faulty origin sends is reported to the client, and never kept."""

import pytest

from tests.support import wire
from tests.support.faults import answer, cut, rewrite, rewrite_pack
from tests.support.origin import is_fetch, is_info_refs
from tests.support.repos import KIB, noise_files

FAULTS = {
    "server error": answer(503, b"Down for repairs.\n"),
    "cut off": cut(after=100 * KIB),
    "ends early": rewrite(lambda body: body[: 100 * KIB]),
    "damaged object": rewrite_pack(wire.flip_a_byte),
    "wrong trailer": rewrite_pack(lambda pack: pack[:-20] + bytes(20)),
    "login page": answer(200, b"<html>Sign in</html>", {"Content-Type": "text/html"}),
    "dies on sideband": rewrite(lambda _: wire.packet("packfile") + wire.packet(b"\3no memory")),
}


@pytest.mark.parametrize("fault", FAULTS)
async def test_failed_fill_is_reported_and_not_cached(client, origin, cache, fault):
    repo = await origin.add("repo.git", noise_files(4, 64 * KIB))
    url = f"{cache.url}/{repo.name}"
    origin.always(FAULTS[fault], when=is_fetch)

    failed = await client.try_fetch(url, repo.blobs)

    assert failed.error
    assert not failed.error.startswith("connection broken")
    assert await cache.metric("store_objects") == 0
    origin.heal()
    await client.fetch(url, repo.blobs)


async def test_object_is_never_stored_under_an_id_it_does_not_have(client, origin, repo, url):
    wanted, other = repo.blobs[:2]
    wrong = await client.fetch(f"{origin.url}/{repo.name}", [other])
    origin.always(rewrite_pack(lambda _: wrong.pack), when=is_fetch)

    assert (await client.try_fetch(url, [wanted])).error

    origin.heal()
    await client.fetch(url, [wanted])


async def test_failed_access_check_lets_nobody_in_and_is_not_kept(client, origin, repo, url):
    origin.always(answer(500), when=is_info_refs)
    assert (await client.try_fetch(url, repo.blobs)).error
    assert origin.wanted == []

    origin.heal()
    await client.fetch(url, repo.blobs)


async def test_unreachable_origin_fails_misses_but_not_hits(client, origin, cache, repo, url):
    await client.fetch(url, repo.blobs[:1])
    await origin.stop()

    assert (await client.try_fetch(url, repo.blobs[1:])).error
    await client.fetch(url, repo.blobs[:1])
    assert await cache.metric("upstream_errors_total") >= 1


async def test_cut_pass_through_does_not_look_complete(git, client, origin, repo, url):
    head = (await git("rev-parse", "main", cwd=repo.path)).text
    origin.always(cut(after=200), when=is_fetch)

    assert (await client.try_fetch(url, [head], extra=["deepen 1"], strict=False)).error
