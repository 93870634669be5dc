"""pkt-lines: four hex digits of length, then the payload."""

from collections.abc import Iterable
from enum import Enum

from cacheproxy.errors import ProtocolError

MAX_PAYLOAD = 65516
FLUSH = b"0000"
DELIM = b"0001"
KEEPALIVE = b"0005\x01"
DATA, PROGRESS, FATAL = 1, 2, 3
_HEX = b"0123456789abcdefABCDEF"


class Marker(Enum):
    FLUSH = 0
    DELIM = 1
    RESPONSE_END = 2


Packet = bytes | Marker


def encode(payload: bytes) -> bytes:
    if len(payload) > MAX_PAYLOAD:
        raise ProtocolError("line too long for a pkt-line")
    return b"%04x%b" % (len(payload) + 4, payload)


def lines(texts: Iterable[bytes]) -> bytes:
    return b"".join(encode(text + b"\n") for text in texts)


def error(message: str) -> bytes:
    return encode(b"ERR " + message.encode(errors="replace")[:4000] + b"\n")


def sideband(data: bytes, band: int = DATA) -> bytes:
    view = memoryview(data)
    parts: list[bytes | memoryview] = []
    for start in range(0, len(view), MAX_PAYLOAD - 1):
        piece = view[start : start + MAX_PAYLOAD - 1]
        parts += (b"%04x%c" % (len(piece) + 5, band), piece)
    return b"".join(parts)


def read(data: bytes, position: int) -> tuple[Packet, int] | None:
    """The packet at `position` and where it ends, or None if it is not all there."""
    prefix = data[position : position + 4]
    if prefix.strip(_HEX):
        raise ProtocolError(f"bad pkt-line length {prefix!r}")
    if len(prefix) < 4:
        return None
    length = int(prefix, 16)
    if length < 3:
        return Marker(length), position + 4
    if length == 3 or length > MAX_PAYLOAD + 4:
        raise ProtocolError(f"bad pkt-line length {prefix!r}")
    end = position + length
    return (data[position + 4 : end], end) if end <= len(data) else None


class Reader:
    """Splits a stream that arrives in arbitrary pieces."""

    def __init__(self) -> None:
        self._rest = b""

    def feed(self, data: bytes) -> list[Packet]:
        data = self._rest + data
        packets, position = [], 0
        while found := read(data, position):
            packet, position = found
            packets.append(packet)
        self._rest = data[position:]
        return packets
