"""Checks where git-lfs goes, in a clone whose LFS downloads were sent to a cache."""

import re
import subprocess
from collections.abc import Iterator

from cacheproxy.client import address, probe
from cacheproxy.client.doctor.findings import Fault, set_config
from cacheproxy.client.git import Git, printable, values_of
from cacheproxy.gitconfig import lfs
from cacheproxy.gitconfig.places import is_below

_PATIENCE = 15


def examine(git: Git) -> Iterator[Fault]:
    config = git.config()
    added = (key for key in values_of(config, "cacheproxy.added") if key.endswith(".lfsurl"))
    remotes = [key.removeprefix("remote.").removesuffix(".lfsurl") for key in added]
    if not remotes and not values_of(config, lfs.RULES):
        return
    for name in remotes:
        pushes = address.without_secrets(git("remote", "get-url", "--push", "--", name))
        key, wanted = f"remote.{name}.lfspushurl", lfs.endpoint(pushes)
        if values_of(config, key)[-1:] != [wanted]:
            yield Fault(f"LFS uploads do not follow {name} to {pushes}", set_config(key, wanted))
    if not (endpoint := _endpoint(git)):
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
    found = re.search(r"^Endpoint(?: \(.*?\))?=(\S+)", said, re.MULTILINE)
    return address.without_secrets(found[1]) if found else ""
