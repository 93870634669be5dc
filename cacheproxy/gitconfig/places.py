"""Where a repository, or a group of them, is on a cache."""

import ipaddress
from dataclasses import dataclass
from urllib.parse import urlsplit

Origins = dict[str, str]  # path prefix: base URL


@dataclass(frozen=True)
class Location:
    cache: str  # the cache's base URL
    url: str  # on the cache
    origin: str  # on the origin, over HTTP(S) and with no credential
    hidden: tuple[str, ...] = ()  # URLs below `url` that lead to other origins
    is_base: bool = False  # a whole origin, and so no repository


def below(cache: str, origins: Origins, prefix: str, rest: str = "") -> Location:
    """`rest` is a path on the origin that has this prefix."""
    path = f"{prefix}/{rest}".strip("/")
    others = (other for other in origins if other != path and is_below(other, path))
    return Location(
        cache,
        f"{cache}/{path}".rstrip("/"),
        f"{origins[prefix]}/{rest}".rstrip("/"),
        tuple(f"{cache}/{other}" for other in others),
        not rest,
    )


def is_below(path: str, base: str) -> bool:
    return not base or f"{path}/".startswith(f"{base}/")


def gets_login(url: str, allow_http: bool) -> bool:
    return allow_http or is_safe(url)


def is_safe(url: str) -> bool:
    """Whether a credential sent there stays out of sight of the network."""
    return urlsplit(url).scheme == "https" or is_loopback(url)


def is_loopback(url: str) -> bool:
    host = urlsplit(url).hostname or ""
    try:
        return host == "localhost" or ipaddress.ip_address(host).is_loopback
    except ValueError:
        return False
