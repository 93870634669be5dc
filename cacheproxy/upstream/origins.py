"""The configured origins: which path leads to which, and each one's upstreams in order."""

import re
import secrets
from collections.abc import AsyncIterator, Callable, Sequence
from copy import copy
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from urllib.parse import unquote

from cachetools import TTLCache

from cacheproxy import log
from cacheproxy.config import OriginSettings, Settings
from cacheproxy.config.values import bare_name, base_url
from cacheproxy.errors import BadReply, CacheproxyError, Denied, LoginPage, NotFound, ProtocolError
from cacheproxy.protocol.advertisement import Advertisement
from cacheproxy.protocol.paths import normalise, readings
from cacheproxy.protocol.request import Request
from cacheproxy.protocol.response import PackfileReader
from cacheproxy.upstream.host import Host
from cacheproxy.upstream.paused import Paused
from cacheproxy.upstream.remote import Remote
from cacheproxy.upstream.repository_url import is_repository

_DISCOVERY_TTL = 60.0
_MAX_DISCOVERIES = 4096


@dataclass(eq=False)
class Origin:
    settings: OriginSettings
    host: Host
    parents: list[Host]  # siblings first
    # For each parent and path: the path that it leads to there, and the parent's capabilities.
    discoveries: TTLCache[tuple[Host, str], tuple[str, Advertisement]] = field(
        default_factory=lambda: TTLCache(_MAX_DISCOVERIES, _DISCOVERY_TTL)
    )

    def admit(self, path: str) -> None:
        if not admits(self.settings, path):
            raise Denied("this cache does not serve this repository; use its origin")


def admits(settings: OriginSettings, path: str) -> bool:
    allow, deny = settings.allow, settings.deny
    if allow and not any(fnmatchcase(bare_name(unquote(path)), each) for each in allow):
        return False
    names = map(bare_name, readings(path)) if deny else ()
    return not any(fnmatchcase(name, pattern) for name in names for pattern in deny)


class Origins:
    def __init__(self, settings: Settings, make_host: Callable[[str, str], Host]) -> None:
        self.id = secrets.token_hex(8)
        self.all: list[Origin] = []
        self.hosts: dict[tuple[str, str], Host] = {}
        self._settings, self._make_host = settings, make_host
        self.reconfigure()

    def reconfigure(self) -> None:
        """An upstream or an origin that stays keeps what is known of it."""
        before, self.hosts = self.hosts, {}

        def host(url: str, role: str) -> Host:
            if (key := (url, role)) not in self.hosts:
                self.hosts[key] = before.pop(key) if key in before else self._make_host(url, role)
                self.hosts[key].reconfigure()
            return self.hosts[key]

        known, self.all = {(each.settings.prefix, each.host): each for each in self.all}, []
        # Copies, since a reload changes the top level in place: a warm that is under way must
        # not send the next origin's token to the last one.
        for each in map(copy, self._settings.all_origins):
            parents = [host(url, "sibling") for url in each.sibling]
            parents += (host(url, "parent") for url in each.parent)
            own = host(each.origin, "origin")
            self.all.append(origin := known.get((each.prefix, own)) or Origin(each, own, parents))
            origin.settings, origin.parents = each, parents
        for gone in before.values():
            gone.retire()
        self._longest_first = sorted(self.all, key=lambda each: -len(each.settings.prefix))
        self._parents = [each for each in self.hosts.values() if each.role == "parent"]

    def resolve(self, path: str) -> tuple[Origin, str]:
        for origin in self._longest_first:
            prefix = origin.settings.prefix
            if not prefix or path.startswith(prefix + "/"):
                return origin, path[len(prefix) + 1 :] if prefix else path
        raise NotFound("no origin is served under this path; /-/origins lists them")

    def find(self, name: str) -> tuple[Origin, str]:
        """A repository as an operator names it: by its path on the cache, or its own URL."""
        if re.match(r"[^/@]+@[^/:]+:", name):
            raise ProtocolError(
                "that is an SSH URL; give the repository's path, or its HTTP(S) URL"
            )
        if "://" not in name:
            return self.resolve(normalise(name.strip("/")))
        try:
            url = base_url(name)
        except ValueError as error:
            raise ProtocolError(str(error)) from None
        for origin in sorted(self.all, key=lambda each: -len(each.host.url)):
            if url.startswith(base := f"{origin.host.url}/"):
                return origin, normalise(url.removeprefix(base))
        raise NotFound("that URL is on none of this cache's origins; give the repository's path")

    async def warn_of_repositories(self) -> None:
        """It is not fatal: on hosts such as Gerrit, one repository can lie below another."""
        for host in (each.host for each in self.all):
            if await is_repository(host):
                fix = "set origin to the host's base URL, and name the repository when you clone"
                log.error("origin_is_repository", origin=host.url, fix=fix)

    def chain(self) -> str:
        """This cache, and those that it may wait for."""
        above = (id_ for each in self._parents if self.id not in each.chain for id_ in each.chain)
        return ",".join(dict.fromkeys([self.id, *above]))


@dataclass(frozen=True, slots=True)
class Route:
    """Where one caller's misses in one repository go: each parent in order, then the origin."""

    origin: Origin
    remote: Remote  # at the origin, discovered
    via: tuple[str, ...]
    # The origin's answers to lazy fetches that turned out to be clones, with their wants.
    paused: list[tuple[Sequence[bytes], PackfileReader, Paused]] = field(default_factory=list)

    async def parents(self) -> AsyncIterator[Remote]:
        for host in self.origin.parents:
            if not host.available_to(self.remote.credentials):
                continue
            try:
                parent = await self._discover(host)
            except CacheproxyError as error:
                self.pass_over(host, error)
                continue
            if parent.server.object_format == self.remote.server.object_format:
                yield replace(parent, hits_only=host.role == "sibling" or parent.in_loop)

    async def suppliers(self, request: Request, *, is_clone: bool = True) -> AsyncIterator[Remote]:
        """The parents to ask for all of a request, such as commits and trees."""
        async for parent in self.parents():
            if not parent.hits_only and not (is_clone and parent.server.lacks(request)):
                yield replace(parent, wants_history=is_clone)

    def pass_over(self, host: Host, error: CacheproxyError) -> None:
        self.origin.discoveries.pop((host, self.remote.path), None)
        if isinstance(error, BadReply) and not isinstance(error, LoginPage):
            host.health.failed("it sends bad replies")
        log.warning("passed_over", upstream=host.url, path=self.remote.path, error=str(error))

    async def _discover(self, host: Host) -> Remote:
        """Shared among callers: it decides nothing about access, which the parent checks anyway."""
        parent = Remote(host, self.remote.path, self.remote.credentials, via=self.via)
        known, key = self.origin.discoveries, (host, self.remote.path)
        if found := known.get(key):
            return replace(parent, path=found[0], advertisement=found[1])
        parent = await parent.discover()
        known[key] = parent.path, parent.server
        return parent
