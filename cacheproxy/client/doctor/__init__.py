"""Says which way git will go, and what is wrong with that way."""

import tempfile
from collections.abc import Iterator

from cacheproxy.client import address
from cacheproxy.client.doctor import hosts, lfs, promisors
from cacheproxy.client.doctor.findings import ATTACH, Fault
from cacheproxy.client.git import Git, printable
from cacheproxy.client.promisors import NOT_PARTIAL, Promisors


def examine(url: str | None) -> bool:
    """Prints the report, and returns whether all is well."""
    if url is not None:
        found = _new_clone(url)
    elif Git().run("rev-parse", "--git-dir").returncode:
        found = hosts.examine_includes(Git.outside())
    else:
        found = _clone(Git())
    faults = list(dict.fromkeys(found))
    for fault in faults:
        print(f"\nfault: {printable(fault.what)}\n  fix: {printable(fault.fix)}")
    if not faults:
        print("\nNo faults.")
    return not faults


def _clone(git: Git) -> Iterator[Fault]:
    known = Promisors.read(git)
    is_host_wide = hosts.applies(git)
    if is_host_wide:
        yield from hosts.examine_remotes(git)
    if known.origin and (len(known.order) > 1 or not is_host_wide):
        yield from promisors.examine(git, known, known.origin)
    elif not is_host_wide:
        fix = f"cacheproxy clone --cache URL ORIGIN_URL, or {ATTACH} --global HOST_URL"
        yield Fault(NOT_PARTIAL, fix)
    yield from lfs.examine(git)


def _new_clone(url: str) -> Iterator[Fault]:
    outside = Git.outside()
    address.parse(outside.url_of(url))
    name = outside("config", "clone.defaultRemoteName", ok=(0, 1)) or "origin"
    # Through the environment, since the URL may hold a password.
    remote = [(f"remote.{name}.url", url), (f"remote.{name}.promisor", "true")]
    with tempfile.TemporaryDirectory(prefix="cacheproxy-") as scratch:
        git = Git({"GIT_DIR": scratch}).with_config(remote)
        git("init", "--bare", "--template=")
        known = Promisors.read(git)
        if hosts.applies(git) or len(known.order) == 1:
            yield from hosts.examine_remotes(git)
        if len(known.order) > 1:
            yield from promisors.examine(git, known, name)
        yield from lfs.examine(git)
