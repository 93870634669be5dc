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
from cacheproxy.gitconfig.places import Location, gets_login
from cacheproxy.gitconfig.scripts import script

# Two names, so that the copy in a clone never has to read the routes of a later release.
HOST, PROMISOR = "cacheproxy", "cacheproxy-files"
_COMMON = ("route", "memory", "http", "survey", "relay", "fallback")


def program(name: str) -> str:
    if name == PROMISOR:
        return script("login", *_COMMON, "promisor")
    return f"_login={shlex.quote(script('login'))}\n{script(*_COMMON, 'transports', 'host')}"


def in_file(name: str, path: str) -> Entries:
    """A helper whose `program` is in a file. A path that begins with ./ is in the git directory."""
    return _helper(name, path)


def in_config(name: str) -> Entries:
    """The same without a file. Every git command is then a little slower to read its config."""
    # On one line, as `printf %b` reads it.
    return _helper(name, program(name).replace("\\", "\\\\").replace("\n", "\\n"))


def route(url: str, locations: Sequence[Location], *, nearest: bool, allow_http: bool) -> Entries:
    entries = [(f"cacheproxy.{url}.nearest", "true")] * nearest
    for each in locations:
        trust = "login" if gets_login(each.url, allow_http) else "anonymous"
        entries.append((f"cacheproxy.{url}.via", f"{each.cache} {each.url} {trust}"))
        entries += ((f"cacheproxy.{url}.except", other) for other in each.hidden)
    return entries


def _helper(name: str, code: str) -> Entries:
    return [
        (f"protocol.{name}.allow", "always"),  # or git would refuse it for submodules
        (f"alias.remote-{name}", f"!_helper={name}\n{script('start')}main"),
        (f"cacheproxy.{name}.code", code),
    ]
