"""An LFS server that answers as the well-known hosts do, and steps for tests with git-lfs."""

import gzip
import hashlib
import json
import re

from tests.support.faults import Reply
from tests.support.waiting import until

MEDIA_TYPE = "application/vnd.git-lfs+json"
HOSTS = ("github", "github-enterprise", "gitlab", "gitea", "gitea-presigned", "azure")
STORAGE = "/storage/"
ATTRIBUTES = {".gitattributes": b"*.bin filter=lfs diff=lfs merge=lfs -text\n"}
FILTER = """\
[filter "lfs"]
clean = git-lfs clean -- %f
smudge = git-lfs smudge -- %f
process = git-lfs filter-process
required = true
"""


def oid_of(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def is_batch(seen) -> bool:
    return seen.path.endswith("/objects/batch")


def is_download(seen) -> bool:
    return seen.method == "GET" and bool(re.search(r"(lfs/objects|^/storage)/", seen.path))


class Lfs:
    def __init__(self):
        self.objects: dict[str, bytes] = {}
        self.host = "azure"
        self.storage_url = ""  # for the hosts that sign URLs; another server that shares this one
        self.signature = "signed-1"  # changing it makes every href so far expire
        self.homes: dict[str, set[str]] = {}  # the repositories that have each object
        self.withheld: set[tuple[str | None, str]] = set()  # Authorization header and oid
        self.knows_ranges = True
        self.edit = lambda entry: None  # each object in a batch's answer

    def add(self, name: str, files: dict[str, bytes]) -> dict[str, bytes]:
        """Returns the files to commit for them."""
        pointers = dict(ATTRIBUTES)
        for path, content in files.items():
            self.objects[oid := oid_of(content)] = content
            self.homes.setdefault(oid, set()).add(name)
            pointer = "version https://git-lfs.github.com/spec/v1\noid sha256:{}\nsize {}\n"
            pointers[path] = pointer.format(oid, len(content)).encode()
        return pointers

    def answer(self, url: str, name: str, route: str, seen) -> Reply:
        """For a caller who may read the repository."""
        if route == "info/lfs/objects/batch":
            return self._batch(url, name, seen)
        if route.startswith("info/lfs/locks"):
            body = b'{"locks": [], "ours": [], "theirs": []}'
            return Reply(200, body, {"Content-Type": MEDIA_TYPE})
        oid = route.rpartition("/")[2]
        if seen.method == "PUT":
            self.objects[oid] = seen.body
            self.homes.setdefault(oid, set()).add(name)
            return Reply(200)
        return self._object(oid, seen) if name in self.homes.get(oid, ()) else Reply(404)

    def from_storage(self, path: str, seen) -> Reply:
        oid, _, query = path.removeprefix(STORAGE).partition("?")
        logins = seen.headers.getall("Authorization", [])
        if self.host == "github-enterprise":
            is_valid = f"RemoteAuth {self.signature}" in logins
        elif logins:
            return Reply(400, b"Only one way to log in is allowed.")
        else:
            is_valid = query == f"signature={self.signature}%2F"
        return self._object(oid, seen) if is_valid else Reply(403, b"Request has expired.")

    def _object(self, oid: str, seen) -> Reply:
        content = self.objects[oid]
        wanted = re.fullmatch(r"bytes=(\d+)-\d*", seen.headers.get("Range", ""))
        if not (wanted and self.knows_ranges):
            return Reply(200, content, {"Content-Length": str(len(content))})
        start, size = int(wanted[1]), len(content)
        headers = {"Content-Range": f"bytes {start}-{size - 1}/{size}"}
        return Reply(206, content[start:], headers | {"Content-Length": str(size - start)})

    def _batch(self, url: str, name: str, seen) -> Reply:
        if self.host == "github" and MEDIA_TYPE not in seen.headers.get("Accept", ""):
            return Reply(406)
        batch, login, entries = json.loads(seen.body), seen.headers.get("Authorization"), []
        for asked in batch["objects"]:
            oid = asked["oid"]
            entry = {"oid": oid, "size": asked.get("size")}
            if batch["operation"] == "upload":
                entry["actions"] = {"upload": {"href": f"{url}/{name}/info/lfs/objects/{oid}"}}
            elif name not in self.homes.get(oid, ()) or (login, oid) in self.withheld:
                entry["error"] = {"code": 404, "message": "Object does not exist on the server"}
            else:
                if self.host != "gitlab":  # which echoes the caller's
                    entry["size"] = len(self.objects[oid])
                entry["actions"] = {"download": self._action(url, name, oid, login)}
                if self.host in ("github", "gitlab"):
                    entry["authenticated"] = True
            self.edit(entry)
            entries.append(entry)
        body = json.dumps({"objects": entries}).encode()
        headers = {"Content-Type": "application/json" if self.host == "github" else MEDIA_TYPE}
        if self.host == "github-enterprise" and "gzip" in seen.headers.get("Accept-Encoding", ""):
            body, headers["Content-Encoding"] = gzip.compress(body), "gzip"
        return Reply(200, body, headers)

    def _action(self, url: str, name: str, oid: str, login: str | None) -> dict:
        echoed = {"header": {"Authorization": login}} if login else {}
        if self.host in ("github", "gitea-presigned"):
            href = f"{self.storage_url}{STORAGE}{oid}?signature={self.signature}%2F"
            return {"href": href, "expires_in": 3600}
        if self.host == "github-enterprise":
            header = {"Authorization": f"RemoteAuth {self.signature}"}
            return {"href": f"{url}{STORAGE}{oid}", "header": header}
        if self.host == "gitlab":
            return {"href": f"{url}/{name}/gitlab-lfs/objects/{oid}", **echoed}
        href = f"{url}/{name}/info/lfs/objects/{oid}"
        return {"href": href, **(echoed if self.host == "gitea" else {})}


async def add_repository(origin, files: dict[str, bytes], name: str = "assets.git"):
    """Its `files` are what a checkout has."""
    repo = await origin.add(name, origin.lfs.add(name, files))
    repo.files |= files
    return repo


def downloads(*servers) -> list:
    return [seen for server in servers for seen in server.log if is_download(seen)]


async def batch(client, url: str, contents, headers=None):
    """The status, and each object's entry by its content."""
    objects = [{"oid": oid_of(each), "size": len(each)} for each in contents]
    response = await client.request(
        "POST",
        f"{url}/info/lfs/objects/batch",
        json={"operation": "download", "objects": objects},
        headers={"Accept": MEDIA_TYPE} | (headers or {}),
    )
    if response.status != 200:
        return response.status, {}
    by_oid = {entry["oid"]: entry for entry in json.loads(await response.read())["objects"]}
    return 200, {each: by_oid[oid_of(each)] for each in contents}


async def action_for(client, url: str, content: bytes, headers=None) -> dict:
    status, entries = await batch(client, url, [content], headers)
    assert status == 200
    return entries[content]["actions"]["download"]


async def follow(client, action: dict, method: str = "GET", **headers):
    return await client.request(method, action["href"], headers=action.get("header", {}) | headers)


async def get(client, url: str, content: bytes, headers=None) -> None:
    """Downloads an object by a ticket."""
    action = await action_for(client, url, content, headers)
    assert "Cacheproxy-Ticket" in action.get("header", {})
    assert await (await follow(client, action)).read() == content


async def counted(cache) -> dict[str, float]:
    """Downloads by their results, once all are stored."""
    await cache.idle()

    async def over() -> bool:
        return await cache.metric("lfs_downloads_in_flight") == 0

    await until(over, "LFS downloads to end")
    results = ("hit", "miss", "coalesced")
    found = {result: await cache.metric("lfs_objects_total", result=result) for result in results}
    return {result: count for result, count in found.items() if count}


def stored_files(cache) -> list:
    return sorted((cache.directory / "lfs/objects").glob("*"))
