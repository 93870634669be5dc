"""The URLs of Git's smart HTTP protocol, and of LFS."""

import re
from typing import NamedTuple
from urllib.parse import quote, unquote, unquote_to_bytes

from cacheproxy.errors import ProtocolError

INFO_REFS = "info/refs?service=git-upload-pack"
UPLOAD_PACK = "git-upload-pack"
_SERVICES = (UPLOAD_PACK, "git-receive-pack", "git-upload-archive")
GIT_ROUTES = (*_SERVICES, *(f"info/refs?service={service}" for service in _SERVICES))
LFS_ROOTS = ("info/lfs/", "gitlab-lfs/")
# The look-behind keeps a long run of slashes from taking quadratic time.
_ROUTE = re.compile(
    rf"/(.+?)(?<!/)/++({'|'.join(map(re.escape, GIT_ROUTES))}"
    rf'|(?:{"|".join(LFS_ROOTS)})[!-"$-~]++)'
)
# Servers differ in which of these they decode, strip or take as a separator.
_UNSAFE = re.compile(rb"[\0-\x1f\x7f/\\]|^[. ]*;|^[. ]*$|^[. ]+[?#]|%[uU][0-9a-fA-F]{4}")
_BELOW = re.compile(f"/(?:{'|'.join((*_SERVICES, 'info/refs', *LFS_ROOTS))})")
_MAX_PATH = 1024
_MAX_DECODINGS = 4


class Target(NamedTuple):
    repository: str  # percent-encoded in one fixed way, with no slash at either end
    rest: str  # the route below it, with its query

    @property
    def is_lfs(self) -> bool:
        return self.rest.startswith(LFS_ROOTS)


def normalise(path: str) -> str:
    """Raises unless `path` stays below a server's base, however often the server decodes it."""
    if len(path) > _MAX_PATH:
        raise ProtocolError("the path is too long")
    names = [unquote_to_bytes(name.encode(errors="surrogateescape")) for name in path.split("/")]
    if not all(map(_is_safe, names)):
        raise ProtocolError("the path has a dot segment, an empty one or a forbidden character")
    return "/".join(quote(name, safe="~@+") for name in names)


def _is_safe(name: bytes) -> bool:
    for _ in range(_MAX_DECODINGS):
        if _UNSAFE.search(name):
            return False
        if (decoded := unquote_to_bytes(name)) == name:
            return True
        name = decoded
    return False


def readings(path: str) -> set[str]:
    """The names that a normalised path may stand for at the origin.

    A proxy there may pass it on decoded, to a server that decodes it again and ends it at ? or #.
    """
    found = set()
    for _ in range(_MAX_DECODINGS):
        path = unquote(path)
        found |= {path, path.partition("?")[0].partition("#")[0]}
    # What is left of a path that ends early may be a route below the repository.
    return found | {_BELOW.split(name)[0] for name in found}


def parse_target(raw: str) -> Target | None:
    """None if `raw`, a path with its query, is no Git or LFS route."""
    match = _ROUTE.fullmatch(raw)
    if not match or "?" in match[1] or "#" in match[1]:  # unencoded, these end the path
        return None
    # A base URL's trailing slash, joined to a path, is a common slip.
    target = Target(normalise(match[1].lstrip("/")), match[2])
    if target.is_lfs:
        path, mark, query = target.rest.partition("?")
        return target._replace(rest=normalise(path) + mark + query)
    return target
