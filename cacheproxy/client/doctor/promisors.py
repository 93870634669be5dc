"""Checks a clone's promisors, in the order that git asks them."""

import os
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

from cacheproxy.client import address
from cacheproxy.client.doctor.findings import (
    ATTACH,
    Fault,
    Remote,
    access_fault,
    explain,
    set_config,
    state,
    transport_faults,
    visit,
)
from cacheproxy.client.git import Git, printable, values_of
from cacheproxy.client.plan import LOW_SPEED_LIMIT, LOW_SPEED_TIME
from cacheproxy.client.promisors import LAST, MARK, Promisors
from cacheproxy.gitconfig.credentials import WITHHOLD, credential_section
from cacheproxy.gitconfig.helpers import PROMISOR

_KEEPALIVE_RATE = 5  # bytes a second


def examine(git: Git, promisors: Promisors, origin: str) -> Iterator[Fault]:
    with ThreadPoolExecutor() as pool:
        remotes = list(pool.map(lambda name: visit(git, name), promisors.order))
    print("Git asks for missing objects in this order:")
    for number, remote in enumerate(remotes, 1):
        name = "" if "://" in remote.name else f"{remote.name}  "
        left_out = _is_left_out(git, promisors, remote)
        print(printable(f"  {number}. {name}{remote.url}  {state(remote.answer, left_out)}"))
    yield from _faults(git, promisors, origin, remotes)


def _is_left_out(git: Git, promisors: Promisors, remote: Remote) -> bool:
    if PROMISOR not in (promisors.get(remote.name, "vcs"), remote.name.partition("::")[0]):
        return False
    return any(s.skipped for s in explain(git, PROMISOR, remote.url) if s.url == remote.url)


def _faults(git: Git, promisors: Promisors, origin: str, remotes: list[Remote]) -> Iterator[Fault]:
    place = promisors.order.index(origin)
    caches = [remote for remote in remotes if _is_cache(promisors, origin, remote)]
    if not caches:
        yield Fault("no cache is attached", ATTACH)
    else:
        yield from transport_faults(git, promisors.config)
    for remote in remotes:
        if not remote.answer.ok:
            helpers = values_of(promisors.config, f"{credential_section(remote.url)}.helper")
            yield access_fault(
                remote, remote in caches, withheld=WITHHOLD in helpers, handed=bool(helpers)
            )
    for cache in caches:
        if promisors.order.index(cache.name) > place:
            yield Fault(
                f"{cache.name} comes after {origin}, so it is not used", set_config(LAST, origin)
            )
        made_for = promisors.get(cache.name, MARK)
        now = {address.stem(remote.url) for remote in remotes}
        if made_for and address.stem(made_for) not in now:
            yield Fault(f"{cache.name} is for {made_for}, which is no longer the origin", ATTACH)
        if cache.name != origin:
            yield from _setting_faults(git, promisors, cache)


def _is_cache(promisors: Promisors, origin: str, remote: Remote) -> bool:
    """One that is down is known by its config: it is there for objects, not for branches."""
    no_branches = promisors.skipped(remote.name) or not promisors.get(remote.name, "fetch")
    return remote.answer.from_cache or (remote.name != origin and no_branches)


def _setting_faults(git: Git, promisors: Promisors, cache: Remote) -> Iterator[Fault]:
    name = cache.name
    if not promisors.skipped(name):
        what = f"`git fetch --all` fails whenever {name} is down"
        yield Fault(what, set_config(f"remote.{name}.skipFetchAll", "true"))
    if promisors.get(name, "fetch"):
        what = f"the fetch refspec of {name} can make `git checkout BRANCH` ambiguous"
        yield Fault(what, set_config("--unset-all", f"remote.{name}.fetch"))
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
        fixes.append(set_config(f"http.{cache.url}.{key}", str(good)))
    limit, seconds = numbers
    if not limit or not seconds:
        yield Fault(f"git waits for ever if {name} falls silent", " && ".join(fixes))
    elif limit >= _KEEPALIVE_RATE or seconds < LOW_SPEED_TIME:
        yield Fault(f"git gives up on {name} during a slow miss", " && ".join(fixes))
