"""Protocol v2 responses from upload-pack."""

from cacheproxy.errors import ProtocolError, RemoteError
from cacheproxy.protocol import pktline
from cacheproxy.protocol.pktline import Marker

PACKFILE = pktline.encode(b"packfile\n")


class PackfileReader:
    """Takes the pack out of a fetch response, skipping the sections before it."""

    def __init__(self) -> None:
        self._reader = pktline.Reader()
        self._in_pack = False
        self.finished = False
        self.progress = b""  # the last message

    def feed(self, data: bytes) -> bytes:
        parts = []
        for packet in self._reader.feed(data):
            if self.finished:
                break
            if isinstance(packet, Marker):
                if packet is Marker.FLUSH and not self._in_pack:
                    raise ProtocolError("the response holds no pack")
                self.finished = self._in_pack
            elif packet.startswith(b"ERR "):
                raise RemoteError(_text(packet[4:]))
            elif not self._in_pack:
                self._in_pack = packet.removesuffix(b"\n") == b"packfile"
            elif packet.startswith(b"\x01"):
                parts.append(memoryview(packet)[1:])
            elif packet.startswith(b"\x03"):
                raise RemoteError(_text(packet[1:]))
            elif packet.startswith(b"\x02"):
                self.progress = packet[1:]
            else:
                raise ProtocolError("bad sideband in the response")
        return b"".join(parts)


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


def _text(message: bytes) -> str:
    return message.decode(errors="replace").strip("\0\r\n")
