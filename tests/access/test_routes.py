"""Every route against every kind of caller, with the origin up and down."""

import asyncio
import json
from dataclasses import dataclass, field
from unittest.mock import MagicMock

import pytest

from cacheproxy.protocol import paths
from cacheproxy.server.app import make_app
from tests.support import wire
from tests.support.client import UPLOAD_PACK, V2
from tests.support.clones import ADMIN, BLOBLESS, purge, settle, tip
from tests.support.faults import answer
from tests.support.lfs import action_for, follow, get, oid_of
from tests.support.origin import ALICE, signed_in
from tests.support.repos import noise

TTL = 0.5
FLAGS = ("--auth-ttl", TTL, "--refs-ttl", "1h", "--outage-refs", "--max-failed-logins", 1000)
WARM = ("--warm", "none.git", "--warm-interval", 0)  # webhooks need a list
SECRETS = ADMIN | {"CACHEPROXY_WEBHOOK_SECRET": "hook"}
AS_ADMIN = {"Authorization": f"Bearer {ADMIN['CACHEPROXY_ADMIN_TOKEN']}"}
AS_HOOK = {"X-Gitlab-Token": "hook"}
HITS_ONLY = {"Cache-Control": "only-if-cached"}
PUBLIC = ("/", "/-/stats", "/-/origins", "/-/gitconfig", "/healthz", "/readyz", "/metrics")
# The key to each, and the status without it. No account at the origin opens them.
GUARDED = {
    ("GET", "/-/admin/repositories"): (AS_ADMIN, 401),
    ("POST", "/-/admin/purge"): (AS_ADMIN, 401),
    ("POST", "/-/webhook"): (AS_HOOK, 403),
    ("POST", "/-/webhook/{repository}"): (AS_HOOK, 403),
}


@dataclass
class Row:
    route: str
    shows: bytes  # in the answer to a caller who is let in
    local: bool = False  # and so served in an outage
    body: bytes | None = None
    headers: dict[str, str] = field(default_factory=dict)
    method: str = ""
    after: "Row | None" = None  # the step of a walk that comes before
    objects: int = 0  # at least, in its pack


def command(name, *arguments):
    lines = [wire.packet(f"command={name}"), wire.DELIMITER, *map(wire.packet, arguments)]
    return b"".join(lines) + wire.FLUSH


def git_rows(head="", parent="", blob="", older=("", "")):
    def post(body, shows=b"PACK", local=True, headers=V2, after=None):
        objects = 5 if after else int(shows == b"PACK")
        return Row("git-upload-pack", shows, local, body, UPLOAD_PACK | headers, "", after, objects)

    def v0(want, *more):
        first = wire.packet(f"want {want} side-band-64k ofs-delta")
        return b"".join([first, *map(wire.packet, more), wire.FLUSH, wire.packet("done")])

    refs, lazy = "info/refs?service=git-", wire.fetch_request([blob], "sha1")
    steps = [wire.fetch_request([oid], "sha1") for oid in older]
    clone = ("ofs-delta", f"want {head}")
    push = {"Content-Type": "application/x-git-receive-pack-request"}
    objects = [{"oid": oid_of(b"asset"), "size": 5}]
    batch, upload = (
        json.dumps({"operation": each, "objects": objects}).encode()
        for each in ("download", "upload")
    )
    return {
        "capabilities": Row(refs + "upload-pack", b"version 2", True, headers=V2),
        "v0 refs": Row(refs + "upload-pack", head.encode(), True),
        "refs": post(command("ls-refs"), head.encode()),
        "lazy fetch": post(lazy),
        "v0 lazy fetch": post(v0(blob, "filter blob:none"), headers={}),
        "hits only": post(lazy, headers=V2 | HITS_ONLY),
        "from a child": post(lazy, headers=V2 | {"Cacheproxy-Via": "0" * 16}),
        "clone": post(command("fetch", *clone, "done")),
        "v0 clone": post(v0(head), headers={}),
        "fetch": post(command("fetch", *clone, f"have {parent}", "done")),
        "relayed fetch": post(command("fetch", *clone, "filter tree:2", "done"), local=False),
        "read-ahead": post(steps[1], after=post(steps[0])),
        "push refs": Row(refs + "receive-pack", head.encode()),
        "push": Row("git-receive-pack", b"", body=wire.FLUSH, headers=push),
        "archive refs": Row(refs + "upload-archive", b"stand-in"),
        "archive": Row("git-upload-archive", b"stand-in", body=wire.FLUSH),
        "lfs batch": Row("info/lfs/objects/batch", b"Cacheproxy-Ticket", True, batch),
        "lfs upload batch": Row("info/lfs/objects/batch", b"href", body=upload),
        "lfs upload": Row("info/lfs/objects/1", b"", body=b"large", method="PUT"),
        "lfs download": Row("info/lfs/objects/1", b"large"),
        "lfs head": Row("info/lfs/objects/1", b"", method="HEAD"),
        "gitlab lfs": Row("gitlab-lfs/objects/1", b"stand-in"),
    }


def test_every_route_is_in_the_tables():
    app = make_app(MagicMock(), for_git=True, for_admin=True)
    # aiohttp gives each GET handler its HEAD.
    served = {(r.method.replace("HEAD", "GET"), r.resource.canonical) for r in app.router.routes()}
    assert served == {*(("GET", path) for path in PUBLIC), *GUARDED, ("*", "/{target}")}
    tried = {row.route for row in git_rows().values()}
    assert tried >= set(paths.GIT_ROUTES)
    assert all(any(route.startswith(root) for route in tried) for root in paths.LFS_ROOTS)


