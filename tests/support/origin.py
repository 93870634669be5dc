"""A Git host on loopback: accounts, redirects, a request log and faults before http-backend."""

import contextlib
import math
import re
import ssl
from collections.abc import Callable, Mapping
from dataclasses import dataclass, field
from pathlib import Path
from urllib.parse import quote

import aiohttp
from aiohttp import web

from cacheproxy.demo.backend import git_http_backend
from tests.support import repos, wire
from tests.support.faults import Fault, Line, Reply
from tests.support.git import Git
from tests.support.lfs import STORAGE, Lfs

ROUTE = re.compile(r"/(.+?)/(info/refs|git-upload-pack|git-receive-pack|(?:info/|gitlab-)lfs/.+)")
GIT_CONFIG = {
    # On by default only in older versions of git.
    "transfer.advertiseObjectInfo": "true",
    # Spares the search for deltas among big noise files.
    "core.bigFileThreshold": "128k",
    # A mirror of 300,000 refs asks for more than the default allows.
    "http.maxRequestBuffer": "64m",
    # With more, a pack's size depends on their timing: by 40% for a small one.
    "pack.threads": "1",
}
CHALLENGE = 'Basic realm="test origin"'


@dataclass
class Seen:
    """One request as the origin saw it."""

    method: str
    path: str  # as on the request line
    headers: Mapping[str, str]
    body: bytes = field(repr=False)  # inflated
    status: int = 0
    sent: int = 0

    @property
    def size(self) -> int:
        """In both directions, as it travelled. Git compresses only a body whose length it gives."""
        head = len(self.path) + sum(len(k) + len(v) + 4 for k, v in self.headers.items())
        return head + int(self.headers.get("Content-Length", len(self.body))) + self.sent

    @property
    def wants(self) -> list[str]:
        if not self.path.endswith("/git-upload-pack"):
            return []
        return [oid.decode() for oid in re.findall(rb"want ([0-9a-f]{40,64})", self.body)]


def is_fetch(seen: Seen) -> bool:
    return bool(seen.wants)


def is_info_refs(seen: Seen) -> bool:
    return "/info/refs" in seen.path


def is_listing(seen: Seen) -> bool:
    return is_info_refs(seen) or b"command=ls-refs" in seen.body[:100]


@dataclass
class _Rule:
    fault: Fault
    when: Callable[[Seen], bool]
    times: float


