"""Which headers cross the cache. Anything not named here stops at it."""

import base64
from collections.abc import Iterable, Mapping

from multidict import MultiMapping

from cacheproxy.errors import ProtocolError

Headers = list[tuple[str, str]]
V2 = ("Git-Protocol", "version=2")
FETCH_TYPE = ("Content-Type", "application/x-git-upload-pack-request")
_CREDENTIALS = ("authorization", "cookie", "private-token", "job-token", "deploy-token")
_REQUEST = (
    "accept accept-encoding accept-language content-encoding content-length content-type "
    "git-protocol if-range range user-agent"
)
_RESPONSE = (
    "accept-ranges cache-control content-encoding content-language content-range content-type "
    "etag expires last-modified lfs-authenticate location pragma retry-after set-cookie "
    "www-authenticate"
)
_PASS_UP, _PASS_DOWN = frozenset(_REQUEST.split()), frozenset(_RESPONSE.split())
# These log a connection in, and connections to an upstream are shared among callers.
_PER_CONNECTION = ("ntlm", "negotiate")


class Credentials:
    """The headers by which an upstream knows a caller. None at all is an anonymous caller."""

    __slots__ = ("address", "headers")

    def __init__(self, headers: Iterable[tuple[str, str]] = (), address: str | None = None) -> None:
        self.headers = tuple(headers)
        self.address = address  # only to share out the allowance of failed logins

    @classmethod
    def basic(cls, user: str, password: str) -> "Credentials":
        login = base64.b64encode(f"{user}:{password}".encode(errors="surrogateescape")).decode()
        return cls([("authorization", f"Basic {login}")])

    def __bool__(self) -> bool:
        return bool(self.headers)

    def __hash__(self) -> int:
        return hash(self.headers)


class CredentialReader:
    def __init__(self, further_names: Iterable[str]) -> None:
        self._names = frozenset((*_CREDENTIALS, *further_names))

    def __call__(self, headers: Mapping[str, str], address: str | None) -> Credentials:
        found = [(n, v) for name, v in headers.items() if (n := name.lower()) in self._names]
        for name, value in found:
            if name == "authorization" and _per_connection(value):
                raise ProtocolError("NTLM and Negotiate cannot cross a cache; use a token")
            if not value.isascii():
                raise ProtocolError(f"the {name} header is not ASCII")
        return Credentials(found, address)


def _per_connection(value: str) -> bool:
    return value.lstrip().lower().startswith(_PER_CONNECTION)


def going_up(headers: Mapping[str, str]) -> Headers:
    return [(n, v) for n, v in headers.items() if n.lower() in _PASS_UP and v.isascii()]


def going_down(headers: MultiMapping[str]) -> Headers:
    return [
        (name, value)
        for name, value in headers.items()
        if name.lower() in _PASS_DOWN
        and not (name.lower() == "www-authenticate" and _per_connection(value))
    ]
