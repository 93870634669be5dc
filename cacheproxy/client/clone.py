"""A blobless clone that has its caches before its first checkout."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from pathlib import Path

from cacheproxy.client import clone_options, lfs, local, plan, submodules
from cacheproxy.client.clone_options import Option
from cacheproxy.client.git import Git, say
from cacheproxy.client.plan import Wishes
from cacheproxy.errors import UsageError
from cacheproxy.gitconfig import helpers

_RECURSE = "recurse-submodules"
# What `git clone` passes on to `git submodule update`, by its own options' names.
# Those with no word here are passed on as they are.
_FOR_SUBMODULES = {
    "shallow-submodules": "--depth=1",
    "remote-submodules": "--remote",
    **dict.fromkeys(("quiet", "progress", "single-branch", "no-single-branch", "jobs"), ""),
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
    seconds = git("config", "cacheproxy.connectTimeout", ok=(0, 1))
    wishes = replace(wishes, timeout=(int(seconds) if seconds.isdecimal() else 1) + 0.2)
    locations = plan.choose(git, origin_url, wishes)
    if locations:
        plan.announce(git, locations, wishes)
    else:
        say("cloning from the origin alone; `cacheproxy attach` can add a cache later")
    # Git would combine two filters rather than take the later one.
    if not any(name == "filter" for name, _ in options):
        options.insert(0, Option("filter", "blob:none"))
    # Clone writes these ahead of the origin's section, which puts the caches first.
    ours = local.remotes_config(origin_url, locations, wishes)
    if wishes.lfs and locations:
        ours += lfs.for_repository(git, others[0], locations[0])
    options[:0] = (Option("config", f"{key}={value}") for key, value in local.with_record(ours))
    if not locations:
        return Git().in_the_open("clone", *map(str, options), "--", *others)
    directory = Path(others[1] if others[1:] else _directory_for(others[0], options))
    # Git would check submodules out before a cache could be attached, so they get a step of their
    # own. Before 2.36, `git submodule update` takes no filter.
    recurses = _wants_submodules(options) and git.version() >= (2, 36)
    flags = _without_submodules(options) if recurses else map(str, options)
    # There is no git directory yet, to hold the helper's program for the first checkout.
    cloning, was_clone = (
        Git().with_config(helpers.in_config(helpers.PROMISOR)),
        _is_clone(directory),
    )
    status = cloning.in_the_open("clone", *flags, "--", others[0], str(directory))
    if _is_clone(directory) and not was_clone:  # also if only the checkout failed
        local.write_program(Git().at(directory))
    if status or not recurses:
        return status
    for_http = [(key, value) for key, value in config if key.lower().startswith("http.")]
    theirs = replace(wishes, caches=[each.cache for each in locations], http_url=None)
    return submodules.populate(
        Git().at(directory).with_config(for_http),
        [
            _FOR_SUBMODULES[each.name] or str(each)
            for each in options
            if each.name in _FOR_SUBMODULES
        ],
        partial(local.attach_submodule, wishes=theirs),
    )


def _directory_for(url: str, options: list[Option]) -> str:
    """As git would choose it."""
    name = re.split(r"[/:]", re.sub(r"/*(\.git)?/*$", "", url))[-1]
    return name + ".git" * any(each.name in ("bare", "mirror") for each in options)


def _is_clone(directory: Path) -> bool:
    return (directory / ".git").exists() or (directory / "objects").is_dir()


def _wants_submodules(options: list[Option]) -> bool:
    names = [name for name, _ in options]
    last = [name for name in names if name.endswith(_RECURSE)][-1:]
    return last == [_RECURSE] and not {"bare", "mirror", "no-checkout"}.intersection(names)


def _without_submodules(options: list[Option]) -> Iterator[str]:
    for option in options:
        if option.name == _RECURSE:
            yield f"--config=submodule.active={option.value or '.'}"
        elif option.name != "also-filter-submodules":
            yield str(option)
