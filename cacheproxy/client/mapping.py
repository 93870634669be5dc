"""Finds a repository's URL on a cache, from the cache's list of origins."""

import json
from dataclasses import dataclass
from urllib.parse import urlsplit

from cacheproxy.client import address, probe
from cacheproxy.client.address import Address
from cacheproxy.client.git import Git, printable
from cacheproxy.config import values
from cacheproxy.errors import BadReply, NotFound, UpstreamDown

Origins = dict[str, str]  # path prefix: base URL


@dataclass(frozen=True)
class Location:
    cache: str  # the cache's base URL
    url: str  # the repository on the cache
    origin: str  # the repository on the origin, over HTTP(S) and with no credential


def locate(cache: str, origin_url: str, git: Git | None = None) -> Location:
    """Asks the cache. Raises UpstreamDown, BadReply or NotFound if it is of no use."""
    cache, wanted = address.cache_base(cache), address.parse(origin_url)
    answer = probe.download(git or Git.outside(), f"{cache}/-/origins")
    if not answer.ok and not 400 <= (answer.status or 0) < 500:
        raise UpstreamDown(f"{cache} cannot be reached: {answer.error}")
    try:
        origins = {
            values.prefix(each["prefix"]): values.base_url(each["url"])
            for each in json.loads(answer.body)["origins"]
        }
    except (ValueError, LookupError, TypeError, AttributeError):
        got = "something else" if answer.ok else answer.error
        raise BadReply(f"{cache} is not a cache's base URL: /-/origins gave {got}") from None
    return place(cache, origins, wanted)


def place(cache: str, origins: Origins, wanted: Address) -> Location:
    matches = _matches(origins, wanted)
    if not matches:
        served = printable(", ".join(origins.values()))
        raise NotFound(
            f"{cache} serves {served}, not {wanted.root or wanted.host}/{wanted.path} "
            "(if that is another name for one of them, give --http-url)"
        )
    if len(bases := sorted({origins[prefix] for prefix in matches})) > 1:
        choices = printable(" and ".join(bases))
        raise NotFound(f"{cache} serves {choices}; say which one is meant with --http-url")
    for prefix, rest in matches.items():
        path = f"{prefix}/{rest}".lstrip("/")
        location = Location(cache, f"{cache}/{path}", f"{origins[prefix]}/{rest}")
        if _below(location.origin, location.url):
            # The credential helper would call itself without end.
            raise NotFound(f"{cache} is this repository's origin already")
        # A longer prefix would take the request, and the credential, to another origin.
        longer = (other for other in origins if len(other) > len(prefix))
        if not any(_below(path, other) or _below(other, path) for other in longer):
            return location
    raise NotFound(f"on {cache}, another origin's prefix hides {wanted.path}")


def _matches(origins: Origins, wanted: Address) -> dict[str, str]:
    """The prefixes that fit best, each with the repository's path below it."""
    found: list[tuple[int, str, str]] = []
    for prefix, url in origins.items():
        parts = urlsplit(url)
        base = parts.path.strip("/")
        if parts.hostname != wanted.host:
            continue
        if wanted.root not in (None, f"{parts.scheme}://{parts.netloc}"):
            continue
        if not base or wanted.path.startswith(f"{base}/"):
            found.append((len(base), prefix, wanted.path[len(base) :].lstrip("/")))
        elif wanted.root is None:
            # A host that serves HTTP below a path usually leaves that path out over SSH.
            found.append((-1, prefix, wanted.path))
    best = max((fit for fit, _, _ in found), default=0)
    return {prefix: rest for fit, prefix, rest in found if fit == best}


def _below(path: str, base: str) -> bool:
    return f"{path}/".startswith(f"{base}/")
