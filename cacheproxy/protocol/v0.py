"""Between protocol v0 and v2, for servers and for clients that speak only v0."""

from cacheproxy.errors import ProtocolError
from cacheproxy.protocol import pktline
from cacheproxy.protocol.advertisement import Advertisement
from cacheproxy.protocol.objects import OID_SIZE
from cacheproxy.protocol.pktline import Marker
from cacheproxy.protocol.request import (
    MAX_OTHER_LINES,
    Request,
    add_argument,
    oid_lines,
    read_wants,
    want_packets,
    with_wants,
)
from cacheproxy.protocol.response import PACKFILE

# Arguments in v2, capabilities in v0.
FLAGS = (b"thin-pack", b"ofs-delta", b"no-progress", b"include-tag", b"deepen-relative")
_WITH_VALUES = (b"deepen", b"deepen-since", b"deepen-not", b"filter")
_DIALECT = (b"multi_ack", b"multi_ack_detailed", b"no-done")
_MAX_SHALLOW = 10_000
NAK = pktline.lines([b"NAK"])


def parse_fetch(body: bytes) -> Request:
    request, position, flushes = Request("fetch", version=0, raw=body), 0, 0
    wants = bytearray()
    for _ in range(MAX_OTHER_LINES):
        if wants and not flushes:
            position = read_wants(request, wants, body, position)
        if not (found := pktline.read(body, position)):
            break
        packet, position = found
        if isinstance(packet, Marker):
            flushes += 1
        elif wants:
            add_argument(request, wants, packet.removesuffix(b"\n"))
        else:
            _first_want(request, wants, packet.split())
    if position != len(body) or not flushes or not wants:
        raise ProtocolError("not a protocol v0 fetch; a v2 request needs its Git-Protocol header")
    request.dialect += (b"flushes=%d" % flushes,)
    return with_wants(request, wants)


def _first_want(request: Request, wants: bytearray, words: list[bytes]) -> None:
    if len(words) < 2 or words[0] != b"want":
        raise ProtocolError("not a protocol v0 fetch; a v2 request needs its Git-Protocol header")
    if len(words[1]) == 2 * OID_SIZE["sha256"]:
        request.object_format = "sha256"
    add_argument(request, wants, b" ".join(words[:2]))
    request.arguments += (word for word in words if word in FLAGS)
    request.dialect = tuple(word for word in words if word in _DIALECT)
    if b"side-band-64k" not in words:
        request.arguments.append(b"no-side-band-64k")  # unknown to the cache, so it passes through


def clone_preamble(v2_preamble: bytes, request: Request) -> bytes:
    """What comes before the pack in v0, for a request without haves."""
    packets = pktline.Reader().feed(v2_preamble)
    lines = [
        p for p in packets if isinstance(p, bytes) and p.startswith((b"shallow ", b"unshallow "))
    ]
    return (b"".join(map(pktline.encode, lines)) + pktline.FLUSH if request.deepens else b"") + NAK


def encode_fetch(request: Request, server: Advertisement) -> bytes:
    offered = server.features
    if not request.wants:
        raise ProtocolError("a protocol v0 server cannot negotiate without a want")
    words = [flag for flag in FLAGS if flag in request.arguments]
    words += (word for word in _WITH_VALUES[1:] if request.values(word))
    words += [b"no-done"] * server.sends_when_ready
    words.append(b"multi_ack_detailed" if b"multi_ack_detailed" in offered else b"multi_ack")
    words.append(b"side-band-64k" if b"side-band-64k" in offered else b"side-band")
    words.append(b"object-format=" + request.object_format.encode())
    first = b" ".join(
        [*oid_lines(b"want", request.wants[:1]), *(word for word in words if word in offered)]
    )
    options = [b"%b %b" % (word, value) for word in _WITH_VALUES for value in request.values(word)]
    return (
        b"".join([pktline.lines([first]), *want_packets(request.wants[1:])])
        + pktline.lines([*oid_lines(b"shallow", request.shallows), *options])
        + pktline.FLUSH
        + pktline.lines(oid_lines(b"have", request.haves))
        + (pktline.lines([b"done"]) if b"done" in request.arguments else pktline.FLUSH)
    )


