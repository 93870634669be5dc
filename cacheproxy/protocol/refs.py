"""Ref listings: asking for one, and reading it.

Patterns pick out the lines, since a listing may have a million refs and few of them matter.
"""

import re
from collections.abc import Iterator

from cacheproxy.protocol.request import Request

HEAD, BRANCHES, TAGS = b"HEAD", b"refs/heads/", b"refs/tags/"

_ID = rb"([0-9a-f]{64}|[0-9a-f]{40})"
_REF = rb"[0-9a-f]{4}" + _ID + b" "
_LINE = rb"(?m)^" + _REF
_NAMED = re.compile(_LINE + rb"(HEAD|refs/(?:heads|tags)/\S+)")
_BRANCH = re.compile(_LINE + rb"(?:HEAD|refs/heads/)")
_ANNOTATED = re.compile(_LINE + rb"refs/tags/\S+ peeled:" + _ID)
# Not only at a line's start: in a v0 advertisement, the first ref follows a flush packet.
_HISTORY = re.compile(_REF + rb"(?:HEAD|refs/heads/|refs/tags/\S+ peeled:)")


def request(object_format: str, *prefixes: bytes, peel: bool = False) -> Request:
    arguments = [b"peel"] * peel + [b"ref-prefix " + prefix for prefix in prefixes]
    return Request("ls-refs", object_format, arguments=arguments)


def named(listing: bytes) -> Iterator[tuple[bytes, str]]:
    """The id and the name of HEAD, and of each branch and tag."""
    return ((_oid(m[1]), m[2].decode(errors="replace")) for m in _NAMED.finditer(listing))


def branch_tips(listing: bytes) -> Iterator[bytes]:
    """HEAD's too."""
    return (_oid(match[1]) for match in _BRANCH.finditer(listing))


def annotated_tags(listing: bytes) -> dict[bytes, bytes]:
    """Each tag and its target, from a peeled listing."""
    return {_oid(tag): _oid(target) for tag, target in _ANNOTATED.findall(listing)}


def history_tips(listing: bytes) -> Iterator[bytes]:
    """Branches and annotated tags, since a lightweight tag may name a blob. Reads v0 too."""
    return map(_oid, _HISTORY.findall(listing))


def _oid(text: bytes) -> bytes:
    return bytes.fromhex(text.decode())
