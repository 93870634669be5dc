"""What can go wrong, sorted by whose fault it is."""

from collections.abc import Sequence
from enum import StrEnum, auto


class Uncached(StrEnum):
    """Why a request was passed on, or a pack was not kept. uncached.py explains each."""

    PUSH = auto()
    LFS = auto()
    LFS_HREF = auto()
    LFS_URL = auto()
    ARCHIVE = auto()
    DISABLED = auto()
    ORIGIN_ONLY = auto()
    NO_HISTORY = auto()
    SHALLOW_ORIGIN = auto()
    BUSY = auto()
    TOO_LARGE = auto()
    TOO_MANY_OBJECTS = auto()
    NO_ROOM = auto()
    DISK = auto()
    DROPPED = auto()
    GIT_FAILED = auto()
    UPSTREAM_ERROR = auto()


class CacheproxyError(Exception):
    """Its text is fit to show to a user; `reason` is a metric label."""

    reason = "internal"
    status = 500
    uncached = Uncached.UPSTREAM_ERROR  # if it makes the cache pass a request on, or drop a pack


class UsageError(CacheproxyError):
    """The command, a setting or the cache directory cannot be used as given."""


class ProtocolError(CacheproxyError):
    """Bytes that are not valid Git protocol. The caller knows who sent them."""

    reason = "bad_request"
    status = 400


class NotFound(CacheproxyError):
    reason = "not_found"
    status = 404


class Denied(CacheproxyError):
    reason = "denied"
    status = 403


class TooLarge(CacheproxyError):
    reason = "too_large"
    status = 413


class Busy(CacheproxyError):
    reason = "busy"
    status = 503
    uncached = Uncached.BUSY


class Refusal(CacheproxyError):
    """An upstream's HTTP answer other than success, kept whole to be shown to the client."""

    reason = "refused"

    def __init__(self, status: int, headers: Sequence[tuple[str, str]], body: bytes) -> None:
        super().__init__(f"the upstream answered HTTP {status}")
        self.status = status
        self.headers = headers
        self.body = body


class KeepsRefusing(Refusal):
    """The cache's own 401, for credentials that the origin has refused several times in a row."""


class RemoteError(CacheproxyError):
    """An upstream's own words, from an ERR packet or sideband 3."""

    reason = "remote_error"
    status = 502


class UpstreamDown(CacheproxyError):
    """An upstream was unreachable, silent, cut off or failing."""

    reason = "upstream_down"
    status = 502


class BadReply(CacheproxyError):
    """An upstream answered, but not with what was asked for."""

    reason = "bad_reply"
    status = 502


class SharedWorkFailed(BadReply):
    """In place of what an upstream said, which is only for the caller whom it said it to."""

    def __init__(self) -> None:
        super().__init__("a download that this reply shared has failed; try again")


class BadHref(BadReply):
    """An LFS object is at an address that this cache may not, or cannot, connect to."""

    uncached = Uncached.LFS_HREF


class LoginPage(BadReply):
    """An upstream answered with a web page, as it may do for this caller alone."""


class OverLimit(CacheproxyError):
    """An upstream's pack is beyond a configured limit."""

    reason = "over_limit"
    status = 502
    uncached = Uncached.TOO_LARGE


class NotKept(CacheproxyError):
    """A pack cannot be stored, though nothing is known to be wrong with it."""

    reason = "not_kept"

    def __init__(self, uncached: Uncached, why: str, *, lasting: bool = False) -> None:
        super().__init__(why)
        self.uncached = uncached
        self.lasting = lasting  # another try would end the same way


class GitFailed(CacheproxyError):
    """A git process ended with an error; the text is its last words."""

    uncached = Uncached.GIT_FAILED


class OverBudget(CacheproxyError):
    """Objects fetched on a guess turned out too large to be worth it."""

    uncached = Uncached.TOO_LARGE

    def __init__(self) -> None:
        super().__init__("a download ran over its budget, such as twice read_ahead_size")


class Loop(CacheproxyError):
    """A parent may be waiting for this very cache."""


class Oversized(NotKept):
    def __init__(self) -> None:
        why = "it would take too large a share of max_size"
        super().__init__(Uncached.TOO_LARGE, why, lasting=True)


class TooManyObjects(NotKept):
    def __init__(self, why: str = "it has more objects than max_clone_objects") -> None:
        super().__init__(Uncached.TOO_MANY_OBJECTS, why, lasting=True)


class ManyTrees(TooManyObjects):
    def __init__(self) -> None:
        super().__init__("its trees have too many subtrees to hold in memory")


class Dropped(NotKept):
    def __init__(self) -> None:
        super().__init__(Uncached.DROPPED, "it was purged or evicted meanwhile")


class MissingBases(NotKept):
    def __init__(self) -> None:
        super().__init__(Uncached.NO_HISTORY, "the files that its deltas rest on are not here")


class ShallowOrigin(NotKept):
    def __init__(self) -> None:
        why = "the origin's own repository is shallow"
        super().__init__(Uncached.SHALLOW_ORIGIN, why, lasting=True)


class Damaged(CacheproxyError):
    """Stored bytes are not what was written."""

    reason = "damaged"
    uncached = Uncached.DROPPED
