"""What doctor asks of one server, and how it words the answer and its fix."""

import os
import shlex
from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

from cacheproxy.client import address, probe
from cacheproxy.client.git import Git, values_of
from cacheproxy.client.probe import Answer
from cacheproxy.gitconfig.entries import Entries
from cacheproxy.gitconfig.helpers import HOST, PROMISOR

ATTACH = "cacheproxy attach --cache URL"
_ACCESS = {401: "login refused or missing", 403: "access denied", 404: "repository not found"}


class Fault(NamedTuple):
    what: str
    fix: str


class Remote(NamedTuple):
    name: str
    url: str  # with no secret in it
    answer: Answer


class Stop(NamedTuple):
    """A cache on a helper's route."""

    skipped: bool
    gets_login: bool
    cache: str
    url: str


def explain(git: Git, helper: str, url: str) -> list[Stop]:
    """The caches that the installed helper would ask for this URL, in its order."""
    asking = git.with_env({"CACHEPROXY_EXPLAIN": "1"})
    said = asking.run(f"remote-{helper}", "doctor", address.without_secrets(url)).stdout
    lines = (line.split(" ", 3) for line in said.splitlines())
    return [Stop(use == "skipped", trust == "login", *urls) for use, trust, *urls in lines]


def visit(git: Git, name: str) -> Remote:
    target = name.removeprefix(f"{PROMISOR}::")
    answer = probe.reach(git, target)
    # The first answer may have waited for the origin's verdict, which is not the cache's distance.
    if answer.ok and answer.from_cache and (again := probe.reach(git, target).seconds):
        answer = replace(answer, seconds=again)
    return Remote(name, address.without_secrets(git.url_of(target)), answer)


def state(answer: Answer, skipped: bool = False) -> str:
    note = "; left out for a while, since it has failed (attaching again ends that)" * skipped
    if answer.seconds is None:
        return ("reachable, access ok" if answer.ok else "unreachable") + note
    access = "access ok" if answer.ok else _ACCESS.get(answer.status or 0, "failing")
    return f"reachable, {answer.seconds * 1000:.1f} ms, {access}{note}"


def transport_faults(git: Git, config: Entries) -> Iterator[Fault]:
    """What keeps git from the caches, or from the helpers that `config` defines."""
    if git("config", "--get", "protocol.version", ok=(0, 1)) in ("0", "1"):
        yield Fault("only protocol version 2 is cached", set_config("protocol.version", "2"))
    codes = {name: values_of(config, f"cacheproxy.{name}.code") for name in (HOST, PROMISOR)}
    helpers = {name: found[-1] for name, found in codes.items() if found}
    allowed = os.environ.get("GIT_ALLOW_PROTOCOL")
    if allowed is not None and (more := [h for h in helpers if h not in allowed.split(":")]):
        fix = f"export GIT_ALLOW_PROTOCOL={shlex.quote(':'.join([allowed, *more]))}"
        yield Fault("GIT_ALLOW_PROTOCOL forbids the helper that leads to the caches", fix)
    for code in helpers.values():
        file = str(git.common_directory() / code) if code.startswith("./") else code
        if file.endswith(".sh") and not os.access(file, os.R_OK):
            yield Fault(f"git does without the helper {file}, which it cannot read", "attach again")


def access_fault(
    remote: Remote, is_cache: bool, *, withheld: bool = False, handed: bool = True
) -> Fault:
    name, answer = remote.name, remote.answer
    if answer.status == 401:
        what = f"{name} wants a login, and got none that it accepts"
        if is_cache and withheld:
            return Fault(
                f"{name} wants a login, which is withheld over plain HTTP",
                "attach the cache by an https:// URL, or with --allow-http-credentials",
            )
        if is_cache and not handed:
            return Fault(what, f"{ATTACH} hands it the origin's")
        return Fault(what, "store a valid HTTP(S) login for the origin in a git credential helper")
    what = f"{name}: {answer.error or 'no usable answer'}"
    if answer.status in (403, 404):
        ask = "the cache's operator whether it serves" if is_cache else "for access to"
        return Fault(what, f"check the URL, and ask {ask} this repository")
    if fix := probe.trust_fix(remote.url, answer):
        return Fault(what, fix)
    if answer.from_cache:
        return Fault(what, "the cache is up, so check its log and its way to the origin")
    if is_cache:
        return Fault(what, f"start it, or choose another with `{ATTACH}`, or `cacheproxy detach`")
    return Fault(what, f"check the network, your login and `git remote get-url {name}`")


def set_config(*words: str) -> str:
    return shlex.join(["git", "config", *words])
