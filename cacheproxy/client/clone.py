"""A blobless clone that has its caches before its first checkout."""

import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from cacheproxy.client import clone_options, local, plan, submodules
from cacheproxy.client.clone_options import Option
from cacheproxy.client.git import Git, say
from cacheproxy.client.plan import Wishes
from cacheproxy.errors import UsageError

_RECURSE = "recurse-submodules"
# What `git clone` passes on to `git submodule update`, by its own options' names.
_FOR_SUBMODULES = {
    "shallow-submodules": "--depth=1",
    "remote-submodules": "--remote",
    "quiet": "--quiet",
    "progress": "--progress",
    "single-branch": "--single-branch",
    "no-single-branch": "--no-single-branch",
}


def clone(words: Sequence[str], wishes: Wishes) -> int:
    """`words` are as for `git clone`. Returns git's exit status."""
    options, others = clone_options.split(Git.outside(), words)
    if not 1 <= len(others) <= 2:
        raise UsageError("give the origin's URL, and at most a directory (see clone --help)")
    # A CA or a proxy that is given to the clone is needed to reach the caches too.
    given = (value.partition("=") for name, value in options if name == "config" and value)
    config = [(key, value if has_value else "true") for key, has_value, value in given]
    git = Git.outside().with_config(config)
    origin_url = git.url_of(others[0])
    # The clone can do without a cache, so wait no longer for one than a fetch would.
    seconds = git("config", "--int", "cacheproxy.connectTimeout", ok=(0, 1)) or 1
    wishes = replace(wishes, timeout=int(seconds) + 0.2)
    locations = plan.choose(git, origin_url, wishes)
    if locations:
        plan.announce(git, locations, wishes)
    else:
        say("cloning from the origin alone; `cacheproxy attach` can add a cache later")
    # Git would combine two filters rather than take the later one.
    if not any(name == "filter" for name, _ in options):
        options.insert(0, Option("filter", "blob:none"))
    # Clone writes these ahead of the origin's section, which puts the caches first.
    ours = local.with_record(local.remotes_config(origin_url, locations, wishes))
    options[:0] = (Option("config", f"{key}={value}") for key, value in ours)
    # Before 2.36, `git submodule update` takes no filter.
    if not (locations and _wants_submodules(options) and git.version() >= (2, 36)):
        return Git().in_the_open("clone", *map(str, options), "--", *others)
    for_http = [(key, value) for key, value in config if key.lower().startswith("http.")]
    theirs = replace(wishes, caches=[each.cache for each in locations], http_url=None)
    return _with_submodules(options, others, Git().with_config(for_http), theirs)


def _wants_submodules(options: list[Option]) -> bool:
    names = [name for name, _ in options]
    last = [name for name in names if name.endswith(_RECURSE)][-1:]
    return last == [_RECURSE] and not {"bare", "mirror", "no-checkout"}.intersection(names)


def _with_submodules(options: list[Option], others: list[str], git: Git, wishes: Wishes) -> int:
    """Git would check them out before a cache could be attached, so clone them in a second step."""
    url, directory = [*others, re.split(r"[/:]", re.sub(r"/*(\.git)?/*$", "", others[0]))[-1]][:2]
    words, passed_on = [], []
    for option in options:
        name, value = option
        if name == _RECURSE:
            words.append(f"--config=submodule.active={value or '.'}")
        elif name != "also-filter-submodules":
            words.append(str(option))
        if name in _FOR_SUBMODULES or name == "jobs":
            passed_on.append(_FOR_SUBMODULES.get(name, str(option)))
    return Git().in_the_open("clone", *words, "--", url, directory) or submodules.populate(
        replace(git, directory=Path(directory)),
        passed_on,
        partial(local.attach_submodule, wishes=wishes),
    )
