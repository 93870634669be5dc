"""Checks a clone's promisors, in the order that git asks them."""

import os
import re
import shlex
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from typing import NamedTuple

from cacheproxy.client import address, probe
from cacheproxy.client.credentials import WITHHOLD
from cacheproxy.client.git import Git, printable, values_of
from cacheproxy.client.plan import LOW_SPEED_LIMIT, LOW_SPEED_TIME
from cacheproxy.client.probe import Answer
from cacheproxy.client.promisors import LAST, MARK, NOT_PARTIAL, Promisors

_ATTACH = "cacheproxy attach --cache URL"
_KEEPALIVE_RATE = 5  # bytes a second
_ACCESS = {401: "login refused or missing", 403: "access denied", 404: "repository not found"}


class Fault(NamedTuple):
    what: str
    fix: str


class Remote(NamedTuple):
    name: str
    url: str  # with no secret in it
    answer: Answer


def examine() -> bool:
    """Prints the report, and returns whether all is well."""
    git = Git.here()
    promisors = Promisors.read(git)
    if origin := promisors.origin:
        with ThreadPoolExecutor() as pool:
            remotes = list(pool.map(lambda name: _visit(git, name), promisors.order))
        print("Git asks for missing objects in this order:")
        for number, remote in enumerate(remotes, 1):
            name = "" if address.is_http(remote.name) else f"{remote.name}  "
            print(printable(f"  {number}. {name}{remote.url}  {_state(remote.answer)}"))
        faults = list(dict.fromkeys(_faults(git, promisors, origin, remotes)))
    else:
        faults = [Fault(NOT_PARTIAL, "cacheproxy clone --cache URL ORIGIN_URL")]
    for fault in faults:
        print(f"\nfault: {printable(fault.what)}\n  fix: {printable(fault.fix)}")
    if not faults:
        print("\nNo faults.")
    return not faults


def _visit(git: Git, name: str) -> Remote:
    answer = probe.reach(git, name)
    # The first answer may have waited for the origin's verdict, which is not the cache's distance.
    if answer.ok and answer.from_cache and (again := probe.reach(git, name).seconds):
        answer = replace(answer, seconds=again)
    return Remote(name, address.without_secrets(git.url_of(name)), answer)


def _state(answer: Answer) -> str:
    if answer.seconds is None:
        return "reachable, access ok" if answer.ok else "unreachable"
    access = "access ok" if answer.ok else _ACCESS.get(answer.status or 0, "failing")
    return f"reachable, {answer.seconds * 1000:.1f} ms, {access}"


def _faults(git: Git, promisors: Promisors, origin: str, remotes: list[Remote]) -> Iterator[Fault]:
    place = promisors.order.index(origin)
    caches = [remote for remote in remotes if _is_cache(promisors, origin, remote)]
    if not caches:
        yield Fault("no cache is attached", _ATTACH)
    elif git("config", "--get", "protocol.version", ok=(0, 1)) in ("0", "1"):
        yield Fault("only protocol version 2 is cached", _set("protocol.version", "2"))
    for remote in remotes:
        if not remote.answer.ok:
            yield _access_fault(promisors, remote, remote in caches)
    for cache in caches:
        if promisors.order.index(cache.name) > place:
            yield Fault(f"{cache.name} comes after {origin}, so it is not used", _set(LAST, origin))
        made_for = promisors.get(cache.name, MARK)
        now = {address.stem(remote.url) for remote in remotes}
        if made_for and address.stem(made_for) not in now:
            yield Fault(f"{cache.name} is for {made_for}, which is no longer the origin", _ATTACH)
        if cache.name != origin:
            yield from _setting_faults(git, promisors, cache)


def _is_cache(promisors: Promisors, origin: str, remote: Remote) -> bool:
    """One that is down is known by its config: it is there for objects, not for branches."""
    no_branches = promisors.skipped(remote.name) or not promisors.get(remote.name, "fetch")
    return remote.answer.from_cache or (remote.name != origin and no_branches)


def _access_fault(promisors: Promisors, remote: Remote, is_cache: bool) -> Fault:
    name, answer = remote.name, remote.answer
    if answer.status == 401:
        what = f"{name} wants a login, and got none that it accepts"
        helpers = values_of(promisors.config, f"credential.{remote.url}.helper")
        if is_cache and WITHHOLD in helpers:
            return Fault(
                f"{name} wants a login, which is withheld over plain HTTP",
                "attach the cache by an https:// URL, or with --allow-http-credentials",
            )
        if is_cache and not helpers:
            return Fault(what, f"{_ATTACH} hands it the origin's")
        return Fault(what, "store a valid HTTP(S) login for the origin in a git credential helper")
    what = f"{name}: {answer.error or 'no usable answer'}"
    if answer.status in (403, 404):
        ask = "the cache's operator whether it serves" if is_cache else "for access to"
        return Fault(what, f"check the URL, and ask {ask} this repository")
    if re.search("certificate|SSL|TLS", answer.error):
        return Fault(what, f"trust its CA: {_set(f'http.{remote.url}.sslCAInfo', 'FILE')}")
    if answer.from_cache:
        return Fault(what, "the cache is up, so check its log and its way to the origin")
    if is_cache:
        return Fault(what, f"start it, or choose another with `{_ATTACH}`, or `cacheproxy detach`")
    return Fault(what, f"check the network, your login and `git remote get-url {name}`")


def _setting_faults(git: Git, promisors: Promisors, cache: Remote) -> Iterator[Fault]:
    name = cache.name
    if not promisors.skipped(name):
        what = f"`git fetch --all` fails whenever {name} is down"
        yield Fault(what, _set(f"remote.{name}.skipFetchAll", "true"))
    if promisors.get(name, "fetch"):
        what = f"the fetch refspec of {name} can make `git checkout BRANCH` ambiguous"
        yield Fault(what, _set("--unset-all", f"remote.{name}.fetch"))
    if not address.is_http(cache.url):
        return
    numbers, fixes = [], []
    for key, variable, good in (
        ("lowSpeedLimit", "GIT_HTTP_LOW_SPEED_LIMIT", LOW_SPEED_LIMIT),
        ("lowSpeedTime", "GIT_HTTP_LOW_SPEED_TIME", LOW_SPEED_TIME),
    ):
        configured = git("config", "--int", "--get-urlmatch", f"http.{key}", cache.url, ok=(0, 1))
        value = os.environ.get(variable, configured)
        numbers.append(int(value) if value.isdecimal() else 0)
        fixes += [f"unset {variable}"] if variable in os.environ else []
        fixes.append(_set(f"http.{cache.url}.{key}", str(good)))
    limit, seconds = numbers
    if not limit or not seconds:
        yield Fault(f"git waits for ever if {name} falls silent", " && ".join(fixes))
    elif limit >= _KEEPALIVE_RATE or seconds < LOW_SPEED_TIME:
        yield Fault(f"git gives up on {name} during a slow miss", " && ".join(fixes))


def _set(*words: str) -> str:
    return shlex.join(["git", "config", *words])