def callers(row):
    """Each row has its own, so that no refusal rests on what another row has taught the cache."""
    kinds = ("wrong", "revoked", "other repository")
    return {"anonymous": {}} | {kind: wire.basic(kind, row) for kind in kinds}


@pytest.mark.parametrize("tiers", [1, 2], ids=["direct", "through a parent"])
async def test_each_route_serves_only_those_it_should(origin, start_cache, client, git, tiers):
    versions = ({"file": noise(500).hex().encode() + b"%d" % n} for n in range(12))
    repo = await origin.add("private.git", *versions)
    await origin.add("other.git", {"other": b"other"})
    origin.lfs.add(repo.name, {"asset.bin": b"asset"})
    names = ("main", "main~", "main:file", "main~1:file", "main~2:file")
    head, parent, blob, *older = [await tip(git, repo.path, name) for name in names]
    rows = git_rows(head, parent, blob, older)
    readers = [ALICE, *(callers(name)["revoked"] for name in rows)]
    for reader in readers:
        origin.grant(repo.name, reader)

    async def stand_in(reply, line):
        """For the routes that the test origin lacks."""
        seen = origin.log[-1]
        known = {"Authorization": seen.headers.get("Authorization")} in readers
        await answer(200 if known else 401, b"" if seen.method == "HEAD" else b"stand-in")(
            reply, line
        )

    origin.always(stand_in, lambda seen: "archive" in seen.path or "gitlab-lfs" in seen.path)
    origin.always(stand_in, lambda seen: seen.method == "HEAD")
    caches = []
    for _ in range(tiers):
        above = ("--parent", caches[0].url) if caches else ()
        caches.insert(0, await start_cache(origin.url, *FLAGS, *WARM, *above, env=SECRETS))
    cache = caches[0]

    async def ask(row, caller, repository=repo.name):
        if row.after:
            await ask(row.after, caller, repository)
            await asyncio.sleep(0.02)  # quicker than git could be is taken for no walk
        method = row.method or ("GET" if row.body is None else "POST")
        url, headers = f"{cache.url}/{repository}/{row.route}", row.headers | caller
        async with client.http.request(method, url, data=row.body, headers=headers) as response:
            return response.status, await response.read()

    async def is_served(row, caller):
        status, body = await ask(row, caller)
        if status != 200 or row.shows not in body or body[4:8] == b"ERR ":
            return False
        return not row.objects or int.from_bytes(wire.pack_in(body)[8:12]) >= row.objects

    async def check_lfs_object(up):
        """Its route opens to a ticket, and to nobody's login."""
        await get(client, f"{cache.url}/{repo.name}", b"asset", ALICE)
        for caller in (ALICE, *callers("lfs batch").values()):
            assert (await follow(client, {"href": revoked["href"]}, **caller)).status == 403
        assert (await follow(client, revoked)).status == (403 if up else 502)
        for caller in (ALICE, callers("lfs batch")["other repository"]):
            _, body = await ask(rows["lfs batch"], caller, "other.git")
            assert b"href" not in body

    async def check_table(up):
        for name, row in rows.items():
            for kind, caller in callers(name).items():
                status, body = await ask(row, caller)
                assert status in ((401,) if up else (401, 502)) or (
                    not up and body[4:8] == b"ERR "
                ), (name, kind, status, body)
                assert b"PACK" not in body and head.encode() not in body, (name, kind)
            assert await is_served(row, ALICE) == (up or row.local), name
        await check_lfs_object(up)
        # Nor does a right to another repository reach this one's objects by their ids.
        for name, row in rows.items():
            if row.objects:
                _, body = await ask(row, callers(name)["other repository"], "other.git")
                assert b"PACK" not in body or b"PACK\0\0\0\2\0\0\0\0" in body, name

    await git.clone(signed_in(f"{cache.url}/{repo.name}"), *BLOBLESS)
    await settle(*caches)
    for name in rows:
        assert await is_served(rows[name], callers(name)["revoked"]), name
        origin.grant("other.git", other := callers(name)["other repository"])
        assert (await client.info_refs(f"{cache.url}/other.git", other)).status == 200
        await settle(*caches)
    assert await cache.metric("read_ahead_objects_total") > 0
    url, reader = f"{cache.url}/{repo.name}", callers("lfs batch")["revoked"]
    revoked = await action_for(client, url, b"asset", reader)
    assert await (await follow(client, revoked)).read() == b"asset"
    for reader in readers[1:]:
        origin.revoke(repo.name, reader)
        readers.remove(reader)
    if tiers > 1:
        await purge(client, cache, repo.name)  # so that the blobs lie with the parent
        await git.clone(signed_in(f"{cache.url}/{repo.name}"), *BLOBLESS)  # a walk needs history
        await settle(*caches)
    await asyncio.sleep(TTL)

    await check_operations(client, cache)  # first, since a purge forgets ref listings
    await check_table(up=True)
    await settle(*caches)
    await origin.stop()
    await asyncio.sleep(TTL)
    await check_table(up=False)
    await check_operations(client, cache)


async def check_operations(client, cache):
    for caller in (ALICE, *callers("refs").values()):
        for path in PUBLIC:
            response = await client.request("GET", cache.url + path, headers=caller)
            assert response.status == 200 and "private.git" not in await response.text(), path
    for (method, path), (key, refusal) in GUARDED.items():
        url, body = cache.url + path.format(repository="none.git"), {"repository": "none.git"}
        wrong_key = {name: value + "x" for name, value in key.items()}
        for caller in (key, wrong_key, ALICE, *callers("refs").values()):
            response = await client.request(method, url, headers=caller, json=body)
            assert response.status == (200 if caller is key else refusal), (path, caller)
