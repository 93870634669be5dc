"""What a server says it can do, in answer to `GET info/refs`."""

from dataclasses import dataclass
from functools import cached_property, lru_cache

from cacheproxy.errors import ProtocolError, RemoteError
from cacheproxy.protocol import pktline
from cacheproxy.protocol.objects import OID_SIZE
from cacheproxy.protocol.pktline import Marker
from cacheproxy.protocol.request import Request

_MAX_CAPABILITIES = 200
_NOT_LASTING = (b"session-id", b"symref=")
# Clients are offered only these. Others change the framing of replies (sideband-all), make them
# depend on refs (ref-in-want), or send clients past the cache (bundle-uri, packfile-uris).
_OFFERED = (b"agent", b"ls-refs", b"server-option", b"object-format", b"object-info")
_OFFERED_FEATURES = {b"shallow", b"filter", b"wait-for-done"}
# In v2, `shallow` stands for these too.
_DEEPEN_OPTIONS = {
    b"deepen-since": "--shallow-since",
    b"deepen-not": "--shallow-exclude",
    b"deepen-relative": "--deepen",
}


@dataclass(frozen=True)
class Advertisement:
    version: int
    capabilities: tuple[bytes, ...]

    def _value(self, key: bytes) -> bytes:
        pairs = (capability.partition(b"=") for capability in self.capabilities)
        return next((value for name, _, value in pairs if name == key), b"")

    @cached_property
    def object_format(self) -> str:
        return self._value(b"object-format").decode("latin-1") or "sha1"

    @cached_property
    def features(self) -> frozenset[bytes]:
        """What a fetch may ask for, such as `filter` and `shallow`."""
        return frozenset(self._value(b"fetch").split() if self.version == 2 else self.capabilities)

    @property
    def filters(self) -> bool:
        return b"filter" in self.features

    @property
    def sends_when_ready(self) -> bool:
        """A pack comes as soon as the haves are enough, without a further round to say `done`."""
        return self.version == 2 or {b"multi_ack_detailed", b"no-done"} <= self.features

    def lacks(self, request: Request) -> str | None:
        """The option of git's that `request` uses, and that this server would ignore or die of."""
        if (request.deepens or request.shallows) and b"shallow" not in self.features:
            return "shallow clones"
        for word, option in _DEEPEN_OPTIONS.items():
            if self.version == 0 and request.values(word) and word not in self.features:
                return option
        return "--filter" if request.values(b"filter") and not self.filters else None

    @cached_property
    def for_clients(self) -> bytes:
        """In v2, whichever the server speaks."""
        if self.version == 2:
            lines = [line for line in self.capabilities if line.partition(b"=")[0] in _OFFERED]
        else:
            lines = [b"agent=git/cacheproxy", b"ls-refs", b"server-option"]
            lines.append(b"object-format=" + self.object_format.encode())
        features = b" ".join(sorted(self.features & _OFFERED_FEATURES))
        lines.append(b"fetch=" + features if features else b"fetch")
        return pktline.lines([b"version 2", *lines]) + pktline.FLUSH


@lru_cache(maxsize=256)
def _shared(version: int, capabilities: tuple[bytes, ...]) -> Advertisement:
    advertisement = Advertisement(version, capabilities)
    if advertisement.object_format not in OID_SIZE:
        raise ProtocolError(f"unknown object format {advertisement.object_format[:40]!r}")
    return advertisement


class AdvertisementReader:
    """Stops after the capabilities, since in v0 every ref follows them."""

    def __init__(self) -> None:
        self._reader = pktline.Reader()
        self._capabilities: list[bytes] | None = None
        self._after_service = False

    def feed(self, data: bytes) -> Advertisement | None:
        for packet in self._reader.feed(data):
            if isinstance(packet, Marker):
                if self._capabilities is not None:
                    return _shared(2, tuple(self._capabilities))
                if not self._after_service:
                    return _shared(0, ())  # older git says no more of an empty repository
                self._after_service = False
                continue
            line = packet.removesuffix(b"\n")
            if line.startswith(b"ERR "):
                raise RemoteError(line[4:].decode(errors="replace"))
            if self._capabilities is not None:
                if len(self._capabilities) == _MAX_CAPABILITIES:
                    raise ProtocolError("too many capabilities")
                if not line.startswith(_NOT_LASTING):
                    self._capabilities.append(line)
            elif line == b"version 2":
                self._capabilities = []
            elif b"\0" in line:
                words = line.partition(b"\0")[2].split()[:_MAX_CAPABILITIES]
                return _shared(0, tuple(w for w in words if not w.startswith(_NOT_LASTING)))
            elif line.startswith(b"# service="):
                self._after_service = True
            elif not line.startswith(b"version 1"):
                raise ProtocolError("not a Git advertisement")
        return None
