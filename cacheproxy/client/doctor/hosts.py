"""Checks the set-ups for a whole host: the helper, and the rules that rewrite URLs."""

from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from cacheproxy.client import address, probe
from cacheproxy.client.doctor.findings import (
    ATTACH,
    Fault,
    Remote,
    Stop,
    access_fault,
    explain,
    state,
    transport_faults,
    visit,
)
from cacheproxy.client.git import Git, printable, values_of
from cacheproxy.client.includes import Includes
from cacheproxy.client.mapping import origins_of
from cacheproxy.client.promisors import MARK
from cacheproxy.errors import CacheproxyError
from cacheproxy.gitconfig.credentials import credential_config
from cacheproxy.gitconfig.entries import Entries
from cacheproxy.gitconfig.helpers import HOST
from cacheproxy.gitconfig.places import Location, is_below

_ATTACH_HOST = f"{ATTACH} --global HOST_URL"


def applies(git: Git) -> bool:
    config = git.config()
    return bool(_helped(config)) or any(_is_rewritten(git, config, n) for n in _remotes(config))


def examine_remotes(git: Git) -> Iterator[Fault]:
    config = git.config()
    names, helped, is_attached = _remotes(config), _helped(config), False
    for name in names:
        url = address.without_secrets(git.url_of(name))
        stops = explain(git, HOST, url) if helped else []
        typed = address.without_secrets(values_of(config, f"remote.{name}.url")[0])
        heading = f"Fetches from {name} ({typed})"
        is_attached |= bool(stops)
        if stops and name in helped:
            print(printable(f"{heading} go, in this order, to:"))
            yield from _examine_route(git, name, url, stops)
        elif _is_rewritten(git, config, name):
            is_attached, remote = True, visit(git, name)
            print(printable(f"{heading} are rewritten, with no fall-back, to:"))
            print(printable(f"  1. {remote.url}  {state(remote.answer)}"))
            if not remote.answer.ok:
                yield access_fault(remote, True)
        else:
            why = f"only the remote named {helped[0]} is covered" if stops else _why_direct(url)
            print(printable(f"{heading} go straight there: {why}."))
    for name in helped:
        if name not in names:
            what = (
                f"no remote is named {name}, so git lists an empty one, and fails to fetch from it"
            )
            fix = f"git remote rename {names[0]} {name}" if names else "cacheproxy detach --global"
            yield Fault(what, fix)
    if not is_attached:
        yield Fault(
            "no fetch goes through a cache", f"{_ATTACH_HOST}, or {ATTACH} in a partial clone"
        )
    yield from transport_faults(git, config)


def examine_includes(git: Git) -> Iterator[Fault]:
    is_set_up = False
    for scope in ("--system", "--global"):
        for file in dict.fromkeys(path for _, path in Includes(git, scope).listed()):
            is_set_up = True
            config = git.config("--file", str(file.expanduser()))
            if not config:
                fix = f"fetch or attach it again, or cacheproxy detach {scope}"
                yield Fault(f"{file} is empty or missing, so git goes direct", fix)
            elif caches := _caches_in(config):
                covers = ", ".join(values_of(config, "cacheproxy.covers")) or "one repository"
                print(printable(f"{file} ({scope}) sends {covers} to:"))
                yield from _examine_caches(git, caches)
                yield from transport_faults(git, config)
    if not is_set_up:
        yield Fault("this is not a clone, and no cache is attached globally", _ATTACH_HOST)


def _examine_route(git: Git, name: str, url: str, stops: list[Stop]) -> Iterator[Fault]:
    def visit_cache(stop: Stop) -> Remote:
        location = Location(stop.cache, stop.url, url)
        login = credential_config(location, allow_http=stop.gets_login)
        return visit(git.with_config(login), stop.url)

    with ThreadPoolExecutor() as pool:
        direct = pool.submit(visit, git, name)
        caches, origin = list(pool.map(visit_cache, stops)), direct.result()
    for number, (stop, cache) in enumerate(zip(stops, caches, strict=True), 1):
        print(printable(f"  {number}. {cache.url}  {state(cache.answer, stop.skipped)}"))
        if not cache.answer.ok:
            yield access_fault(cache, True, withheld=not stop.gets_login)
    print(printable(f"  {len(stops) + 1}. {origin.url}  {state(origin.answer)}"))
    if not origin.answer.ok:
        yield access_fault(origin, False)


def _examine_caches(git: Git, caches: dict[str, list[tuple[str, str]]]) -> Iterator[Fault]:
    for number, (cache, routes) in enumerate(caches.items(), 1):
        answer = probe.download(git, f"{cache}/healthz")
        latency = "" if answer.seconds is None else f", {answer.seconds * 1000:.1f} ms"
        print(
            printable(
                f"  {number}. {cache}  {'reachable' + latency if answer.ok else 'unreachable'}"
            )
        )
        if not answer.ok:
            yield access_fault(Remote(cache, cache, answer), True)
            continue
        try:
            origins = origins_of(cache, git)
        except CacheproxyError as error:
            yield Fault(str(error), _ATTACH_HOST)
            continue
        places = [(f"{cache}/{prefix}".rstrip("/"), url) for prefix, url in origins.items()]
        for origin, target in routes:
            if not any(is_below(target, place) and is_below(origin, url) for place, url in places):
                yield Fault(f"{cache} no longer serves {origin} at {target}", _ATTACH_HOST)


def _caches_in(config: Entries) -> dict[str, list[tuple[str, str]]]:
    """For each cache's base URL: the origins' URLs that are sent there, each with its place."""
    caches: dict[str, list[tuple[str, str]]] = {}
    for key, value in config:
        section, _, variable = key.rpartition(".")
        kind, _, url = section.partition(".")
        if (kind, variable) == ("cacheproxy", "via"):
            cache, target, _ = value.split(" ")
            origin = [url, *values_of(config, f"{section}.origin")][-1]
            caches.setdefault(cache, []).append((_normal(origin), target))
        elif key == "cacheproxy.rewritesto":
            caches.setdefault(value, [])
        elif (kind, variable) == ("remote", "promisor") and address.is_http(url):
            # Written before there were helpers, with no note of the cache's base.
            caches.setdefault(address.parse(url).root or url, [])
    return caches


def _normal(url: str) -> str:
    found = address.parse(url, may_be_host=True)
    return f"{found.root}/{found.path}".rstrip("/")


def _remotes(config: Entries) -> list[str]:
    keys = (key for key, _ in config if key.startswith("remote.") and key.endswith(".url"))
    names = dict.fromkeys(key.removeprefix("remote.").removesuffix(".url") for key in keys)
    return [name for name in names if not values_of(config, f"remote.{name}.{MARK}")]


def _helped(config: Entries) -> list[str]:
    keys = (key for key, value in config if key.endswith(".vcs") and value == HOST)
    return list(dict.fromkeys(key.removeprefix("remote.").removesuffix(".vcs") for key in keys))


def _is_rewritten(git: Git, config: Entries, name: str) -> bool:
    url = git.url_of(name)
    return url != values_of(config, f"remote.{name}.url")[0] and any(
        is_below(url, cache) for cache in values_of(config, "cacheproxy.rewritesTo")
    )


def _why_direct(url: str) -> str:
    return "no cache is attached for this URL" if address.is_http(url) else "it is not HTTP(S)"
