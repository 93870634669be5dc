"""Whatever is not a lazy fetch reaches the origin and comes back unchanged."""

import gzip
import hashlib
import io
import shutil

import pytest

from tests.support import wire
from tests.support.client import UPLOAD_PACK, V2
from tests.support.faults import Gate, answer
from tests.support.git import checked_out
from tests.support.origin import ALICE, signed_in
from tests.support.repos import KIB, MIB, noise

CLONES = [
    [],
    ["--depth=1"],
    ["--filter=blob:none"],
    ["--filter=blob:limit=1k"],
    ["--filter=tree:1"],
    ["--filter=blob:none", "--depth=2"],
    ["-c", "protocol.version=0"],
    ["-c", "protocol.version=0", "--filter=blob:none"],
]


async def test_clones_get_the_same_objects_as_from_the_origin(git, origin, repo, url):
    async def objects(source: str, options: list[str]) -> str:
        work = await git.clone(source, "--bare", *options)
        return (await git("cat-file", "--batch-all-objects", "--batch-check", cwd=work)).text

    for options in CLONES:
        direct = await objects(f"{origin.url}/{repo.name}", options)
        assert await objects(url, options) == direct, options


async def test_protocol_v0_partial_clone_checks_out(git, origin, repo, url):
    await git("config", "--global", "protocol.version", "0")

    assert checked_out(await git.clone(url, "--filter=blob:none")) == repo.files
    origin.log.clear()
    assert checked_out(await git.clone(url, "--filter=blob:none")) == repo.files
    assert not origin.fetches


async def test_refs_are_never_stale(git, repo, url):
    for version in (0, 2):
        listing = ["-c", f"protocol.version={version}", "ls-remote", url]
        await git(*listing)
        await git("branch", f"topic-{version}", "main", cwd=repo.path)
        assert f"refs/heads/topic-{version}" in (await git(*listing)).text


async def test_pushed_commit_reaches_other_clones(git, origin, repo, url):
    origin.grant(repo.name, ALICE)
    url = signed_in(url)
    writer = await git.clone(url)
    readers = [await git.clone(url, option) for option in ("--filter=blob:none", "--depth=1")]
    await git.commit(writer, {"new.txt": b"new\n"})

    await git("push", cwd=writer)

    for reader in readers:
        await git("pull", "--ff-only", cwd=reader)
        assert checked_out(reader) == repo.files | {"new.txt": b"new\n"}
    await git("fetch", "--unshallow", cwd=readers[1])
    assert (await git("rev-list", "--count", "HEAD", cwd=readers[1])).text == "4"


async def test_big_push_goes_through_chunked(git, origin, repo, url):
    work = await git.clone(url, "-c", "core.compression=0")
    head = await git.commit(work, {"big": noise(12 * MIB)})

    await git("push", cwd=work)

    assert (await git("rev-parse", "main", cwd=repo.path)).text == head
    assert len(origin.log[-1].body) > 12 * MIB


async def test_clone_streams_before_the_origin_is_done(git, client, origin, cache):
    repo = await origin.add("repo.git", {"big": noise(2 * MIB)})
    head = (await git("rev-parse", "main", cwd=repo.path)).text
    gate = origin.intercept(Gate(after=MIB))
    body = wire.packet(f"want {head} side-band-64k") + wire.FLUSH + wire.packet("done")

    url = f"{cache.url}/{repo.name}/git-upload-pack"
    async with client.http.post(url, data=body, headers=UPLOAD_PACK) as response:
        received = await response.content.readexactly(512 * KIB)
        gate.open()
        received += await response.content.read()

    assert repo.blob("big") in await client.check_pack(wire.pack_in(received), "sha1", strict=True)


async def test_gzip_and_chunked_bodies_arrive_intact(client, origin, url):
    body = wire.packet("command=ls-refs") + wire.DELIMITER + wire.packet("symrefs") + wire.FLUSH
    for data, encoding in [(body, {}), (gzip.compress(body), {"Content-Encoding": "gzip"})]:
        for chunked in (None, True):
            origin.log.clear()
            headers = V2 | UPLOAD_PACK | encoding
            response = await client.request(
                "POST", f"{url}/git-upload-pack", data=data, headers=headers, chunked=chunked
            )
            assert "refs/heads/main" in await response.text()
            assert origin.log[-1].body == body


async def test_probe_gets_an_empty_200(client, url):
    probe = await client.request(
        "POST", f"{url}/git-upload-pack", data=b"0000", headers=UPLOAD_PACK
    )
    assert (probe.status, await probe.text()) == (200, "")


async def test_probe_is_challenged_as_the_origin_would(client, origin, repo, url):
    # Git cannot replay the chunked body that follows, so this is its chance to sign in.
    origin.grant(repo.name, ALICE)
    probe = await client.request(
        "POST", f"{url}/git-upload-pack", data=b"0000", headers=UPLOAD_PACK
    )
    assert probe.status == 401


async def test_refusals_reach_the_user_in_gits_output(git, origin, cache, repo, url):
    async def complaint(*args, **options) -> str:
        result = await git(*args, check=False, **options)
        assert result.code != 0
        return result.stderr

    assert "remote: No such repository." in await complaint("clone", f"{cache.url}/absent.git")

    work = await git.clone(url, "--filter=blob:none")
    assert "not our ref" in await complaint("cat-file", "-p", "1" * 40, cwd=work)

    await git("config", "receive.denyNonFastForwards", "true", cwd=repo.path)
    assert "denying non-fast-forward" in await complaint("push", "origin", "+main~:main", cwd=work)

    await origin.add("private.git")
    origin.grant("private.git", ALICE)
    wrong = await complaint("clone", signed_in(f"{cache.url}/private.git", password="wrong"))
    assert "remote: Ask for an account." in wrong
    assert "Authentication failed" in wrong

    origin.always(answer(403, b"Single sign-on is required.\n"))
    assert "remote: Single sign-on" in await complaint("clone", f"{cache.url}/guarded.git")


@pytest.mark.skipif(not shutil.which("git-lfs"), reason="git-lfs is not installed")
async def test_lfs_files_are_pushed_and_cloned(git, origin, cache, url):
    content = noise(300 * KIB)
    work = await git.clone(url)
    await git("lfs", "install", cwd=work)
    await git("lfs", "track", "*.bin", cwd=work)
    await git.commit(work, {"asset.bin": content})

    await git("push", cwd=work)

    assert list(origin.lfs.objects.values()) == [content]
    assert checked_out(await git.clone(url, "--filter=blob:none"))["asset.bin"] == content


async def test_lfs_transfers_pass_through(client, origin, url):
    content = noise(2 * MIB)
    oid = hashlib.sha256(content).hexdigest()
    address = f"{url}/info/lfs/objects/{oid}"

    stored = await client.request("PUT", address, data=io.BytesIO(content))

    assert stored.status == 200
    assert origin.lfs.objects == {oid: content}
    async with client.http.get(address) as response:
        assert await response.read() == content


async def test_archive_requests_reach_the_origin(origin, url, client):
    await client.request("POST", f"{url}/git-upload-archive", data=b"0000")
    assert [seen.path for seen in origin.log] == ["/repo.git/git-upload-archive"]
