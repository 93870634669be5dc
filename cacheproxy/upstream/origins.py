"""The configured origins: which path leads to which, and each one's upstreams in order."""

import secrets
from collections.abc import AsyncIterator, Callable, Sequence
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from urllib.parse import unquote

from cachetools import TTLCache

from cacheproxy import log
from cacheproxy.config import OriginSettings, Settings
from cacheproxy.config.values import bare_name
from cacheproxy.errors import BadReply, CacheproxyError, Denied, LoginPage, NotFound
from cacheproxy.protocol.advertisement import Advertisement
from cacheproxy.protocol.paths import readings
from cacheproxy.protocol.request import Request
from cacheproxy.protocol.response import PackfileReader
from cacheproxy.upstream.host import Host
from cacheproxy.upstream.paused import Paused
from cacheproxy.upstream.remote import Remote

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
        allow, deny = self.settings.allow, self.settings.deny
        if allow or deny:
            name = bare_name(unquote(path))
            allowed = not allow or any(fnmatchcase(name, pattern) for pattern in allow)
            names = map(bare_name, readings(path))
            if not allowed or any(fnmatchcase(n, pattern) for n in names for pattern in deny):
                raise Denied("this cache does not serve this repository; use its origin")


class Origins:
    def __init__(self, settings: Settings, make_host: Callable[[str, str], Host]) -> None:
        self.id = secrets.token_hex(8)
        self.hosts: dict[tuple[str, str], Host] = {}

        def host(url: str, role: str) -> Host:
            if (url, role) not in self.hosts:
                self.hosts[url, role] = make_host(url, role)
            return self.hosts[url, role]

        self.all = []
        for each in settings.all_origins:
            parents = [host(url, "sibling") for url in each.sibling]
            parents += (host(url, "parent") for url in each.parent)
            self.all.append(Origin(each, host(each.origin, "origin"), parents))
        self._longest_first = sorted(self.all, key=lambda each: -len(each.settings.prefix))
        self._parents = [each for each in self.hosts.values() if each.role == "parent"]

    def resolve(self, path: str) -> tuple[Origin, str]:
        for origin in self._longest_first:
            prefix = origin.settings.prefix
            if not prefix or path.startswith(prefix + "/"):
                return origin, path[len(prefix) + 1 :] if prefix else path
        raise NotFound("no origin is served under this path; /-/origins lists them")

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
        log.event("passed_over", upstream=host.url, path=self.remote.path, error=str(error))

    async def _discover(self, host: Host) -> Remote:
        """Shared among callers: it decides nothing about access, which the parent checks anyway."""
        parent = Remote(host, self.remote.path, self.remote.credentials, via=self.via)
        known, key = self.origin.discoveries, (host, self.remote.path)
        if found := known.get(key):
            return replace(parent, path=found[0], advertisement=found[1])
        parent = await parent.discover()
        known[key] = parent.path, parent.server
        return parent
