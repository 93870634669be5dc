"""What can go wrong, sorted by whose fault it is."""

from collections.abc import Sequence


class CacheproxyError(Exception):
    """Its text is fit to show to a user; `reason` is a metric label."""

    reason = "internal"
    status = 500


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


class Refusal(CacheproxyError):
    """An upstream's HTTP answer other than success, kept whole to be shown to the client."""

    reason = "refused"

    def __init__(self, status: int, headers: Sequence[tuple[str, str]], body: bytes) -> None:
        super().__init__(f"the upstream answered HTTP {status}")
        self.status = status
        self.headers = headers
        self.body = body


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


class OverLimit(CacheproxyError):
    """An upstream's pack is beyond a configured limit."""

    reason = "over_limit"
    status = 502


class NotKept(CacheproxyError):
    """A pack cannot be stored, though nothing is known to be wrong with it."""

    reason = "not_kept"

    def __init__(self, why: str = "", *, lasting: bool = False) -> None:
        super().__init__(why)
        self.lasting = lasting  # another try would end the same way


class IsHistory(NotKept):
    """The wants were commits: what looked like a lazy fetch is a blobless clone."""


class PassThrough(CacheproxyError):
    """The cache cannot be sure of the right answer, so an upstream is to give it."""


class GitFailed(CacheproxyError):
    """A git child process ended with an error; the text is its last words."""


class OverBudget(CacheproxyError):
    """Objects fetched on a guess turned out too large to be worth it."""


class Loop(CacheproxyError):
    """A parent may be waiting for this very cache."""


class Oversized(NotKept):
    def __init__(self) -> None:
        super().__init__("it would take too large a share of max_size", lasting=True)


class TooManyObjects(NotKept):
    def __init__(self) -> None:
        super().__init__("it has more objects than max_clone_objects", lasting=True)


class Damaged(CacheproxyError):
    """Stored bytes are not what was written."""

    reason = "damaged"
