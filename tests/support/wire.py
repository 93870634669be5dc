"""Just enough of Git's wire format, kept apart from the product's so neither hides a fault."""

import base64
import hashlib
from collections.abc import Iterable, Iterator

FLUSH = b"0000"
DELIMITER = b"0001"


def packet(payload: str | bytes) -> bytes:
    data = payload.encode() + b"\n" if isinstance(payload, str) else payload
    return b"%04x" % (len(data) + 4) + data


def payloads(data: bytes) -> Iterator[bytes]:
    """The payloads of the whole packets in data, which may be cut short."""
    at = 0
    while at + 4 <= len(data):
        length = int(data[at : at + 4], 16)
        if at + length > len(data):
            return
        if length > 4:
            yield data[at + 4 : at + length]
        at += max(length, 4)


def fetch_request(wants: Iterable[str], object_format: str, extra: Iterable[str] = ()) -> bytes:
    """What git sends for a lazy fetch."""
    capabilities = ["command=fetch", "agent=git/2.39.5", f"object-format={object_format}"]
    wanted = (f"want {oid}" for oid in wants)
    arguments = ["thin-pack", "ofs-delta", *extra, "filter blob:none", *wanted, "done"]
    return b"".join([*map(packet, capabilities), DELIMITER, *map(packet, arguments), FLUSH])


def pack_reply(pack: bytes) -> bytes:
    parts = (packet(b"\1" + pack[at : at + 8192]) for at in range(0, len(pack), 8192))
    return b"".join([packet("packfile"), *parts, FLUSH])


def pack_in(reply: bytes) -> bytes:
    return b"".join(payload[1:] for payload in payloads(reply) if payload[0] == 1)


def flip_a_byte(pack: bytes) -> bytes:
    """With a fitting trailer, so that only reading the objects shows the damage."""
    body = bytearray(pack[:-20])
    body[len(body) // 2] ^= 0xFF
    return bytes(body) + hashlib.sha1(body).digest()


def basic(user: str, password: str) -> dict[str, str]:
    return {"Authorization": "Basic " + base64.b64encode(f"{user}:{password}".encode()).decode()}
