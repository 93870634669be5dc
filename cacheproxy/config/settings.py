"""The one table of settings. Flags, variables, file keys and the chart's schema derive from it."""

import os
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from cacheproxy.config import values
from cacheproxy.config.values import Address, HostRule, Network, WarmRule
from cacheproxy.units import parse_duration


@dataclass(frozen=True)
class Option:
    group: "Group"
    parse: Callable[[str], Any]
    metavar: str
    help: str
    default: str | None
    repeatable: bool
    needs_restart: bool

    @property
    def is_secret(self) -> bool:
        """A secret has no flag, since other users can read a command line."""
        return self.parse is values.secret


@dataclass(frozen=True)
class Group:
    """Settings with one purpose. Calling it declares one of them."""

    title: str

    def __call__(
        self,
        parse: Callable[[str], Any],
        metavar: str,
        help: str,
        default: str | None = None,
        *,
        repeatable: bool = False,
        restart: bool = False,
    ) -> Any:
        value = () if repeatable else None if default is None else parse(default)
        described = Option(self, parse, metavar, help, default, repeatable, restart)
        return field(default=value, repr=not described.is_secret, metadata={"option": described})


GROUPS = (
    _ORIGIN := Group("what to cache"),
    _SERVING := Group("serving clients"),
    _STORE := Group("what to keep"),
    _ACCESS := Group("access and freshness"),
    _UPSTREAM := Group("parent caches, and the way to the origin"),
    _WARMING := Group("warming"),
    _ADMIN := Group("log and administration"),
    _LIMIT := Group("limits"),
)
_KIB, _MIB = 1024, 1024**2
_CACHE_HOME = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")


@dataclass(frozen=True)
class OriginSettings:
    """What each `[[origins]]` table holds. The top level holds one more of the same."""

    origin: str = _ORIGIN(values.origin_url, "URL", "the Git host's base URL")
    prefix: str = _ORIGIN(values.prefix, "PATH", "serve it under this path", "")
    parent: tuple[str, ...] = _UPSTREAM(
        values.base_url, "URL", "ask this cache or Git server before the origin", repeatable=True
    )
    sibling: tuple[str, ...] = _UPSTREAM(
        values.base_url, "URL", "ask this cache first, for its hits only", repeatable=True
    )
    allow: tuple[str, ...] = _ORIGIN(
        values.pattern, "PATTERN", "serve only repositories that match", repeatable=True
    )
    deny: tuple[str, ...] = _ORIGIN(
        values.pattern, "PATTERN", "refuse repositories that match", repeatable=True
    )
    warm: tuple[WarmRule, ...] = _WARMING(
        values.warm_rule,
        "REPO[:BRANCH[:DIR]]",
        "keep this warm; REPO and BRANCH may be patterns",
        repeatable=True,
    )
    warm_history: bool = _WARMING(values.switch, "BOOL", "warm every version of the files", "false")
    warm_lfs: bool = _WARMING(values.switch, "BOOL", "warm the branches' LFS objects", "false")
    warm_user: str | None = _WARMING(values.user_name, "NAME", "the warm token's user name")
    warm_token: str | None = _WARMING(
        values.secret, "TOKEN", "a read-only token, for warming alone"
    )
    warm_token_file: Path | None = _WARMING(values.file, "FILE", "holds the warm token")


