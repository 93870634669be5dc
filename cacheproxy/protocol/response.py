"""Responses from upload-pack."""

from collections import deque

from cacheproxy.errors import ProtocolError, RemoteError
from cacheproxy.protocol import pktline
from cacheproxy.protocol.objects import parse_oid
from cacheproxy.protocol.pktline import Marker

_MAX_PREAMBLE = 64 * 1024**2
_MAX_MESSAGES = 256
PACKFILE = pktline.encode(b"packfile\n")


class PackfileReader:
    """Parts a fetch response, v2 or v0, into its pack and the preamble that comes before it."""

    def __init__(self, *, optional: bool = False) -> None:
        self._reader = pktline.Reader()
        self.optional = optional  # a round of negotiation may end without a pack
        # For a first round that the client does not know of. False again after its last line.
        self.drops_acknowledgments = False
        self._only_acknowledged = False
        self.preamble = bytearray()
        self.in_pack = False
        self.finished = False
        self.progress: deque[bytes] = deque(maxlen=_MAX_MESSAGES)  # for its user to empty

    @property
    def needs_another_round(self) -> bool:
        """After a first round: it has ended cleanly, with nothing but acknowledgments."""
        return self._only_acknowledged and not (self.in_pack or self.preamble)

    def feed(self, data: bytes) -> bytes:
        parts = []
        for packet in self._reader.feed(data):
            if self.finished and self.in_pack:
                break
            if isinstance(packet, Marker) and self._is_in_dropped_section():
                self.drops_acknowledgments, self._only_acknowledged = False, packet is Marker.FLUSH
                self.preamble.clear()
            elif isinstance(packet, Marker):
                self.finished = self.in_pack or packet is Marker.FLUSH
                if not self.in_pack:
                    if self.finished and not self.optional:
                        raise ProtocolError("the response holds no pack")
                    self._before_pack(b"%04x" % packet.value)
            elif packet.startswith(b"\x01"):
                self.in_pack, self.finished = True, False
                parts.append(memoryview(packet)[1:])
            elif packet.startswith(b"\x02"):
                self.in_pack, self.finished = True, False
                self.progress.append(packet[1:])
            elif packet.startswith((b"ERR ", b"\x03")):
                raise RemoteError(_text(packet[1 if packet[0] == 3 else 4 :]))
            elif self.in_pack:
                raise ProtocolError("bad sideband in the response")
            else:
                self._before_pack(pktline.encode(packet))
                self.in_pack, self.finished = packet.removesuffix(b"\n") == b"packfile", False
        return b"".join(parts)

    def _is_in_dropped_section(self) -> bool:
        return self.drops_acknowledgments and self.preamble.startswith(b"acknowledgments", 4)

    def _before_pack(self, data: bytes) -> None:
        self.preamble += data
        if len(self.preamble) > _MAX_PREAMBLE:
            raise ProtocolError("too many lines before the pack")


class LinesReader:
    """The lines of a response that holds no pack."""

    def __init__(self) -> None:
        self._reader = pktline.Reader()

    def feed(self, data: bytes) -> list[bytes]:
        lines = [p.removesuffix(b"\n") for p in self._reader.feed(data) if isinstance(p, bytes)]
        for line in lines:
            if line.startswith(b"ERR "):
                raise RemoteError(_text(line[4:]))
        return lines


def preamble_lines(preamble: bytes) -> list[bytes]:
    """All but the heading of the shallow lines, which a server may send with none below it."""
    return [line for line in LinesReader().feed(preamble) if line != b"shallow-info"]


def shallow_info(preamble: bytes, object_format: str) -> tuple[list[bytes], list[bytes]]:
    """The commits that become shallow, and those that no longer are."""
    found: dict[bytes, list[bytes]] = {b"shallow": [], b"unshallow": []}
    for word, _, oid in (line.partition(b" ") for line in preamble_lines(preamble)):
        if word in found:
            found[word].append(parse_oid(oid, object_format))
    return found[b"shallow"], found[b"unshallow"]


def _text(message: bytes) -> str:
    return message.decode(errors="replace").strip("\0\r\n")
