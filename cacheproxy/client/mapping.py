"""Finds a repository's URL on a cache, or a group's, from the cache's list of origins."""

import json
from dataclasses import replace
from urllib.parse import urlsplit

from cacheproxy.client import address, probe
from cacheproxy.client.address import Address
from cacheproxy.client.git import Git, printable
from cacheproxy.config import values
from cacheproxy.errors import BadReply, NotFound, UpstreamDown
from cacheproxy.gitconfig.places import Location, Origins, below, is_below

# Bitbucket Data Center's port for SSH. Its HTTP URLs have scm/ ahead of the same path.
_BITBUCKET_PORT = 7999


def locate(
    cache: str,
    origin_url: str,
    git: Git,
    *,
    group: bool = False,
    timeout: float = probe.LOOKUP_TIMEOUT,
) -> Location:
    """Asks the cache. Raises UpstreamDown, BadReply or NotFound if it is of no use."""
    cache, wanted = address.cache_base(cache), address.parse(origin_url, may_be_host=group)
    return place(cache, origins_of(cache, git, timeout), wanted, group=group)


def origins_of(cache: str, git: Git, timeout: float = probe.LOOKUP_TIMEOUT) -> Origins:
    answer = probe.download(git, f"{cache}/-/origins", timeout)
    if not answer.ok and not 400 <= (answer.status or 0) < 500:
        why = "; ".join(filter(None, (answer.error, probe.trust_fix(cache, answer))))
        raise UpstreamDown(f"{cache} cannot be reached: {why}")
    try:
        return {
            values.prefix(each["prefix"]): values.base_url(each["url"])
            for each in json.loads(answer.body)["origins"]
        }
    except (ValueError, LookupError, TypeError, AttributeError):
        got = "something else" if answer.ok else answer.error
        raise BadReply(f"{cache} is not a cache's base URL: /-/origins gave {got}") from None


def place(cache: str, origins: Origins, wanted: Address, *, group: bool = False) -> Location:
    """A `group` may be an origin's base itself, and may have other origins' prefixes below it."""
    matches = {prefix: rest for prefix, rest in _matches(origins, wanted).items() if rest or group}
    if not matches:
        served = printable(", ".join(origins.values()))
        hint = "" if group else " (if that is another name for one of them, give --http-url)"
        asked = f"{wanted.root or wanted.host}/{wanted.path}"
        raise NotFound(f"{cache} serves {served}, not {asked}{hint}")
    if len(bases := sorted({origins[prefix] for prefix in matches})) > 1:
        choices = printable(" and ".join(bases))
        raise NotFound(f"{cache} serves {choices}; say which one is meant with --http-url")
    for prefix, rest in matches.items():
        location, path = below(cache, origins, prefix, rest), f"{prefix}/{rest}".strip("/")
        if is_below(location.origin, location.url):
            # The credential helper would call itself without end.
            raise NotFound(f"{cache} is this repository's origin already")
        # A longer prefix would take the request, and the credential, to another origin.
        taken = any(is_below(path, other) for other in origins if len(other) > len(prefix))
        if not taken and (group or not location.hidden):
            typed = f"{wanted.root}/{wanted.typed}".rstrip("/").replace(" ", "%20")
            return replace(location, origin=typed) if wanted.root else location
    raise NotFound(f"on {cache}, another origin's prefix hides {wanted.path}")


def _matches(origins: Origins, wanted: Address) -> dict[str, str]:
    """The prefixes that fit best, each with the wanted path below it."""
    found: list[tuple[int, str, str]] = []
    for prefix, url in origins.items():
        parts = urlsplit(url)
        base, path = parts.path.strip("/"), wanted.path
        if parts.hostname != wanted.host:
            continue
        if wanted.root not in (None, f"{parts.scheme}://{parts.netloc}"):
            continue
        context, has_scm, _ = f"/{base}/".partition("/scm/")
        is_bitbucket = wanted.root is None and wanted.port == _BITBUCKET_PORT
        if is_bitbucket:
            path = f"{context if has_scm else ''}/scm/{path}".lstrip("/")
        if is_below(path, base):
            found.append((len(base), prefix, path[len(base) :].lstrip("/")))
        elif wanted.root is None and not (is_bitbucket and has_scm):
            # A host that serves HTTP below a path usually leaves that path out over SSH.
            found.append((-1, prefix, path))
    best = max((fit for fit, _, _ in found), default=0)
    return {prefix: rest for fit, prefix, rest in found if fit == best}
