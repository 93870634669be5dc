"""Decides which way a request to upload-pack takes. No I/O happens here."""

from dataclasses import dataclass
from enum import Enum, auto

from cacheproxy.clone.scope import Scope
from cacheproxy.errors import RemoteError, Uncached
from cacheproxy.protocol.advertisement import Advertisement
from cacheproxy.protocol.request import Request


class Way(Enum):
    LISTING = auto()
    LAZY_FETCH = auto()
    CLONE = auto()  # or a fetch: its wants are commits
    RELAY = auto()  # to the origin, unread
    NONE = auto()  # it is answered


@dataclass(frozen=True)
class Handling:
    way: Way
    uncached: Uncached | None = None  # why an upstream answers it


ANSWERED = Handling(Way.NONE)


def classify(
    request: Request, server: Advertisement, *, wants_commits: bool, cache_clones: bool
) -> Handling:
    """`wants_commits` is known beforehand only at times. A lazy fetch finds it out otherwise."""
    if request.command == "ls-refs" and not request.server_options:
        return Handling(Way.LISTING)
    if request.looks_lazy(server.filters) and not wants_commits:
        return Handling(Way.LAZY_FETCH)
    if not Scope.of(request):
        return Handling(Way.RELAY, Uncached.ORIGIN_ONLY)
    return Handling(Way.CLONE) if cache_clones else Handling(Way.RELAY, Uncached.DISABLED)


def as_meant(request: Request, server: Advertisement, *, from_git: bool) -> Request:
    """What the client would have sent to the origin itself."""
    if server.version == 0:
        request.server_options = False  # git drops them too, when it meets such a server
    if request.command != "fetch":
        return request
    if not server.filters:
        request = request.without(b"filter")  # as git does by itself
    if server.version == 0 and b"include-tag" not in server.features:
        request = request.without(b"include-tag")  # likewise
    if option := server.lacks(request):
        raise RemoteError(f"cacheproxy: the origin does not support {option}")
    # Git reads offset deltas, but in v0 says so only to a server that offers them.
    unoffered = request.version == server.version == 0 and b"ofs-delta" not in server.features
    if from_git and unoffered and b"ofs-delta" not in request.arguments:
        request.arguments.append(b"ofs-delta")
    return request
