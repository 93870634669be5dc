"""Asks each origin, parent and sibling whether it is there."""

import asyncio
import json
import ssl
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager, suppress
from typing import NamedTuple
from urllib.parse import urljoin, urlsplit

from cacheproxy.check.findings import Finding, fault, ok, warning
from cacheproxy.check.logins import login_for
from cacheproxy.config import Settings, values
from cacheproxy.errors import CacheproxyError, UpstreamDown
from cacheproxy.metrics import Metrics
from cacheproxy.protocol.paths import INFO_REFS
from cacheproxy.tasks import Tasks
from cacheproxy.upstream.headers import V2, Credentials
from cacheproxy.upstream.host import Host
from cacheproxy.upstream.origins import Origin, Origins
from cacheproxy.upstream.repository_url import is_repository
from cacheproxy.upstream.session import Authorities, open_session, proxy_for

PATIENCE = 15.0
_PROBE = f"probe.git/{INFO_REFS}"
_MAX_BODY = 1024**2
# By a part of what `explain` says.
_FIXES = {
    "certificate": "put its CA's certificate in upstream_ca, and check its name and dates",
    "TLS handshake": "check the URL's scheme and port",
    "not HTTP": "check the URL's scheme and port",
    "proxy": "check upstream_proxy, or the variables https_proxy and no_proxy",
    "resolve": "check the name, and this machine's DNS; behind a proxy, set upstream_proxy",
    "answers HTTP": "see to that server, or to the gateway in front of it",
}
_OTHERWISE = "check the URL and the firewall; behind a proxy, set upstream_proxy"


class _Answer(NamedTuple):
    status: int
    location: str
    body: bytes


@asynccontextmanager
async def connected(settings: Settings, trusted: ssl.SSLContext) -> AsyncIterator[Origins]:
    """The server's own client, so that what works here works there."""
    authorities, metrics, tasks = Authorities(trusted), Metrics(), Tasks()
    async with open_session(settings) as session:
        try:
            yield Origins(
                settings,
                lambda url, role: Host(url, role, session, authorities, settings, metrics, tasks),
            )
        finally:
            await tasks.close()


async def try_upstreams(
    origins: Origins, settings: Settings, proven: Origin | None
) -> list[Finding]:
    """`proven` is an origin below which a repository has been found."""

    async def one(origin: Origin, host: Host) -> Finding:
        try:
            async with asyncio.timeout(PATIENCE):
                return await _try(origin, host, settings, origin is proven)
        except TimeoutError:
            return fault(f"{host.title} did not answer within {PATIENCE:.0f} s", _OTHERWISE)
        except CacheproxyError as error:
            return unreachable(error)

    pairs = [(origin, host) for origin in origins.all for host in (*origin.parents, origin.host)]
    return list(dict.fromkeys(await asyncio.gather(*(one(*pair) for pair in pairs))))


def unreachable(error: CacheproxyError) -> Finding:
    why = str(error).partition(" is down: ")[2]
    return fault(str(error), next((f for part, f in _FIXES.items() if part in why), _OTHERWISE))


async def _try(origin: Origin, host: Host, settings: Settings, is_proven: bool) -> Finding:
    started = time.monotonic()
    # A cache that is asked for a repository would report on its own origin.
    answer = await _get(host, _PROBE if host.is_origin else "healthz")
    if not host.is_origin and not host.chain:
        answer = await _get(host, _PROBE)
    took = f"{host.title} answers in {(time.monotonic() - started) * 1000:.0f} ms"
    if proxy := proxy_for(host.url, settings):
        took += f", through the proxy {urlsplit(proxy).hostname}"
    if answer.status >= 500:
        raise UpstreamDown(f"{host.title} is down: it answers HTTP {answer.status}")
    if answer.status == 407:
        return fault(f"the proxy to {host.url} wants a login", "put it in upstream_proxy's URL")
    if moved := _new_base(host, answer.location):
        return fault(f"{host.title} redirects to another address", f"set {host.role} to {moved}")
    if host.chain and not host.is_origin:
        return await _other_cache(origin, host) or ok(f"{took}, and caches the same origin")
    if not is_proven and await _is_repository(origin, host):
        return fault(
            f"{host.title} is one repository's URL",
            "give the URL above it, and name the repository when you clone; if repositories do "
            "lie below this one, name one to check",
        )
    if host.role == "sibling":
        return fault(f"{host.title} is no cacheproxy", "list a plain Git server as a parent")
    return ok(took)


async def _is_repository(origin: Origin, host: Host) -> bool:
    async def login() -> Credentials:
        return (await login_for(origin, host.url))[0]

    return await is_repository(host, login if host.is_origin else None)


def _new_base(host: Host, location: str) -> str | None:
    """As from http to https. Credentials do not follow such a redirect."""
    with suppress(ValueError):
        place = urljoin(f"{host.url}/{_PROBE}", location)
        if location and place.endswith(f"/{_PROBE}") and not host.target_of(location, _PROBE):
            return values.base_url(place.removesuffix(_PROBE))
    return None


async def _other_cache(origin: Origin, host: Host) -> Finding | None:
    """Its URL may end in a prefix of its own, and in a group below its origin."""
    base, rest = host.url, ""
    while not (served := await _origins_at(host, base)):
        if not urlsplit(base).path:
            return warning(f"{host.title} does not list its origins", "let /-/origins through")
        base, _, last = base.rpartition("/")
        rest = f"/{last}{rest}"
    prefixes = [each for each in served if f"{rest}/".startswith(f"{each}/")]
    prefix = max(prefixes, key=len, default=None)
    theirs = None if prefix is None else served[prefix] + rest.removeprefix(prefix)
    if theirs == origin.host.url:
        return None
    for prefix, url in served.items():
        if url == origin.host.url:
            what = f"{host.title} serves this origin under another path"
            return fault(what, f"set {host.role} to {base}{prefix}")
    fix = f"name a cache of {origin.host.url}"
    if not theirs:
        return fault(f"{host.title} serves no origin under that path", fix)
    return warning(f"{host.title} caches {theirs}", f"{fix}, unless that is the same host")


async def _origins_at(host: Host, base: str) -> dict[str, str]:
    """By prefix, with its leading slash."""
    answer = await _get(host.at(base), "-/origins")
    try:
        listed = json.loads(answer.body)["origins"]
        return {f"/{each['prefix']}".rstrip("/"): str(each["url"]) for each in listed}
    except (ValueError, LookupError, TypeError, RecursionError):
        return {}


async def _get(host: Host, target: str) -> _Answer:
    body = b""
    async with host.request("GET", target, Credentials(), [V2]) as response:
        async for chunk in host.chunks(response):
            if len(body := body + chunk) > _MAX_BODY:
                break
        return _Answer(response.status, response.headers.get("Location", ""), body)
