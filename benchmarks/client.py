"""An HTTP client light enough to share the processor with the server that it measures.

Requests are built beforehand. While the clock runs, a reply is parsed only far enough to find its
end; `open_reply` does the rest afterwards.
"""

import contextlib
import gzip
import http.client
import re
import selectors
import socket
import time
from collections.abc import Iterable, Iterator, Sequence
from io import BytesIO
from typing import Any, BinaryIO, TypeVar
from urllib.parse import urlsplit

from cacheproxy.demo import DemoError

T = TypeVar("T")
TIMEOUT = 600
_LENGTH = re.compile(rb"\r\ncontent-length: *(\d+)")
# Allocating a buffer for each read would cost more than the read.
_BUFFER = memoryview(bytearray(1 << 20))


def advertisement_request(url: str) -> bytes:
    return _head("GET", url, "info/refs?service=git-upload-pack") + b"\r\n"


def file_request(url: str, name: str, headers: Iterable[tuple[str, str]] = ()) -> bytes:
    more = "".join(f"{key}: {value}\r\n" for key, value in headers)
    return _head("GET", url, name) + f"{more}\r\n".encode()


def listing_request(
    url: str,
    object_format: str,
    prefixes: Iterable[str] = ("HEAD", "refs/heads/"),
    *,
    peel: bool = False,
) -> bytes:
    body = _packets("command=ls-refs", f"object-format={object_format}") + b"0001"
    body += _packets(*["peel"] * peel, *(f"ref-prefix {prefix}" for prefix in prefixes))
    return _post(url, body + b"0000")


def fetch_request(
    url: str,
    wants: Iterable[str],
    object_format: str,
    arguments: Iterable[str] = ("filter blob:none",),
    haves: Iterable[str] = (),
) -> bytes:
    """The POST of a fetch, by default a lazy one, as git writes it."""
    body = _packets("command=fetch", f"object-format={object_format}") + b"0001"
    body += _packets("thin-pack", "no-progress", "ofs-delta", *arguments)
    body += _packets(*(f"want {oid}\n" for oid in wants))
    # With haves, git first leaves it to the server to say that it is ready.
    body += _packets(*(f"have {oid}\n" for oid in haves)) or _packets("done\n")
    return _post(url, body + b"0000")


def _post(url: str, body: bytes) -> bytes:
    head = _head("POST", url, "git-upload-pack")
    head += b"Content-Type: application/x-git-upload-pack-request\r\n"
    head += b"Accept: application/x-git-upload-pack-result\r\n"
    if 1024 < len(body) <= 1024**2:  # as git does
        head, body = head + b"Content-Encoding: gzip\r\n", gzip.compress(body)
    return head + b"Content-Length: %d\r\n\r\n" % len(body) + body


def connect(url: str) -> socket.socket:
    parts = urlsplit(url)
    sock = socket.create_connection((parts.hostname, parts.port or 80), TIMEOUT)
    sock.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
    return sock


def drain(url: str, request: bytes, into: BinaryIO | None = None) -> tuple[float, int]:
    """Seconds and bytes for one reply that is thrown away, as keeping it would cost more.

    With a file to put it `into`, this is safe in a second thread.
    """
    buffer = memoryview(bytearray(len(_BUFFER))) if into else _BUFFER
    with connect(url) as sock:
        start, total = time.perf_counter(), 0
        sock.sendall(request.replace(b"\r\n", b"\r\nConnection: close\r\n", 1))
        while size := sock.recv_into(buffer):
            total += size
            if into:
                into.write(buffer[:size])
        return time.perf_counter() - start, total


def open_reply(source: socket.socket | bytes | BinaryIO) -> http.client.HTTPResponse:
    """A successful reply's body as a stream, from a socket or from the bytes that one gave."""
    sock: Any = source if isinstance(source, socket.socket) else _Recording(source)
    reply = http.client.HTTPResponse(sock)
    reply.begin()
    if reply.status != 200:
        raise DemoError(f"HTTP {reply.status}: {reply.read(200)!r}")
    return reply


