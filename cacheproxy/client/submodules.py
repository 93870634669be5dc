"""Finds a clone's submodules, and clones them with a pause before their first checkout."""

import os
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

from cacheproxy.client.git import Git, values_of


def repositories(git: Git) -> Iterator[Git]:
    """At any depth, and also those that are no longer checked out."""
    for folder, below, files in os.walk(git.common_directory() / "modules"):
        if "HEAD" in files:
            below[:] = ["modules"]
            yield git.at(Path(folder))


def _checked_out(git: Git) -> list[Git]:
    show = r'printf "%s\0" "$toplevel/$sm_path"'
    listed = git.run("submodule", "--quiet", "foreach", show).stdout
    return [git.at(Path(path)) for path in listed.split("\0") if path]


def populate(git: Git, options: Sequence[str], prepare: Callable[[Git], None]) -> int:
    """As `git submodule update --recursive` with these options. Returns git's exit status."""
    modules = Path(git.directory or "", ".gitmodules").absolute()
    if not modules.is_file():
        return 0
    listed = git.config("--file", str(modules))
    known = listed + git.config()
    names = (key.removesuffix(".path") for key, _ in listed if key.endswith(".path"))
    keys = [f"{n}.update" for n in names if values_of(known, f"{n}.update")[-1:] != ["none"]]
    update = ("submodule", "update", *options)
    # Git clones a submodule without a checkout, and then runs this command to make one.
    cloning = git.with_config((key, "!true") for key in keys)
    if status := cloning.in_the_open(*update, "--require-init", "--filter=blob:none"):
        return status
    submodules = _checked_out(git)
    for submodule in submodules:
        prepare(submodule)
    if status := git.with_config((key, "checkout") for key in keys).in_the_open(*update, "--force"):
        return status
    return max((populate(submodule, options, prepare) for submodule in submodules), default=0)
