"""Caches for every clone of one repository, through a conditional include in the global config."""

import hashlib
import os
import re
from contextlib import suppress
from pathlib import Path

from cacheproxy.client import address, plan
from cacheproxy.client.git import Git, say
from cacheproxy.client.plan import Wishes
from cacheproxy.errors import CacheproxyError, UsageError

_CONDITION = "hasconfig:remote.*.url:"
_OURS = re.compile(r".*/cacheproxy/clones-[0-9a-f]{16}\.gitconfig")


def attach(url: str, wishes: Wishes) -> None:
    git = Git.outside()
    if git.version() < (2, 36):
        raise UsageError("--global needs git 2.36 or later")
    locations = plan.choose(git, git.url_of(url), wishes)
    if not locations:
        raise CacheproxyError("no cache can be used, so nothing was changed")
    home = Path(os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config").absolute()
    file = home / "cacheproxy" / _file_name(url)
    draft = file.with_suffix(f".{os.getpid()}")
    try:
        file.parent.mkdir(parents=True, exist_ok=True)
        draft.write_text("# Written by `cacheproxy attach --global`.\n")
        for location in locations:
            # Git takes the name of a remote that has no `url` as its URL.
            for key, value in plan.promisor_config(location.url, location, wishes):
                git("config", "--file", str(draft), "--add", key, value)
        _remove(git, url)
        draft.replace(file)
    except OSError as error:
        raise CacheproxyError(f"cannot write {file}: {error.strerror}") from None
    finally:
        with suppress(OSError):
            draft.unlink()
    for pattern in _patterns(url):
        git("config", "--global", "--add", f"includeIf.{_CONDITION}{pattern}.path", str(file))
    say(f"this covers each `git clone --filter=blob:none {address.without_secrets(url)}`")
    plan.announce(git, locations, wishes)


def detach(url: str | None) -> None:
    """Without a URL, for every repository."""
    files = _remove(Git.outside(), url)
    for file in files:
        with suppress(OSError):  # the folder may hold more
            file.parent.rmdir()
    say("detached" if files else "no such cache was attached with --global")


def _remove(git: Git, url: str | None) -> set[Path]:
    files = set()
    for key, value in dict.fromkeys(git.config("--global")):
        ours = key.startswith(f"includeif.{_CONDITION}") and _OURS.fullmatch(value)
        if ours and (url is None or Path(value).name == _file_name(url)):
            git("config", "--global", "--fixed-value", "--unset-all", key, value)
            files.add(Path(value))
    for file in files:
        with suppress(OSError):  # nothing includes it any more
            file.unlink()
    return files


def _file_name(url: str) -> str:
    return f"clones-{hashlib.sha256(os.fsencode(address.stem(url))).hexdigest()[:16]}.gitconfig"


def _patterns(url: str) -> list[str]:
    """Git matches a remote's URL as it was typed, so cover the usual spellings."""
    stems = [re.sub(r"[\\*?\[\]]", r"\\\g<0>", address.stem(url))]
    if address.is_http(url):
        stems.append(stems[0].replace("://", "://*@", 1))
    return [stem + ending for stem in stems for ending in ("", "/", ".git", ".git/")]
