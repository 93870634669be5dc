"""Takes apart the URLs that git accepts for a remote."""

import re
from dataclasses import dataclass
from urllib.parse import quote, urlsplit

from cacheproxy.config import values
from cacheproxy.errors import ProtocolError, UsageError
from cacheproxy.protocol.paths import normalise

_SCP = re.compile(r"(?:[^/@]+@)?(\[[^/\]]+\]|[^/:]+):(?!:|//)(.*)")
_SCHEMES = ("http", "https", "ssh", "git+ssh", "ssh+git", "git")


@dataclass(frozen=True)
class Address:
    host: str
    path: str  # encoded as the cache does it, with no slash at either end
    root: str | None  # scheme, host and port, for HTTP(S) alone
    typed: str  # the path as git has it, which is what its config and credentials must match
    port: int | None = None


def parse(url: str, *, may_be_host: bool = False) -> Address:
    shown, port = without_secrets(url), None
    try:
        if scp := _SCP.fullmatch(url):
            host, path, root = scp[1].strip("[]").lower(), quote(scp[2]), None
        else:
            parts = urlsplit(url)
            if parts.scheme not in _SCHEMES or not parts.hostname or parts.query or parts.fragment:
                raise ValueError
            host, path, root = parts.hostname, parts.path, None
            port = parts.port
            if is_http(url):
                root = values.base_url(f"{parts.scheme}://{parts.netloc.rpartition('@')[2]}")
        path = path.strip("/")
        if not path and not may_be_host:
            raise UsageError(f"{shown} names a host; give the URL of one repository")
        return Address(host.encode("idna").decode(), path and normalise(path), root, path, port)
    except (ValueError, ProtocolError):
        raise UsageError(f"{shown} is not the HTTP(S) or SSH URL of a repository") from None


def cache_base(url: str) -> str:
    try:
        return values.base_url(url)
    except ValueError as error:
        raise UsageError(f"--cache {without_secrets(url)}: {error}") from None


def is_http(url: str) -> bool:
    return url.lower().startswith(("http://", "https://"))


def without_secrets(url: str) -> str:
    """Over HTTP the user name goes too, because it is often a token."""
    if is_http(url):
        return re.sub(r"://[^/]*@", "://", url, count=1)
    if "://" not in url:  # as when the scheme was forgotten; git@host:path has no password
        return re.sub(r"^[^/@]*:[^/]*@", "", url)
    return re.sub(r"(://[^/:@]*):[^/]*@", r"\1@", url, count=1)


def stem(url: str) -> str:
    """What the usual spellings of one repository's URL have in common."""
    return without_secrets(url).rstrip("/").removesuffix(".git")
