"""What git says to clone or fetch, sent over a raw socket so that the client costs little."""

import contextlib
import hashlib
import io
import secrets
import time
from collections.abc import Callable, Sequence
from dataclasses import dataclass

from benchmarks import client
from benchmarks.packs import pack_chunks
from cacheproxy.demo import DemoError

_PREFIXES = ("HEAD", "refs/heads/", "refs/tags/")


@dataclass(frozen=True)
class Fetch:
    wants: Sequence[str]
    arguments: Sequence[str] = ()
    haves: Sequence[str] = ()
    lazy: bool = False  # git lists no refs before a lazy fetch


@dataclass(frozen=True)
class Answer:
    seconds: float  # from connecting to the pack's last byte
    fetch_seconds: float  # of the fetch request alone
    listing_bytes: int  # over the relay, before the fetch request
    size: int
    objects: int


class Talker:
    """Every conversation has a new connection and a new token, as a CI job's does."""

    def __init__(self, object_format: str, wan_bytes: Callable[[], int]):
        self.pack = b""  # of the last answer
        self._format, self._wan_bytes = object_format, wan_bytes
        self._buffer = bytearray(1 << 20)

    def ask(self, url: str, fetch: Fetch) -> Answer:
        token = b"\r\nAuthorization: Bearer %b\r\n" % secrets.token_hex(16).encode()
        opening = [client.advertisement_request(url)]
        if not fetch.lazy:
            opening.append(client.listing_request(url, self._format, _PREFIXES, peel=True))
        arguments = [*fetch.arguments, *["include-tag"] * (not fetch.lazy)]
        request = client.fetch_request(url, fetch.wants, self._format, arguments, fetch.haves)
        request = request.replace(b"\r\n", token + b"Connection: close\r\n", 1)
        before, start = self._wan_bytes(), time.perf_counter()
        with contextlib.closing(client.Connection(url)) as connection:
            for each in opening:
                client.open_reply(connection.exchange(each.replace(b"\r\n", token, 1)))
            opened = time.perf_counter() - start
            listing_bytes = self._wan_bytes() - before
            start = time.perf_counter()
            connection.send(request)
            size = self._read_to_the_end(connection)
            seconds = time.perf_counter() - start
        self._unwrap(url, size)
        objects = int.from_bytes(self.pack[8:12])
        return Answer(opened + seconds, seconds, listing_bytes, len(self.pack), objects)

    def _read_to_the_end(self, connection: client.Connection) -> int:
        """Into one buffer that is kept, since allocating would cost more than reading."""
        size = 0
        while received := connection.socket.recv_into(memoryview(self._buffer)[size:]):
            size += received
            if size == len(self._buffer):
                self._buffer += bytes(size)
        return size

    def _unwrap(self, url: str, size: int) -> None:
        body = client.open_reply(bytes(memoryview(self._buffer)[:size])).read()
        self.pack = b"".join(pack_chunks(io.BytesIO(body)))
        end = len(self.pack) - hashlib.new(self._format).digest_size
        if hashlib.new(self._format, memoryview(self.pack)[:end]).digest() != self.pack[end:]:
            raise DemoError(f"{url} sent a broken pack")
