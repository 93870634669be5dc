"""The one table of settings. Flags, variables and file keys all derive from it."""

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
    parse: Callable[[str], Any]
    metavar: str
    help: str
    default: str | None
    repeatable: bool

    @property
    def is_secret(self) -> bool:
        """A secret has no flag, since other users can read a command line."""
        return self.parse is values.secret


def option(
    parse: Callable[[str], Any],
    metavar: str,
    help: str,
    default: str | None = None,
    *,
    repeatable: bool = False,
) -> Any:
    value = () if repeatable else None if default is None else parse(default)
    described = Option(parse, metavar, help, default, repeatable)
    return field(default=value, repr=not described.is_secret, metadata={"option": described})


_KIB, _MIB = 1024, 1024**2
_CACHE_HOME = os.environ.get("XDG_CACHE_HOME") or os.path.expanduser("~/.cache")


@dataclass(frozen=True)
class OriginSettings:
    """What each `[[origins]]` table holds. The top level holds one more of the same."""

    origin: str = option(values.base_url, "URL", "the Git host to cache")
    prefix: str = option(values.prefix, "PATH", "serve it under this path", "")
    parent: tuple[str, ...] = option(
        values.base_url, "URL", "ask this cache or Git server before the origin", repeatable=True
    )
    sibling: tuple[str, ...] = option(
        values.base_url, "URL", "ask this cache first, for its hits only", repeatable=True
    )
    allow: tuple[str, ...] = option(
        values.pattern, "PATTERN", "serve only repositories that match", repeatable=True
    )
    deny: tuple[str, ...] = option(
        values.pattern, "PATTERN", "refuse repositories that match", repeatable=True
    )
    warm: tuple[WarmRule, ...] = option(
        values.warm_rule,
        "REPO[:BRANCH[:DIR]]",
        "keep this warm; REPO and BRANCH may be patterns",
        repeatable=True,
    )
    warm_history: bool = option(values.switch, "BOOL", "warm every version of the files", "false")
    warm_lfs: bool = option(values.switch, "BOOL", "warm the branches' LFS objects", "false")
    warm_user: str | None = option(values.user_name, "NAME", "the warm token's user name")
    warm_token: str | None = option(values.secret, "TOKEN", "a read-only token, for warming alone")
    warm_token_file: Path | None = option(values.file, "FILE", "holds the warm token")


@dataclass(frozen=True)
class Settings(OriginSettings):
    origins: tuple[OriginSettings, ...] = ()
    listen: Address = option(values.address, "HOST:PORT", "where to serve", "127.0.0.1:8080")
    cache_dir: Path = option(
        values.path, "DIR", "where objects are kept", f"{_CACHE_HOME}/cacheproxy"
    )
    max_size: int = option(values.size(_MIB), "SIZE", "limit for the whole directory", "50GiB")
    auth_ttl: float = option(
        parse_duration, "TIME", "how long the origin's yes to a caller holds", "60"
    )
    outage_grace: float = option(
        parse_duration, "TIME", "how much longer it holds while the origin is down", "1h"
    )
    cache_clones: bool = option(values.switch, "BOOL", "serve clones and fetches locally", "true")
    cache_lfs: bool = option(values.switch, "BOOL", "keep Git LFS objects", "true")
    lfs_host: tuple[HostRule, ...] = option(
        values.host_rule, "HOST[:PORT]", "also fetch LFS objects from here", repeatable=True
    )
    refs_ttl: float = option(parse_duration, "TIME", "reuse a caller's ref listing so long", "0")
    outage_refs: bool = option(
        values.switch, "BOOL", "serve the last known refs while the origin is down", "false"
    )
    read_ahead: bool = option(values.switch, "BOOL", "add what a walk will want next", "true")
    read_ahead_size: int = option(values.size(_KIB), "SIZE", "extras in one reply", "8MiB")
    read_ahead_blob: int = option(values.size(_KIB), "SIZE", "the largest extra", "1MiB")
    warm_interval: float = option(values.interval, "TIME", "between scheduled warms", "5m")
    warm_unused: bool = option(
        values.switch, "BOOL", "schedule also what nobody has asked this server for", "true"
    )
    webhook_secret: str | None = option(values.secret, "SECRET", "turns push webhooks on")
    webhook_secret_file: Path | None = option(values.file, "FILE", "holds the webhook secret")
    credential_header: tuple[str, ...] = option(
        values.header_name, "NAME", "a further header that carries credentials", repeatable=True
    )
    trusted_proxy: tuple[Network, ...] = option(
        values.network, "ADDRESS[/BITS]", "believe X-Forwarded-For from here", repeatable=True
    )
    tls_cert: Path | None = option(values.file, "FILE", "serve HTTPS with this PEM chain")
    tls_key: Path | None = option(values.file, "FILE", "its key, unless the chain holds it")
    region: str | None = option(str, "NAME", "a name for the status page")
    public_url: str | None = option(values.base_url, "URL", "this cache's URL, as clients see it")
    admin_listen: Address | None = option(
        values.address, "HOST:PORT", "serve metrics and administration here instead"
    )
    admin_token: str | None = option(values.secret, "TOKEN", "turns administration on")
    admin_token_file: Path | None = option(values.file, "FILE", "holds the admin token")
    upstream_ca: Path | None = option(values.file, "FILE", "also trust these PEM certificates")
    upstream_proxy: str | None = option(values.proxy_url, "URL", "HTTP proxy for upstreams")
    upstream_timeout: float = option(
        values.timeout, "TIME", "give up on an upstream silent for this long", "2m"
    )
    parent_timeout: float = option(
        values.timeout, "TIME", "pass over a parent silent for this long", "2.5"
    )
    upstream_concurrency: int = option(
        values.count, "N", "fetches of missing objects at once, per upstream", "16"
    )
    upstream_batch: int = option(values.count, "N", "wants in one upstream request", "2500000")
    client_timeout: float = option(
        values.timeout, "TIME", "drop a client that sends or reads nothing for this long", "2m"
    )
    drain_timeout: float = option(
        parse_duration, "TIME", "how long running replies get after SIGTERM", "30"
    )
    max_request_size: int = option(
        values.size(_KIB), "SIZE", "largest fetch request, after inflation", "128MiB"
    )
    # Git makes no deltas of larger objects, and streams them.
    max_inflated_size: int = option(
        values.size(16 * _MIB), "SIZE", "largest object that a delta may involve", "512MiB"
    )
    max_clone_objects: int | None = option(
        values.count, "N", "larger clones pass through (default: no limit)"
    )
    git_processes: int = option(values.count, "N", "git processes building replies at once", "2")
    git_memory: int = option(values.size(128 * _MIB), "SIZE", "memory for each of them", "2560MiB")
    max_wants: int = option(values.count, "N", "wants in one request", "2500000")
    # Git makes no chain above 4,095.
    max_delta_depth: int = option(values.count, "N", "deltas in one chain from upstream", "10000")
    max_connections: int = option(values.count, "N", "client connections at once", "4096")
    max_failed_logins: int | None = option(
        values.count, "N", "sent to an origin in 3 minutes (default: no limit)"
    )
    max_verdicts: int = option(values.count, "N", "access verdicts held in memory", "50000")

    @property
    def all_origins(self) -> tuple[OriginSettings, ...]:
        return (self, *self.origins) if self.origin else self.origins
