"""Object ids, types and trees."""

import re
from collections.abc import Iterator

from cacheproxy.errors import ProtocolError

COMMIT, TREE, BLOB, TAG = 1, 2, 3, 4
# The names are both Git's object formats and hashlib's algorithms.
OID_SIZE = {"sha1": 20, "sha256": 32}

_TREE_ENTRY = {
    size: re.compile(rb"0*([0-7]+) [^\0]*\0(.{%d})" % size, re.DOTALL) for size in OID_SIZE.values()
}


def parse_oid(text: bytes, object_format: str) -> bytes:
    try:
        oid = bytes.fromhex(text.decode("ascii"))
    except ValueError:
        oid = b""
    if len(oid) != OID_SIZE[object_format] or len(text) != 2 * len(oid):
        raise ProtocolError(f"bad {object_format} object id {text[:80]!r}")
    return oid


def tree_entries(tree: bytes, oid_size: int) -> Iterator[tuple[int, bytes]]:
    """Type and id of what a tree holds. Submodule commits live elsewhere and are left out."""
    for mode, oid in _TREE_ENTRY[oid_size].findall(tree):
        if mode != b"160000":
            yield TREE if mode == b"40000" else BLOB, oid
