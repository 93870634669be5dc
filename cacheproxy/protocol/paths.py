"""The URLs of Git's smart HTTP protocol, and of LFS."""

import re
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes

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
_UNSAFE = re.compile(rb"[\0-\x1f\x7f/\\%?#]|^[. ]*(;|$)")


class Target(NamedTuple):
    repository: str  # percent-encoded in one fixed way, with no slash at either end
    rest: str  # the route below it, with its query

    @property
    def is_lfs(self) -> bool:
        return self.rest.startswith(LFS_ROOTS)


def normalise(path: str) -> str:
    """Raises unless every server would read `path` as the same names below its base."""
    names = [unquote_to_bytes(name.encode(errors="surrogateescape")) for name in path.split("/")]
    if len(path) > 1024 or any(_UNSAFE.search(name) for name in names):
        raise ProtocolError("the path has a dot segment, an empty one or a forbidden character")
    return "/".join(quote(name, safe="~@+") for name in names)


def parse_target(raw: str) -> Target | None:
    """None if `raw`, a path with its query, is no Git or LFS route."""
    match = _ROUTE.fullmatch(raw)
    if not match:
        return None
    # A base URL's trailing slash, joined to a path, is a common slip.
    target = Target(normalise(match[1].lstrip("/")), match[2])
    if target.is_lfs:
        path, mark, query = target.rest.partition("?")
        return target._replace(rest=normalise(path) + mark + query)
    return target
