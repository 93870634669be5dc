"""Steps that the tests of clones and fetches share."""

from collections.abc import Iterable
from pathlib import Path

from tests.support import wire
from tests.support.cache import Cache
from tests.support.client import UPLOAD_PACK, V2, Client, Download
from tests.support.git import Git
from tests.support.origin import Origin
from tests.support.repos import Files, Repo
from tests.support.waiting import PATIENCE, until

BLOBLESS = ("--bare", "--filter=blob:none")
ADMIN = {"CACHEPROXY_ADMIN_TOKEN": "let-me-in"}


def promisor(url: str) -> tuple[str, str]:
    """Options of `git clone` that make `url` an extra promisor remote."""
    return f"-cremote.cache.url={url}", "-cremote.cache.promisor=true"


async def settle(*caches: Cache, patience: float = PATIENCE) -> None:
    """Intake, pulls and repacks go on after the client has its reply. Children come first."""
    for cache in caches:
        await cache.idle()

        async def over(cache: Cache = cache) -> bool:
            return await cache.metric("builds_in_flight") == 0

        await until(over, "background work to end", patience)


async def repacked(cache: Cache) -> None:
    """Until no repack is due, and all that ran have succeeded."""
    await settle(cache)

    async def over() -> bool:
        return await cache.metric("repacks_due") == 0

    await until(over, "repacks to end")
    await settle(cache)
    assert await cache.metric("repacks_total", result="failed") == 0
    ended = await cache.metric("repacks_total")
    await until(lambda: len(cache.events("repacked")) >= ended, "the log to catch up")


async def objects_in(git: Git, path: Path) -> list[str]:
    """Every entry of the repository's packs, so an object that came twice shows twice."""
    found = []
    for index in path.glob("objects/pack/*.idx"):
        listed = await git("show-index", cwd=path, stdin=index.read_bytes())
        found += listed.text.split()[1::3]
    return sorted(found)


async def troubles(cache: Cache) -> list[dict]:
    """The log is written late but in order, so a request of our own marks its end."""

    def marks() -> int:
        return sum('"/-/origins"' in line for line in cache.lines)

    before = marks()
    await cache.get("/-/origins")
    await until(lambda: marks() > before, "the log")
    return [event for name in ("not_local", "damaged", "bug") for event in cache.events(name)]


async def purge(client: Client, cache: Cache, name: str = "repo.git") -> None:
    headers = {"Authorization": f"Bearer {ADMIN['CACHEPROXY_ADMIN_TOKEN']}"}
    url = f"{cache.url}/-/admin/purge"
    response = await client.request("POST", url, json={"repository": name}, headers=headers)
    assert response.status == 200


def pack_bytes(origin: Origin) -> int:
    return sum(seen.sent for seen in origin.fetches)


def history_packs(cache: Cache) -> list[Path]:
    return sorted(cache.directory.glob("histor*/*/objects/pack/*.pack"))


async def tip(git: Git, path: Path, revision: str = "main") -> str:
    return (await git("rev-parse", revision, cwd=path)).text


async def land(
    git: Git, repo: Repo | Path, files: Files, ref="refs/heads/main", parent="main", date=1100000000
) -> str:
    """A commit that reaches the origin behind the cache's back."""
    stream = f"commit {ref}\nmark :1\ncommitter Test <test@example.invalid> {date} +0000\n"
    data = f"{stream}data 0\nfrom {parent}^0\n".encode()
    for name, content in files.items():
        data += b"M 644 inline %b\ndata %d\n%b\n" % (name.encode(), len(content), content)
    data += b"\nget-mark :1\n"
    path = repo.path if isinstance(repo, Repo) else repo
    return (await git("fast-import", "--quiet", "--force", cwd=path, stdin=data)).text


async def begin_clone(client: Client, url: str, want: str, extra: Iterable[str] = ()) -> Download:
    """An unfiltered clone, read only as fast as the test says."""
    arguments = ["thin-pack", "ofs-delta", *extra, f"want {want}", "done"]
    parts = [wire.packet("command=fetch"), wire.DELIMITER, *map(wire.packet, arguments), wire.FLUSH]
    response = await client.http.post(
        f"{url}/git-upload-pack", data=b"".join(parts), headers=V2 | UPLOAD_PACK
    )
    return Download(client, response, [want], strict=not extra)
