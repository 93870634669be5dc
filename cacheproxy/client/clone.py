"""A blobless clone that has its caches before its first checkout."""

import os
import re
from collections.abc import Sequence
from typing import NoReturn

from cacheproxy.client import local, plan
from cacheproxy.client.git import NO_GIT, Entries, Git, say
from cacheproxy.client.plan import Wishes
from cacheproxy.errors import UsageError


def clone(url: str, directory: str | None, options: Sequence[str], wishes: Wishes) -> NoReturn:
    """Becomes `git clone`, which then has the terminal, the signals and the exit status."""
    git = Git.outside().with_config(_config_in(options))
    origin_url = git.url_of(url)
    locations = plan.choose(git, origin_url, wishes)
    if locations:
        plan.announce(git, locations, wishes)
    else:
        say("cloning from the origin alone; `cacheproxy attach` can add a cache later")
    command = ["git", "clone"]
    # Git would combine two filters rather than take the later one.
    if not any(option.partition("=")[0] == "--filter" for option in options):
        command.append("--filter=blob:none")
    # Clone writes these ahead of the origin's section, which puts the caches first.
    for key, value in local.with_record(local.remotes_config(origin_url, locations, wishes)):
        command.append(f"--config={key}={value}")
    try:
        os.execvp("git", [*command, *options, "--", url, *([directory] if directory else [])])
    except FileNotFoundError:
        raise UsageError(NO_GIT) from None


def _config_in(options: Sequence[str]) -> Entries:
    """A CA or a proxy that is given to the clone is needed to reach the caches too."""
    entries, words = [], iter(options)
    for word in words:
        if word in ("-c", "--config"):
            word = f"-c{next(words, '')}"
        if setting := re.fullmatch(r"(?:-c|--config=)([^=]+)(?:=(.*))?", word, re.DOTALL):
            entries.append((setting[1], "true" if setting[2] is None else setting[2]))
    return entries
