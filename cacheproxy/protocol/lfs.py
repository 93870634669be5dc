"""Git LFS: pointer files, and the batch call that says where objects are."""

import json
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

from cacheproxy.errors import ProtocolError

MEDIA_TYPE = "application/vnd.git-lfs+json"
BATCH = "info/lfs/objects/batch"
# The cache's own route for an object, and the header that opens it. Not Authorization: git-lfs
# sends a configured extraHeader beside an action's headers, and proxies refuse two of those.
DOWNLOADS, TICKET = "info/lfs/cacheproxy/", "Cacheproxy-Ticket"
# The sizes that a pointer file can have.
POINTER_SIZES = range(100, 1024)

_MAX_OPTIONS = 1000  # characters in a ref and the transfers, which are held with the tickets
_OID = re.compile(r"[0-9a-f]{64}")
_POINTER = re.compile(
    rb"version https://(?:git-lfs|hawser)\.github\.com/spec/v1\r?\n(?:ext-[^\n]*\n)*"
    rb"oid sha256:([0-9a-f]{64})\r?\nsize ([0-9]{1,18})\s*"
)
_HEADER = re.compile(r"[\w-]+\n[ -~]*", re.ASCII)
# An HTTP client sets these itself.
_NOT_AN_ACTIONS = ("host", "connection", "content-length", "transfer-encoding", "range", "expect")


class Pointer(NamedTuple):
    oid: str
    size: int  # as someone has said. Only the hash tells an object's real size.


class Action(NamedTuple):
    """How to download one object."""

    href: str
    headers: tuple[tuple[str, str], ...]

    def header(self, name: str) -> str | None:
        return next((value for key, value in self.headers if key.lower() == name.lower()), None)


@dataclass(frozen=True)
class Request:
    """A batch of downloads."""

    sizes: Mapping[str, int]  # by oid
    ref: str | None = None
    transfers: tuple[str, ...] = ("basic",)

    def only(self, oids: Iterable[str]) -> "Request":
        return replace(self, sizes={oid: self.sizes[oid] for oid in oids})

    def encode(self) -> bytes:
        objects = [{"oid": oid, "size": size} for oid, size in self.sizes.items()]
        ref = {"ref": {"name": self.ref}} if self.ref else {}
        head = {"operation": "download", "transfers": self.transfers, "hash_algo": "sha256"}
        return _encode(head | ref | {"objects": objects})


@dataclass(frozen=True)
class Reply:
    document: dict[str, Any]
    granted: Mapping[str, Action | None]  # None where the download is of a kind that we cannot make

    @classmethod
    def of_errors(
        cls, request: Request, code: int, message: str, granted: Iterable[str]
    ) -> "Reply":
        """For an outage. A granted object keeps its error unless it is given a ticket."""
        error = {"code": code, "message": message}
        objects = [{"oid": o, "size": size, "error": error} for o, size in request.sizes.items()]
        return cls({"objects": objects}, dict.fromkeys(granted))

    def encode(self, tickets: Mapping[str, str], base: str, seconds: int) -> bytes:
        """Sends the client to `base` for the objects that have tickets. The rest are unchanged."""

        def rewritten(entry: Any) -> Any:
            if (oid := _oid_of(entry)) not in tickets:
                return entry
            action = {"href": base + oid, "header": {TICKET: tickets[oid]}, "expires_in": seconds}
            size = {"size": entry["size"]} if "size" in entry else {}
            return {"oid": oid, **size, "authenticated": True, "actions": {"download": action}}

        return _encode(self.document | {"objects": list(map(rewritten, self.document["objects"]))})


def parse_request(body: bytes) -> Request | None:
    """None for an upload, and for a kind of download that only the origin knows."""
    document = _decode(body)
    if not isinstance(document.get("operation"), str):
        raise ProtocolError("the LFS batch names no operation")
    transfers = document.get("transfers") or ["basic"]
    is_basic = isinstance(transfers, list) and "basic" in transfers
    if document["operation"] != "download" or not is_basic or not _is_sha256(document):
        return None
    sizes = {}
    for number, entry in enumerate(document["objects"], 1):
        if not (oid := _oid_of(entry)):
            raise ProtocolError(f"object {number} of the LFS batch has no oid of 64 hex digits")
        if type(size := entry.get("size")) is not int or not 0 <= size < 2**63:
            raise ProtocolError(f"object {number} of the LFS batch has no size of 0 or more")
        sizes[oid] = size
    ref = document.get("ref")
    if len(repr((ref, transfers))) > _MAX_OPTIONS:
        return None
    name = ref.get("name") if isinstance(ref, dict) else None
    return Request(sizes, name if isinstance(name, str) else None, tuple(map(str, transfers)))


def parse_reply(body: bytes, request: Request) -> Reply:
    document = _decode(body)
    granted: dict[str, Action | None] = {}
    refused = set[str]()
    if document.get("transfer") in (None, "", "basic") and _is_sha256(document):
        for entry in document["objects"]:
            if (oid := _oid_of(entry)) not in request.sizes:
                continue
            actions = entry.get("actions") or entry.get("_links")
            download = actions.get("download") if isinstance(actions, dict) else None
            if entry.get("error") is None and isinstance(download, dict) and download.get("href"):
                granted[oid] = _action(download)
            else:
                refused.add(oid)
    return Reply(document, {oid: each for oid, each in granted.items() if oid not in refused})


def parse_pointer(content: bytes) -> Pointer | None:
    """None also for an empty object's, which git-lfs never downloads."""
    match = _POINTER.fullmatch(content)
    return Pointer(match[1].decode(), int(match[2])) if match and int(match[2]) else None


def endpoint_of(url: str) -> str:
    """The URL, or the path, below which git-lfs looks for a repository's objects."""
    return f"{url.rstrip('/').removesuffix('.git')}.git"


def _action(download: dict[str, Any]) -> Action | None:
    href, headers = download["href"], download.get("header") or {}
    if not isinstance(href, str) or not isinstance(headers, dict):
        return None
    if not all(isinstance(v, str) and _HEADER.fullmatch(f"{n}\n{v}") for n, v in headers.items()):
        return None
    return Action(href, tuple(h for h in headers.items() if h[0].lower() not in _NOT_AN_ACTIONS))


def _oid_of(entry: object) -> str:
    oid = entry.get("oid") if isinstance(entry, dict) else None
    return oid if isinstance(oid, str) and _OID.fullmatch(oid) else ""


def _is_sha256(document: dict[str, Any]) -> bool:
    return document.get("hash_algo") in (None, "", "sha256")


def _decode(body: bytes) -> dict[str, Any]:
    try:
        document = json.loads(body)
    except (ValueError, RecursionError):
        raise ProtocolError("the LFS batch is not valid JSON") from None
    if not isinstance(document, dict) or not isinstance(document.get("objects"), list):
        raise ProtocolError("the LFS batch has no list of objects")
    return document


def _encode(document: object) -> bytes:
    return json.dumps(document, separators=(",", ":")).encode()
