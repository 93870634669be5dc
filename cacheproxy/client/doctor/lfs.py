"""Checks where git-lfs goes, in a clone whose LFS downloads were sent to a cache."""

import re
import subprocess
from collections.abc import Iterator

from cacheproxy.client import address, probe
from cacheproxy.client.doctor.findings import Fault
from cacheproxy.client.git import Git, printable, values_of
from cacheproxy.gitconfig import lfs
from cacheproxy.gitconfig.places import is_below

_PATIENCE = 15


def examine(git: Git) -> Iterator[Fault]:
    config = git.config()
    if not values_of(config, lfs.RULES) or not (endpoint := _endpoint(git)):
        return
    routes = (value for key, value in config if re.fullmatch(r"cacheproxy\..*\.via", key))
    caches = [route.partition(" ")[0] for route in routes]
    if not (cache := next((each for each in caches if is_below(endpoint, each)), None)):
        why = "by another setting, a login in the URL, or a git-lfs that ignores the rules"
        print(printable(f"LFS downloads go straight to {endpoint}: {why}."))
        return
    print(printable(f"LFS downloads go, with no fall-back, to {endpoint}"))
    if not probe.download(git, f"{cache}/healthz").ok:
        fix = "start it, attach another, or `cacheproxy detach`, with --global for a whole host"
        yield Fault(f"LFS files cannot be checked out while {cache} is away", fix)


def _endpoint(git: Git) -> str:
    """Empty without git-lfs."""
    try:
        said = git.run("lfs", "env", timeout=_PATIENCE).stdout
    except subprocess.TimeoutExpired:
        return ""
    found = re.search(r"^Endpoint(?: \((?!cacheproxy-).*?\))?=(\S+)", said, re.MULTILINE)
    return address.without_secrets(found[1]) if found else ""
