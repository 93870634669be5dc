"""The kinds of origin that are compared against."""

import asyncio
import contextlib
import gzip
import shutil
import subprocess
from collections.abc import AsyncIterator, Callable
from dataclasses import dataclass, field, replace
from pathlib import Path

import pytest

from tests.support import wire
from tests.support.faults import Line, Reply, rewrite
from tests.support.origin import Origin, Seen, is_fetch, is_info_refs, is_listing
from tests.support.waiting import PATIENCE

_AZURE = (
    b"multi_ack thin-pack side-band side-band-64k no-progress multi_ack_detailed no-done shallow "
    b"allow-tip-sha1-in-want"
)
_JARS = Path("/usr/share/java")
_DEEPEN = ("deepen-since", "deepen-not", "deepen-relative")


def _edit_packet(body: bytes, sign: bytes, edit: Callable[[bytes], bytes]) -> bytes:
    """Replaces the first packet that holds `sign` by the packets that `edit` makes of it."""
    payload = next((each for each in wire.payloads(body) if sign in each), None)
    return body.replace(wire.packet(payload), edit(payload), 1) if payload else body


def like_azure(origin: Origin) -> None:
    """Protocol v0 with few capabilities. Those that it does not offer, it ignores."""

    def offered(words: list[bytes]) -> list[bytes]:
        kept = (b"symref=", b"object-format=sha256", b"filter")
        return [word for word in words if word in _AZURE.split() or word.startswith(kept)]

    def first_ref(payload: bytes) -> bytes:
        ref, _, words = payload.partition(b"\0")
        return wire.packet(ref + b"\0" + b" ".join(offered(words.split())) + b"\n")

    def first_want(payload: bytes) -> bytes:
        words = payload.split()
        return wire.packet(b" ".join(words[:2] + offered(words[2:])) + b"\n")

    origin.v0_only = True
    origin.edit_request = lambda body: _edit_packet(body, b"want ", first_want)
    origin.always(rewrite(lambda body: _edit_packet(body, b"\0", first_ref)), is_info_refs)


def offer_bundles(origin: Origin) -> None:
    """Git before 2.40 cannot, so the capability and its command are put in here."""

    async def add(reply: Reply, line: Line) -> None:
        def edit(features: bytes) -> bytes:
            if "Without-Want-Ref" in line.seen.headers:
                features = features.replace(b" ref-in-want", b"")
            return wire.packet(features) + wire.packet("bundle-uri")

        await line.send(replace(reply, body=_edit_packet(reply.body, b"fetch=", edit)))

    async def list_bundles(reply: Reply, line: Line) -> None:
        uri = f"bundle.all.uri={origin.url}/all.bundle"
        body = b"".join(map(wire.packet, ["bundle.version=1", "bundle.mode=all", uri]))
        await line.send(replace(reply, body=body + wire.FLUSH))

    origin.always(add, is_info_refs)
    origin.always(list_bundles, lambda seen: b"command=bundle-uri" in seen.body[:100])


def refuse_blob_wants(origin: Origin) -> None:
    """As JGit does without bitmaps, unless a ref names the blob."""

    async def fault(reply: Reply, line: Line) -> None:
        if blobs := await asyncio.to_thread(_unnamed_blobs, origin, line.seen):
            reply = replace(reply, body=wire.packet(f"ERR want {blobs[0]} not valid"))
        await line.send(reply)

    origin.always(fault, is_fetch)


def _unnamed_blobs(origin: Origin, seen: Seen) -> list[str]:
    def git(*args: str, text: str = "") -> list[str]:
        command = ["git", "--git-dir", origin.root / "repo.git", *args]
        return subprocess.check_output(command, input=text, text=True).split()

    types = git("cat-file", "--batch-check=%(objecttype)", text="\n".join(seen.wants) + "\n")
    blobs = [oid for oid, type_ in zip(seen.wants, types, strict=False) if type_ == "blob"]
    return sorted(set(blobs) - set(git("show-ref", "--hash"))) if blobs else []


def compress_listings(origin: Origin) -> None:
    async def fault(reply: Reply, line: Line) -> None:
        if reply.status == 200 and "gzip" in line.seen.headers.get("Accept-Encoding", ""):
            headers = reply.headers | {"Content-Encoding": "gzip"}
            reply = replace(reply, body=gzip.compress(reply.body, 1), headers=headers)
        await line.send(reply)

    origin.always(fault, is_listing)


def redirect(origin: Origin) -> None:
    origin.redirects["old-name"] = f"{origin.url}/repo.git"
    compress_listings(origin)


@contextlib.asynccontextmanager
async def jgit(origin: Origin) -> AsyncIterator[None]:
    """Puts Debian's JGit, with its defaults, in the place of git http-backend."""
    if not shutil.which("javac") or not (_JARS / "org.eclipse.jgit.http.server.jar").exists():
        pytest.skip("needs a JDK and Debian's libjgit-java")
    names = ("org.eclipse.jgit*", "jetty9-*", "servlet-api", "slf4j-api", "javaewah", "jsch")
    jars = {str(jar.resolve()) for name in names for jar in _JARS.glob(f"{name}.jar")}
    process = await asyncio.create_subprocess_exec(
        *("java", "-XX:TieredStopAtLevel=1", f"-Duser.home={origin.root}"),
        *("-cp", ":".join(sorted(jars)), Path(__file__).with_name("JGitServer.java"), origin.root),
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
    )
    try:
        port = int(await asyncio.wait_for(process.stdout.readline(), 2 * PATIENCE))
        origin.backend = f"http://127.0.0.1:{port}"
        compress_listings(origin)  # it does too, but that is undone on the way here
        yield
    finally:
        process.stdin.close()
        await process.wait()


@dataclass(frozen=True)
class Kind:
    config: dict[str, str] = field(default_factory=dict)
    set_up: Callable[[Origin], None] = lambda origin: None
    name: str = "repo.git"  # what clients ask for
    lacks: tuple[str, ...] = ()  # commands that need one of these may fail, on both sides


NO_FILTER = {"uploadpack.allowFilter": "false"}
ORIGINS = {
    "stock": Kind(),
    "no-filter": Kind(NO_FILTER),
    "ref-in-want": Kind({"uploadpack.allowRefInWant": "true"}, offer_bundles),
    "azure": Kind(NO_FILTER, like_azure, lacks=_DEEPEN),
    "azure-filter": Kind({}, like_azure, lacks=_DEEPEN),
    "no-blob-wants": Kind(NO_FILTER, refuse_blob_wants),
    "redirect": Kind({}, redirect, "old-name"),
    "jgit": Kind(lacks=_DEEPEN),
}
