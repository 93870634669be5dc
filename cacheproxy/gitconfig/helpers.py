"""The two remote helpers, and the routes that they follow.

Git runs a helper as `git remote-NAME`, so an alias can be one. A route is a section
`cacheproxy.URL`, which holds for that URL and all below it:

- `via`, for each cache in order: its base URL, the URL's place on it, and `login` or `anonymous`;
- `except`: a URL on a cache that leads to another origin;
- `nearest`: whether the cache that answers first goes first;
- `origin`, for a promisor: the repository at its origin.
"""

import shlex
from collections.abc import Sequence

from cacheproxy.gitconfig.entries import Entries
from cacheproxy.gitconfig.places import Location, is_safe
from cacheproxy.gitconfig.scripts import script

# Two names, so that the copy in a clone never has to read the routes of a later release.
HOST, PROMISOR = "cacheproxy", "cacheproxy-files"
_COMMON = ("route", "memory", "survey", "relay", "fallback")


def host_helper(remote: str = "origin") -> Entries:
    """For a file that is included only where a remote is on a cached host."""
    login = f"login={shlex.quote(script('login'))}\n"
    program = login + script(*_COMMON, "transports", "host")
    return [(f"remote.{remote}.vcs", HOST), *_helper(HOST, program)]


def promisor_helper() -> Entries:
    return _helper(PROMISOR, script("login", *_COMMON, "promisor"))


def route(url: str, locations: Sequence[Location], *, nearest: bool, allow_http: bool) -> Entries:
    entries = [(f"cacheproxy.{url}.nearest", "true")] * nearest
    for each in locations:
        trust = "login" if allow_http or is_safe(each.url) else "anonymous"
        entries.append((f"cacheproxy.{url}.via", f"{each.cache} {each.url} {trust}"))
        entries += ((f"cacheproxy.{url}.except", other) for other in each.hidden)
    return entries


def _helper(name: str, program: str) -> Entries:
    # Without the first, git would refuse the helper for submodules.
    return [(f"protocol.{name}.allow", "always"), (f"alias.remote-{name}", f"!{program}main")]