class Connection:
    """A keep-alive connection, opened again if the server says that it will close it."""

    def __init__(self, url: str):
        self._url = url
        self.socket = connect(url)
        self._closing = False

    def close(self) -> None:
        self.socket.close()

    def exchange(self, request: bytes) -> bytes:
        self.send(request)
        return self.wait()

    def wait(self) -> bytes:
        while (reply := self.receive()) is None:
            pass
        return reply

    def send(self, request: bytes) -> None:
        if self._closing:
            closed, self.socket = self.socket, connect(self._url)
            closed.close()
        self._data = bytearray()
        self._mark = 0  # where the body ends, or the next chunk starts; 0 within the head
        self._chunked = self._until_close = False
        self.socket.sendall(request)

    def receive(self) -> bytes | None:
        """Read once; return the raw reply if that completed it."""
        size = self.socket.recv_into(_BUFFER)
        if not size and not self._until_close:
            raise DemoError(f"{self._url} closed the connection before the reply's end")
        self._data += _BUFFER[:size]
        return bytes(self._data) if not size or self._complete() else None

    def _complete(self) -> bool:
        data = self._data
        if not self._mark:
            if (end := data.find(b"\r\n\r\n")) < 0:
                return False
            head = data[:end].lower()
            length = _LENGTH.search(head)
            self._mark = end + 4 + (int(length[1]) if length else 0)
            self._chunked = b"transfer-encoding: chunked" in head
            self._until_close = not length and not self._chunked
            self._closing = (
                self._until_close or b"connection: close" in head or head.startswith(b"http/1.0")
            )
        if not self._chunked:
            return not self._until_close and len(data) >= self._mark
        while (end := data.find(b"\r\n", self._mark)) >= 0:
            size = int(data[self._mark : end], 16)
            if not size:
                return data.endswith(b"\r\n\r\n")
            self._mark = end + size + 4
        return False


@contextlib.contextmanager
def open_connections(url: str, count: int) -> Iterator[list[Connection]]:
    """Connections that have, like git's, begun by asking for the advertisement."""
    with contextlib.ExitStack() as stack:
        opened = [stack.enter_context(contextlib.closing(Connection(url))) for _ in range(count)]
        for connection in opened:
            connection.send(advertisement_request(url))
        for connection in opened:
            open_reply(connection.wait())
        yield opened


def load(
    connections: Sequence[Connection], requests: Iterator[tuple[T, bytes]], seconds: float
) -> tuple[float, list[tuple[T, bytes]]]:
    """Keep every connection busy for `seconds` or until the requests run out, then let each finish.

    Returns the time taken, and each raw reply beside the tag that its request came with.
    """
    replies = []
    tags = {}
    with selectors.DefaultSelector() as selector:
        start = time.perf_counter()
        for connection in connections:
            tags[connection], request = next(requests)
            connection.send(request)
            selector.register(connection.socket, selectors.EVENT_READ, connection)
        while tags:
            if not (ready := selector.select(TIMEOUT)):
                raise DemoError(f"no reply for {TIMEOUT} s")
            for key, _ in ready:
                connection = key.data
                if (reply := connection.receive()) is None:
                    continue
                replies.append((tags.pop(connection), reply))
                if time.perf_counter() - start >= seconds or not (
                    following := next(requests, None)
                ):
                    selector.unregister(key.fd)
                    continue
                tags[connection], request = following
                connection.send(request)
                if connection.socket is not key.fileobj:
                    selector.unregister(key.fd)
                    selector.register(connection.socket, selectors.EVENT_READ, connection)
        return time.perf_counter() - start, replies


class _Recording:
    def __init__(self, data: bytes | BinaryIO):
        self._data = data

    def makefile(self, _mode: str) -> BinaryIO:
        return BytesIO(self._data) if isinstance(self._data, bytes) else self._data


def _head(method: str, url: str, route: str) -> bytes:
    parts = urlsplit(url)
    return (
        f"{method} {parts.path}/{route} HTTP/1.1\r\nHost: {parts.netloc}\r\n"
        "User-Agent: git/2.39 (benchmark)\r\nGit-Protocol: version=2\r\n"
    ).encode()


def _packets(*lines: str) -> bytes:
    return "".join(f"{len(line) + 4:04x}{line}" for line in lines).encode()