class FetchTranslator:
    """In v2 a pack follows `ready`. Where none would, the client goes on until it says `done`."""

    def __init__(self, request: Request, server: Advertisement, shallow: list[bytes]) -> None:
        """`shallow` is from the server's last ref listing. In v2 those lines come with the pack."""
        self._reader = pktline.Reader()
        self._done = b"done" in request.arguments
        self._has_info = request.deepens or bool(shallow)
        self._sends_when_ready = server.sends_when_ready
        self._shallow = [] if request.deepens else list(shallow)
        self._common: dict[bytes, None] = {}
        self._ready = self._in_pack = False

    def feed(self, data: bytes) -> bytes:
        return b"".join(map(self._translate, self._reader.feed(data)))

    def _translate(self, packet: pktline.Packet) -> bytes:
        if isinstance(packet, Marker):
            return pktline.FLUSH if self._in_pack else b""
        if self._in_pack or packet.startswith(b"ERR "):
            return pktline.encode(packet)
        if packet[:1] in (b"\x01", b"\x02", b"\x03"):
            self._in_pack = True
            info = pktline.lines([b"shallow-info", *self._shallow]) + pktline.DELIM
            acks = pktline.lines([b"acknowledgments", *self._common, b"ready"]) + pktline.DELIM
            return (
                acks * (not self._done) + info * self._has_info + PACKFILE + pktline.encode(packet)
            )
        words = packet.split()
        if len(self._shallow) + len(self._common) > MAX_OTHER_LINES:
            raise ProtocolError("too many lines before the pack")
        match words:
            case [b"shallow" | b"unshallow", _]:
                self._shallow.append(b" ".join(words))
            case [b"ACK", oid, b"common" | b"continue"]:
                self._common[b"ACK " + oid] = None
            case [b"ACK", _, b"ready"]:
                self._ready = self._sends_when_ready
            case [b"NAK"] if not (self._done or self._ready):
                lines = [b"acknowledgments", *(self._common or [b"NAK"])]
                return pktline.lines(lines) + pktline.FLUSH
        return b""


class RefsTranslator:
    """Makes the answer to `ls-refs` from an advertisement."""

    def __init__(self, request: Request) -> None:
        self.shallow: list[bytes] = []  # the lines for where the server's own history ends
        self.finished = False
        self._reader = pktline.Reader()
        self._prefixes = tuple(request.values(b"ref-prefix")) or (b"",)
        self._peel = b"peel" in request.arguments
        self._show_symrefs = b"symrefs" in request.arguments
        self._symrefs: dict[bytes, bytes] = {}
        self._after_service = False
        self._held = b""  # a tag's peeled value comes on the next line

    def feed(self, data: bytes) -> bytes:
        return b"".join(map(self._translate, self._reader.feed(data)))

    def _translate(self, packet: pktline.Packet) -> bytes:
        if isinstance(packet, Marker):
            self.finished, self._after_service = not self._after_service, False
            return self._release() + pktline.FLUSH if self.finished else b""
        self._after_service = packet.startswith(b"# service=")
        if packet.startswith(b"ERR "):
            return pktline.encode(packet)
        if packet.startswith(b"shallow ") and len(self.shallow) < _MAX_SHALLOW:
            self.shallow.append(packet[:72].rstrip())
        if packet.startswith((b"# service=", b"version ", b"shallow ")):
            return b""
        line, _, capabilities = packet.removesuffix(b"\n").partition(b"\0")
        for word in capabilities.split():
            if word.startswith(b"symref=") and self._show_symrefs:
                name, _, target = word[7:].partition(b":")
                self._symrefs[name] = b" symref-target:" + target
        oid, _, name = line.partition(b" ")
        if name.endswith(b"^{}"):
            if self._held and self._peel:
                self._held += b" peeled:" + oid
            return b""
        previous = self._release()
        if name.startswith(self._prefixes):
            self._held = line + self._symrefs.get(name, b"")
        return previous

    def _release(self) -> bytes:
        held, self._held = self._held, b""
        return pktline.lines([held]) if held else b""
