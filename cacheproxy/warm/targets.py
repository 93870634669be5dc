"""Which repositories are kept warm, and under which spellings of their paths."""

from collections.abc import Mapping
from dataclasses import dataclass
from fnmatch import fnmatchcase
from urllib.parse import quote, unquote

from cachetools import TTLCache

from cacheproxy.config import OriginSettings, Settings
from cacheproxy.config.values import WarmRule, bare_name
from cacheproxy.errors import NotFound, ProtocolError, UsageError
from cacheproxy.protocol.paths import normalise
from cacheproxy.upstream.origins import Origin, Origins, admits

# Longer than a weekend, yet a replica that once stood in for another lets go in the end.
_IN_USE_FOR = 7 * 86400.0
_MAX_IN_USE = 4096


@dataclass(frozen=True)
class WarmedPath:
    origin: Origin
    path: str

    @property
    def url(self) -> str:
        return f"{self.origin.host.url}/{self.path}"

    @property
    def name(self) -> str:
        return bare_name(unquote(self.path))

    @property
    def rules(self) -> list[WarmRule]:
        """None at all if this repository is not to be warmed."""
        name, rules = self.name, self.origin.settings.warm
        return [rule for rule in rules if fnmatchcase(name, bare_name(rule.repository))]

    def check(self) -> None:
        if not self.rules:
            raise NotFound("the warm setting does not list this repository")
        self.origin.admit(self.path)


def check_rules(settings: Settings) -> None:
    for origin in settings.all_origins:
        named_paths(origin)


def named_paths(origin: OriginSettings) -> list[str]:
    paths = []
    for name in (rule.repository for rule in origin.warm if not rule.is_pattern):
        try:
            paths.append(normalise(quote(name)))
        except ProtocolError as error:
            raise UsageError(f"warm: {name}: {error}") from None
        if not admits(origin, paths[-1]):
            raise UsageError(f"warm: allow or deny rules out {name}")
    return paths


class Targets:
    """A host cannot be asked what matches a pattern, so that is learnt from use."""

    def __init__(self, settings: Settings, origins: Origins) -> None:
        self._settings, self._all = settings, origins
        self._in_use: TTLCache[WarmedPath, None] = TTLCache(_MAX_IN_USE, _IN_USE_FOR)
        self._served: Mapping[str, int] = {}
        self.reconfigure()

    def __bool__(self) -> bool:
        return bool(self._origins)

    def __contains__(self, target: WarmedPath) -> bool:
        origin = target.origin
        return (
            origin in self._origins and bool(target.rules) and admits(origin.settings, target.path)
        )

    def reconfigure(self) -> None:
        self._origins = [origin for origin in self._all.all if origin.settings.warm]
        self._named = [
            WarmedPath(origin, path)
            for origin in self._origins
            for path in named_paths(origin.settings)
        ]

    def used(self, target: WarmedPath) -> None:
        self._in_use[target] = None

    def learn(self, served: Mapping[str, int]) -> None:
        """From the bytes that clients have had so far, by repository URL."""
        before, self._served = self._served, served
        for url in (url for url, size in served.items() if size != before.get(url)):
            for origin in self._origins:
                if url.startswith(base := origin.host.url + "/"):
                    target = WarmedPath(origin, url.removeprefix(base))
                    if target in self:
                        self.used(target)

    def scheduled(self) -> list[WarmedPath]:
        named = self._named if self._settings.warm_unused else []
        return [each for each in dict.fromkeys([*named, *self._in_use]) if each in self]

    def spellings(self, target: WarmedPath) -> list[WarmedPath]:
        """`app` and `app.git` may be two repositories, so a push concerns each that is known."""
        known = (each for each in (*self._named, *self._in_use) if each.origin is target.origin)
        name = target.name
        return list(dict.fromkeys(each for each in known if each.name == name)) or [target]
