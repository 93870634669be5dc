"""A raw protocol v2 client, for wants and timings that git would not produce on demand."""

import asyncio
import socket
import tempfile
from collections.abc import Iterable
from dataclasses import dataclass, field
from pathlib import Path

import aiohttp
from yarl import URL

from tests.support import wire
from tests.support.git import Git
from tests.support.waiting import PATIENCE

V2 = {"Git-Protocol": "version=2"}
UPLOAD_PACK = {"Content-Type": "application/x-git-upload-pack-request"}


@dataclass
class Fetched:
    status: int
    error: str | None  # from the status, an ERR packet, sideband 3 or a broken connection
    pack: bytes = field(repr=False)
    objects: set[str]  # the ids that git computed from the pack; empty after an error


class Download:
    """A fetch whose reply has begun, and is read only as fast as the test says."""

    def __init__(self, client: "Client", response, wants: list[str], strict: bool):
        self._client, self._response, self._wants, self._strict = client, response, wants, strict
        self._body = bytearray()

    async def read_pack(self, size: int) -> None:
        while len(wire.pack_in(bytes(self._body))) < size:
            chunk = await self._response.content.readany()
            assert chunk, f"the reply ended early: {bytes(self._body[-200:])}"
            self._body += chunk

    async def read_all(self) -> bytes:
        """The reply as it is, for when it may not be Git's protocol at all."""
        return bytes(self._body) + await self._response.read()

    def hang_up(self) -> None:
        self._response.close()

    async def finish(self) -> Fetched:
        status, error = self._response.status, None
        try:
            async for chunk in self._response.content.iter_any():
                self._body += chunk
        except (aiohttp.ClientPayloadError, aiohttp.ClientOSError) as broken:
            error = f"connection broken: {broken}"
        body = bytes(self._body)
        if status != 200:
            return Fetched(status, f"HTTP {status}: {body.decode(errors='replace')}", b"", set())
        for payload in wire.payloads(body):
            if payload.startswith((b"ERR ", b"\3")):
                error = payload.decode(errors="replace")
        pack = wire.pack_in(body)
        if error:
            return Fetched(status, error, pack, set())
        assert self._response.content_type == "application/x-git-upload-pack-result"
        assert b"packfile\n" in wire.payloads(body)
        assert body.endswith(wire.FLUSH)
        objects = await self._client.check_pack(pack, _format_of(self._wants), self._strict)
        assert objects >= set(self._wants), "the pack lacks wanted objects"
        return Fetched(status, None, pack, objects)


class Client:
    def __init__(self, git: Git):
        self._git = git
        self._empty: dict[str, asyncio.Task] = {}
        self.http = aiohttp.ClientSession(
            connector=aiohttp.TCPConnector(force_close=True, limit=0, socket_factory=_small_window),
            cookie_jar=aiohttp.DummyCookieJar(),
            headers={"User-Agent": "git/2.39.5"},
            timeout=aiohttp.ClientTimeout(sock_read=PATIENCE),
        )

    async def request(self, method: str, url: str, **options) -> aiohttp.ClientResponse:
        """One request with the URL exactly as given, read to its end."""
        response = await self.http.request(
            method, URL(url, encoded=True), allow_redirects=False, **options
        )
        await response.read()
        return response

    async def info_refs(self, url: str, headers=None) -> aiohttp.ClientResponse:
        url += "/info/refs?service=git-upload-pack"
        return await self.request("GET", url, headers=V2 | (headers or {}))

    async def begin(
        self, url: str, wants: Iterable[str], headers=None, *, strict=True, extra=(), **options
    ) -> Download:
        """Pass strict=False for trees and commits, whose links an empty repository lacks."""
        wants = list(wants)
        response = await self.http.post(
            f"{url}/git-upload-pack",
            data=wire.fetch_request(wants, _format_of(wants), extra),
            headers=V2 | UPLOAD_PACK | (headers or {}),
            allow_redirects=False,
            **options,
        )
        return Download(self, response, wants, strict)

    async def try_fetch(self, *args, **options) -> Fetched:
        return await (await self.begin(*args, **options)).finish()

    async def fetch(self, *args, **options) -> Fetched:
        fetched = await self.try_fetch(*args, **options)
        assert fetched.error is None
        return fetched

    async def check_pack(self, pack: bytes, object_format: str, strict: bool) -> set[str]:
        """Index in an empty repository: a partial clone would fetch an absent base and hide it."""
        empty = self._git.home / f"empty-{object_format}.git"
        if object_format not in self._empty:
            init = self._git("init", "--bare", f"--object-format={object_format}", empty)
            self._empty[object_format] = asyncio.create_task(init)
        await self._empty[object_format]
        with tempfile.TemporaryDirectory(dir=self._git.home) as scratch:
            file = Path(scratch, "reply.pack")
            file.write_bytes(pack)
            await self._git("index-pack", *(["--strict"] if strict else []), file, cwd=empty)
            index = file.with_suffix(".idx").read_bytes()
        # A version 2 index: 8 bytes of header, 256 running counts, then the ids.
        count, width = int.from_bytes(index[1028:1032]), 20 if object_format == "sha1" else 32
        ids = {index[at : at + width].hex() for at in range(1032, 1032 + count * width, width)}
        assert len(ids) == count, "the pack holds an object twice"
        return ids


def _format_of(wants: list[str]) -> str:
    return "sha256" if len(wants[0]) == 64 else "sha1"


def _small_window(address) -> socket.socket:
    """Left to itself the kernel buffers megabytes, and a paused reader would not seem slow."""
    sock = socket.socket(*address[:3])
    sock.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 256 * 1024)
    return sock
