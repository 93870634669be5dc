"""How much of a repository a clone or fetch asks for."""

import re
from collections.abc import Hashable
from dataclasses import dataclass

from cacheproxy.protocol.request import Request

_KNOWN = re.compile(
    rb"done|thin-pack|no-progress|include-tag|ofs-delta"
    rb"|deepen [1-9][0-9]{0,9}|deepen-since [0-9]{1,12}|filter \S+"
)
_LIMIT = re.compile(rb"blob:limit=([0-9]{1,15})([kmg]?)")
UNSHALLOW = b"deepen 2147483647"
EVERY_BLOB = 1 << 63


def _depends_on_ids_alone(request: Request) -> bool:
    """False if the answer may change when a ref moves, or if the request is new to us.

    `deepen-relative` is left out because versions of git answer it differently.
    """
    return (
        request.command == "fetch"
        and bool(request.wants)
        and not request.server_options
        and b"ofs-delta" in request.arguments
        and all(_KNOWN.fullmatch(argument) for argument in request.arguments)
    )


def kind_of(request: Request) -> Hashable:
    """Equal for requests whose answers will be about as large, also after a push."""
    options = sorted(a for a in request.arguments if a.startswith((b"deepen", b"filter")))
    return *options, len(request.wants).bit_length(), *request.haves[:1], *request.shallows[:1]


@dataclass(frozen=True)
class Scope:
    trees: bool
    blob_limit: int  # blobs below this size are sent
    depth: int = 0  # none
    by_date: bool = False
    from_boundary: bool = False  # --unshallow: goes on from where the client's history ends

    @classmethod
    def of(cls, request: Request) -> "Scope | None":
        """None if only the origin can answer it."""
        if not _depends_on_ids_alone(request):
            return None
        match request.values(b"filter"):
            case []:
                trees, limit = True, EVERY_BLOB
            case [b"blob:none"]:
                trees, limit = True, 0
            case [b"tree:0"]:
                trees, limit = False, 0
            case [text] if size := _LIMIT.fullmatch(text):
                trees, limit = True, int(size[1]) * 1024 ** b" kmg".index(size[2] or b" ")
            case _:
                return None
        from_boundary = UNSHALLOW in request.arguments
        depth = 0 if from_boundary else max(map(int, request.values(b"deepen")), default=0)
        return cls(trees, limit, depth, bool(request.values(b"deepen-since")), from_boundary)

    @property
    def cut(self) -> bool:
        """The rest of the history is not needed."""
        return bool(self.depth or self.by_date)

    @property
    def unfiltered(self) -> bool:
        return self.blob_limit == EVERY_BLOB

    @property
    def history_filter(self) -> str:
        return "blob:none" if self.trees else "tree:0"


COMMITS = Scope(trees=False, blob_limit=0)
BLOBLESS, FULL = Scope(trees=True, blob_limit=0), Scope(trees=True, blob_limit=EVERY_BLOB)
