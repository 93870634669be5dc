"""Ref listings: asking for one, and reading it."""

from typing import NamedTuple

from cacheproxy.errors import ProtocolError, RemoteError
from cacheproxy.protocol import pktline
from cacheproxy.protocol.objects import parse_oid
from cacheproxy.protocol.pktline import Marker
from cacheproxy.protocol.request import Request

HEAD, BRANCHES, TAGS = b"HEAD", b"refs/heads/", b"refs/tags/"


class Ref(NamedTuple):
    name: bytes
    oid: bytes
    peeled: bytes | None = None  # what an annotated tag points at in the end


def request(object_format: str, *prefixes: bytes, peel: bool = False) -> Request:
    arguments = [b"peel"] * peel + [b"ref-prefix " + prefix for prefix in prefixes]
    return Request("ls-refs", object_format, arguments=arguments)


def advertisement(object_format: str) -> Request:
    """Stands for the GET with which a protocol v0 client lists all refs."""
    return Request("ls-refs", object_format, arguments=[b"peel"], version=0)


def lists_tags(asked: Request) -> bool:
    prefixes = asked.values(b"ref-prefix") or [b""]
    return b"peel" in asked.arguments and any(map(TAGS.startswith, prefixes))


class RefReader:
    """Picks HEAD, branches and tags out of an answer to `ls-refs`, or a v0 advertisement."""

    def __init__(self, object_format: str) -> None:
        self.finished = False
        self._object_format = object_format
        self._reader = pktline.Reader()
        self._after_service = False
        self._held: Ref | None = None  # in v0, a tag's peeled value comes on the next line

    def feed(self, data: bytes) -> list[Ref]:
        found = []
        for packet in self._reader.feed(data):
            ref = None
            if isinstance(packet, Marker):
                self.finished, self._after_service = not self._after_service, False
            elif packet.startswith(b"ERR "):
                raise RemoteError(packet[4:].decode(errors="replace").strip())
            elif packet.startswith(b"# service="):
                self._after_service = True
            elif (ref := self._parse(packet)) and ref.name.endswith(b"^{}"):
                self._held = self._held and self._held._replace(peeled=ref.oid)
                continue
            if self._held:
                found.append(self._held)
            self._held = ref
        return found

    def _parse(self, line: bytes) -> Ref | None:
        oid, _, rest = line.partition(b" ")
        if not rest.startswith((HEAD, BRANCHES, TAGS)) or oid == b"unborn":
            return None
        name, *attributes = rest.removesuffix(b"\n").partition(b"\0")[0].split(b" ")
        peeled = next((each[7:] for each in attributes if each.startswith(b"peeled:")), None)
        target = None if peeled is None else parse_oid(peeled, self._object_format)
        return Ref(name, parse_oid(oid, self._object_format), target)

    def finish(self) -> None:
        if not self.finished:
            raise ProtocolError("the ref listing has no end")
