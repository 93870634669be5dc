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
from pathlib import PurePath

from cacheproxy.gitconfig.entries import Entries
from cacheproxy.gitconfig.places import Location, is_safe
from cacheproxy.gitconfig.scripts import script

# Two names, so that the copy in a clone never has to read the routes of a later release.
HOST, PROMISOR = "cacheproxy", "cacheproxy-files"
_COMMON = ("route", "memory", "http", "survey", "relay", "fallback")


def host_helper(remote: str = "origin", file: PurePath | None = None) -> Entries:
    """For config that is included only where a remote is on a cached host.

    Every git command reads that config, so `host_program` is better kept in a `file`.
    """
    code = file.as_posix() if file else _on_one_line(host_program())
    return [(f"remote.{remote}.vcs", HOST), *_helper(HOST, code)]


def host_program() -> str:
    return f"_login={shlex.quote(script('login'))}\n{script(*_COMMON, 'transports', 'host')}"


def promisor_helper() -> Entries:
    return _helper(PROMISOR, _on_one_line(script("login", *_COMMON, "promisor")))


def route(url: str, locations: Sequence[Location], *, nearest: bool, allow_http: bool) -> Entries:
    entries = [(f"cacheproxy.{url}.nearest", "true")] * nearest
    for each in locations:
        trust = "login" if allow_http or is_safe(each.url) else "anonymous"
        entries.append((f"cacheproxy.{url}.via", f"{each.cache} {each.url} {trust}"))
        entries += ((f"cacheproxy.{url}.except", other) for other in each.hidden)
    return entries


def _helper(name: str, code: str) -> Entries:
    return [
        (f"protocol.{name}.allow", "always"),  # or git would refuse it for submodules
        (f"alias.remote-{name}", f"!_helper={name}\n{script('start')}main"),
        (f"cacheproxy.{name}.code", code),
    ]


def _on_one_line(program: str) -> str:
    """As `printf %b` reads it."""
    return program.replace("\\", "\\\\").replace("\n", "\\n")
