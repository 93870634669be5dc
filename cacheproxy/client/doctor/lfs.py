"""Checks where git-lfs goes, in a clone whose LFS downloads were sent to a cache."""

import re
import subprocess
from collections.abc import Iterator

from cacheproxy.client import address, probe
from cacheproxy.client.doctor.findings import Fault
from cacheproxy.client.git import Git, printable, values_of
from cacheproxy.client.lfs import diverts_uploads
from cacheproxy.gitconfig import lfs
from cacheproxy.gitconfig.places import is_below

_PATIENCE = 15


def examine(git: Git) -> Iterator[Fault]:
    config = git.config()
    said = _ask_git_lfs(git) if values_of(config, lfs.RULES) else ""
    if not (found := re.search(r"^Endpoint(?: \((?!cacheproxy-).*?\))?=(\S+)", said, re.MULTILINE)):
        return
    urls = (value for key, value in config if re.fullmatch(r"remote\..*\.url", key))
    if any(diverts_uploads(config, url) for url in urls):
        what = "with --lfs, LFS uploads do not follow your own rule for the remote's URL"
        yield Fault(what, "attach again, or fetch the config without ?lfs")
    endpoint = address.without_secrets(found[1])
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


def _ask_git_lfs(git: Git) -> str:
    try:
        return git.run("lfs", "env", timeout=_PATIENCE).stdout
    except subprocess.TimeoutExpired:
        return ""