class Origin:
    def __init__(self, git: Git, root: Path, base: str = "", tls: ssl.SSLContext | None = None):
        self.log: list[Seen] = []
        self.lfs = Lfs()
        self.redirects: dict[str, str] = {}  # repository name: URL that it moved to
        self.v0_only = False
        self.edit_request: Callable[[bytes], bytes] = lambda body: body
        self.reply_headers: dict[str, str] = {}
        self._git, self.root, self._base, self._tls = git, root, base, tls
        self._readers: dict[str, list[dict[str, str]]] = {}
        self._rules: list[_Rule] = []
        self._running = contextlib.AsyncExitStack()

    async def start(self, config: dict[str, str] | None = None) -> None:
        self.root.mkdir()
        # The backend has a port of its own, so that faults get to see its whole reply.
        backend = git_http_backend(self.root, GIT_CONFIG | (config or {}))
        self.backend = f"http://127.0.0.1:{await self._listen(backend, None)}"
        self._http = await self._running.enter_async_context(aiohttp.ClientSession())
        self.port = await self._listen(self._handle, self._tls)
        self.url = f"{'https' if self._tls else 'http'}://127.0.0.1:{self.port}{self._base}"

    async def stop(self) -> None:
        await self._running.aclose()

    async def add(self, name="repo.git", *commits: repos.Files, object_format="sha1") -> repos.Repo:
        history = list(commits) or [repos.similar_files(version=n) for n in range(3)]
        return await repos.build(self._git, self.root, name, history, object_format)

    def grant(self, name: str, credential: dict[str, str]) -> None:
        """Let in callers who send these headers. The first grant makes a repository private."""
        self._readers.setdefault(name, []).append(credential)

    def revoke(self, name: str, credential: dict[str, str]) -> None:
        self._readers[name].remove(credential)

    def intercept(self, fault, when=is_fetch, times: float = 1):
        """Hand the next matching replies to a fault; math.inf times is for good."""
        self._rules.append(_Rule(fault, when, times))
        return fault

    def always(self, fault, when=lambda seen: True):
        return self.intercept(fault, when, math.inf)

    def heal(self) -> None:
        self._rules.clear()

    @property
    def wanted(self) -> list[str]:
        """Every id asked for, sorted, with repeats."""
        return sorted(oid for seen in self.log for oid in seen.wants)

    @property
    def fetches(self) -> list[Seen]:
        return [seen for seen in self.log if is_fetch(seen)]

    async def _listen(self, handler, tls: ssl.SSLContext | None) -> int:
        app = web.Application()
        app.router.add_route("*", "/{path:.*}", handler)
        roomy = {"max_field_size": 2**16, "max_line_size": 2**16}  # for long tokens
        runner = web.AppRunner(app, access_log=None, shutdown_timeout=0.05, **roomy)
        await runner.setup()
        self._running.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, "127.0.0.1", 0, ssl_context=tls).start()
        return runner.addresses[0][1]

    async def _handle(self, request: web.Request) -> web.StreamResponse:
        seen = Seen(request.method, request.raw_path, request.headers, await request.content.read())
        self.log.append(seen)
        rule = next((rule for rule in self._rules if rule.times and rule.when(seen)), None)
        if rule:
            rule.times -= 1
        reply, line = await self._answer(request, seen), Line(request, seen)
        reply.headers |= self.reply_headers
        with contextlib.suppress(ConnectionError):
            await (rule.fault(reply, line) if rule else line.send(reply))
        return line.response

    async def _answer(self, request: web.Request, seen: Seen) -> Reply:
        text = {"Content-Type": "text/plain"}
        if request.path.startswith(STORAGE):
            return self.lfs.from_storage(request.raw_path, seen)
        match = ROUTE.fullmatch(request.path.removeprefix(self._base))
        if not match or not request.path.startswith(f"{self._base}/"):
            return Reply(404, b"No such page.\n", text)
        name, route = match.groups()
        query = f"?{request.query_string}" if request.query_string else ""
        if name in self.redirects:
            return Reply(301, b"", {"Location": f"{self.redirects[name]}/{route}{query}"})
        # Like most hosts, this one takes a name without its .git, unless that name is taken.
        if not (self.root / name / "HEAD").exists():
            name += ".git"
        if not (self.root / name / "HEAD").exists():
            return Reply(404, b"No such repository.\n", text)
        if not self._may_read(name, seen.headers):
            return Reply(401, b"Ask for an account.\n", text | {"WWW-Authenticate": CHALLENGE})
        if route.startswith(("info/lfs/", "gitlab-lfs/")):
            return self.lfs.answer(self.url, name, route, seen)
        headers = {
            k: seen.headers[k] for k in ("Content-Type", "Git-Protocol") if k in seen.headers
        }
        if self.v0_only:
            headers.pop("Git-Protocol", None)
        url = f"{self.backend}/{quote(name)}/{route}{query}"
        body = self.edit_request(seen.body)
        async with self._http.request(seen.method, url, headers=headers, data=body) as reply:
            return Reply(reply.status, await reply.read(), {"Content-Type": reply.content_type})

    def _may_read(self, name: str, headers: Mapping[str, str]) -> bool:
        def sent(key: str) -> str:  # a scheme's name has no case
            return re.sub("^basic ", "Basic ", headers.get(key, ""))

        return any(
            all(sent(key) == value for key, value in credential.items())
            for credential in self._readers.get(name, [{}])
        )


ALICE = wire.basic("alice", "alice-secret")
BOB = wire.basic("bob", "bob-secret")


def signed_in(url: str, user: str = "alice", password: str = "alice-secret") -> str:
    return url.replace("://", f"://{user}:{password}@", 1)