@dataclass(frozen=True)
class Settings(OriginSettings):
    """A reload changes a server's one instance in place.

    So read a setting when it is needed. Keep a copy only of one that is marked `restart`.
    """

    origins: tuple[OriginSettings, ...] = ()
    listen: Address = _SERVING(
        values.address, "HOST:PORT", "where to serve", "127.0.0.1:8080", restart=True
    )
    cache_dir: Path = _STORE(
        values.path, "DIR", "where objects are kept", f"{_CACHE_HOME}/cacheproxy", restart=True
    )
    max_size: int = _STORE(
        values.Size(_MIB), "SIZE", "limit for the whole directory", "50GiB", restart=True
    )
    auth_ttl: float = _ACCESS(
        parse_duration, "TIME", "check a caller's access with the origin this often", "60s"
    )
    outage_grace: float = _ACCESS(
        parse_duration, "TIME", "how much longer access holds while the origin is down", "1h"
    )
    cache_clones: bool = _STORE(values.switch, "BOOL", "serve clones and fetches locally", "true")
    cache_lfs: bool = _STORE(values.switch, "BOOL", "keep Git LFS objects", "true")
    lfs_host: tuple[HostRule, ...] = _UPSTREAM(
        values.host_rule, "HOST[:PORT]", "also fetch LFS objects from here", repeatable=True
    )
    refs_ttl: float = _ACCESS(parse_duration, "TIME", "reuse a caller's ref listing so long", "0")
    outage_refs: bool = _ACCESS(
        values.switch, "BOOL", "serve the last known refs while the origin is down", "false"
    )
    read_ahead: bool = _STORE(
        values.switch, "BOOL", "speed up blame and log -p in partial clones", "true"
    )
    read_ahead_size: int = _STORE(
        values.Size(_KIB), "SIZE", "the most to read ahead in one reply", "8MiB"
    )
    read_ahead_blob: int = _STORE(
        values.Size(_KIB), "SIZE", "the largest file to read ahead", "1MiB"
    )
    warm_interval: float = _WARMING(values.interval, "TIME", "between scheduled warms", "5m")
    warm_unused: bool = _WARMING(
        values.switch, "BOOL", "warm also what nobody has asked this server for", "true"
    )
    webhook_secret: str | None = _WARMING(values.secret, "SECRET", "turns push webhooks on")
    webhook_secret_file: Path | None = _WARMING(values.file, "FILE", "holds the webhook secret")
    credential_header: tuple[str, ...] = _ACCESS(
        values.header_name,
        "NAME",
        "a further header that carries credentials",
        repeatable=True,
        restart=True,
    )
    trusted_proxy: tuple[Network, ...] = _SERVING(
        values.network,
        "ADDRESS[/BITS]",
        "believe X-Forwarded-For from here",
        repeatable=True,
        restart=True,
    )
    tls_cert: Path | None = _SERVING(values.file, "FILE", "serve HTTPS with this PEM chain")
    tls_key: Path | None = _SERVING(values.file, "FILE", "its key, unless the chain holds it")
    region: str | None = _ADMIN(str, "NAME", "a name for the status page")
    public_url: str | None = _SERVING(values.base_url, "URL", "this cache's URL, as clients see it")
    admin_listen: Address | None = _ADMIN(
        values.address, "HOST:PORT", "serve metrics and administration here instead", restart=True
    )
    admin_token: str | None = _ADMIN(values.secret, "TOKEN", "turns administration on")
    admin_token_file: Path | None = _ADMIN(values.file, "FILE", "holds the admin token")
    upstream_ca: Path | None = _UPSTREAM(values.file, "FILE", "also trust these PEM certificates")
    upstream_proxy: str | None = _UPSTREAM(values.proxy_url, "URL", "HTTP proxy for upstreams")
    upstream_timeout: float = _UPSTREAM(
        values.timeout, "TIME", "give up on an upstream silent for this long", "2m", restart=True
    )
    parent_timeout: float = _UPSTREAM(
        values.timeout, "TIME", "pass over a parent silent for this long", "2.5s"
    )
    upstream_concurrency: int = _UPSTREAM(
        values.count, "N", "fetches of missing objects at once, per upstream", "16", restart=True
    )
    upstream_batch: int = _UPSTREAM(
        values.count, "N", "objects asked for in one upstream request", "2500000", restart=True
    )
    client_timeout: float = _LIMIT(
        values.timeout,
        "TIME",
        "drop a client that sends or reads nothing for this long",
        "2m",
        restart=True,
    )
    drain_timeout: float = _SERVING(
        parse_duration, "TIME", "how long running replies get after SIGTERM", "30s"
    )
    max_request_size: int = _LIMIT(
        values.Size(_KIB), "SIZE", "largest fetch request, after inflation", "128MiB"
    )
    # Git makes no deltas of larger objects, and streams them.
    max_inflated_size: int = _LIMIT(
        values.Size(16 * _MIB),
        "SIZE",
        "largest object that a delta may involve",
        "512MiB",
        restart=True,
    )
    max_clone_objects: int | None = _LIMIT(
        values.count, "N", "larger clones pass through (default: no limit)", restart=True
    )
    git_processes: int = _LIMIT(
        values.count, "N", "git processes building replies at once", "2", restart=True
    )
    git_memory: int = _LIMIT(
        values.Size(128 * _MIB), "SIZE", "memory for each git process", "2560MiB", restart=True
    )
    max_wants: int = _LIMIT(values.count, "N", "objects that one request may ask for", "2500000")
    # Git makes no chain above 4,095.
    max_delta_depth: int = _LIMIT(
        values.count, "N", "deltas in one chain from upstream", "10000", restart=True
    )
    max_connections: int = _LIMIT(
        values.count, "N", "client connections at once", "4096", restart=True
    )
    max_failed_logins: int | None = _ACCESS(
        values.count,
        "N",
        "failed logins passed to an origin in 3 minutes (default: no limit)",
        restart=True,
    )
    max_verdicts: int = _LIMIT(values.count, "N", "access checks remembered", "50000", restart=True)
    log_level: str = _ADMIN(values.log_level, "LEVEL", "debug, info, warning or error", "info")
    log_format: str = _ADMIN(values.log_format, "FORMAT", "json, or text for people", "json")

    @property
    def all_origins(self) -> tuple[OriginSettings, ...]:
        return (self, *self.origins) if self.origin else self.origins
