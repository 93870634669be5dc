"""Adds caches to one clone's config, with a record by which to take them out again."""

import itertools
import os
import shutil
from collections.abc import Collection, Iterator, Sequence
from contextlib import contextmanager

from cacheproxy.client import address, lfs, plan, submodules
from cacheproxy.client.git import Git, say, values_of
from cacheproxy.client.plan import Wishes
from cacheproxy.client.promisors import LAST, MARK, NOT_PARTIAL, Promisors
from cacheproxy.errors import CacheproxyError, UsageError
from cacheproxy.gitconfig import helpers
from cacheproxy.gitconfig.entries import Entries
from cacheproxy.gitconfig.places import Location

# In a submodule that `clone` set up, and that `detach` in its superproject therefore undoes.
_WITH_PARENT = "cacheproxy.withSuperproject"
_ADDED = "cacheproxy.added"  # once for each key that the file did not have
_LAST_WAS = "cacheproxy.partialCloneWas"
_PROGRAM = "cacheproxy.sh"
_SPARE_MEMORY = "cacheproxy"  # what the helper uses when the temporary folder will not do
_ABSENT = 5  # the exit status of unsetting what is not set


def attach(wishes: Wishes, remote: str | None = None) -> None:
    git = Git.here()
    promisors = Promisors.read(git)
    origin = remote or promisors.origin
    if not origin:
        raise UsageError(
            f"{NOT_PARTIAL}; make one with `cacheproxy clone`, or send all of the host's "
            "fetches through the cache with --global"
        )
    if origin not in promisors.order or promisors.get(origin, MARK):
        raise UsageError(f"{origin} is not a remote that this partial clone was fetched from")
    locations = plan.choose(git, git.url_of(origin), wishes)
    if not locations:
        raise CacheproxyError("no cache can be used, so nothing was changed")
    _write(git, promisors, origin, locations, wishes)
    plan.announce(git, locations, wishes)


def attach_submodule(git: Git, wishes: Wishes) -> None:
    """One that no cache serves is left to its origin."""
    promisors = Promisors.read(git)
    if not (origin := promisors.origin):
        return
    try:
        locations = plan.choose(git, git.url_of(origin), wishes)
    except UsageError:  # not on any host
        return
    if locations:
        _write(git, promisors, origin, locations, wishes, [(_WITH_PARENT, "true")])


def _write(
    git: Git,
    promisors: Promisors,
    origin: str,
    locations: Sequence[Location],
    wishes: Wishes,
    more: Sequence[tuple[str, str]] = (),
) -> None:
    with _editing(git) as file:
        _undo(git, file)
        before = git.config("--file", file)
        taken = [key for key, _ in before]
        entries = [*remotes_config(git.url_of(origin), locations, wishes, taken), *more]
        if wishes.lfs:
            entries += lfs.for_repository(git, promisors.get(origin, "url") or origin, locations[0])
        # The origin appears first in the file, so without this git would never ask a cache.
        if not (was := values_of(before, LAST)):
            entries.append((LAST, origin))
        elif was[-1] != origin:
            git("config", "--file", file, "--", LAST, origin)
            entries.append((_LAST_WAS, was[-1]))
            if promisors.get(was[-1], "url"):
                entries.append((f"remote.{was[-1]}.promisor", "true"))
        new = [(key, value) for key, value in entries if not values_of(before, key)]
        for key, value in with_record(new):
            git("config", "--file", file, "--add", "--", key, value)
        write_program(git)


def write_program(git: Git) -> None:
    file = git.common_directory() / _PROGRAM
    draft = file.with_suffix(".new")
    try:
        draft.write_bytes(helpers.program(helpers.PROMISOR).encode())
        shutil.copymode(file.with_name("config"), draft)  # for all who share the clone
        draft.replace(file)
    except OSError as error:
        raise CacheproxyError(f"cannot write {file}: {error.strerror}") from None


def detach() -> None:
    git = Git.here()
    inner = submodules.repositories(git)
    changed = False
    for each in (git, *(s for s in inner if values_of(s.config("--local"), _WITH_PARENT))):
        with _editing(each) as file:
            changed |= _undo(each, file)
        folder = each.common_directory()
        (folder / _PROGRAM).unlink(missing_ok=True)
        shutil.rmtree(folder / _SPARE_MEMORY, ignore_errors=True)
    say("detached" if changed else "no cache was attached to this clone")
    if any(key == "cacheproxy.covers" for key, _ in git.config()) or any(
        map(address.is_http, Promisors.read(git).order)
    ):
        say("a cache from the global config still applies; see `cacheproxy detach --global`")


def remotes_config(
    origin_url: str, locations: Sequence[Location], wishes: Wishes, taken: Collection[str] = ()
) -> Entries:
    """No fetch refspec: it would make `git checkout BRANCH` ambiguous."""
    numbered = (f"cacheproxy-{number}" for number in itertools.count(1))
    names = (n for n in numbered if not any(key.startswith(f"remote.{n}.") for key in taken))
    entries = []
    for place, (name, location) in enumerate(zip(names, locations, strict=False)):
        entries.append((f"remote.{name}.url", location.url))
        entries.append((f"remote.{name}.vcs", helpers.PROMISOR))
        entries.append((f"remote.{name}.{MARK}", address.without_secrets(origin_url)))
        entries += plan.promisor_config(name, locations[place:], wishes)
    return entries + helpers.in_file(helpers.PROMISOR, f"./{_PROGRAM}") if entries else []


def with_record(entries: Entries) -> Entries:
    """A marked remote is its own record."""
    marked = tuple(key.removesuffix(MARK) for key, _ in entries if key.endswith(f".{MARK}"))
    keys = dict.fromkeys(key for key, _ in entries if not key.startswith(marked))
    return [*entries, *((_ADDED, key) for key in keys)]


def _undo(git: Git, file: str) -> bool:
    config, edit = git.config("--file", file), ("config", "--file", file)
    marked = {key.rpartition(".")[0] for key, _ in config if key.endswith(f".{MARK.lower()}")}
    added = values_of(config, _ADDED)
    for section in marked:
        git(*edit, "--remove-section", "--", section)
    for was in values_of(config, _LAST_WAS):
        git(*edit, "--", LAST, was)
    for key in (*added, _ADDED):
        git(*edit, "--unset-all", "--", key, ok=(0, _ABSENT))
    return bool(marked or added)


@contextmanager
def _editing(git: Git) -> Iterator[str]:
    """Edits a copy under git's own lock name, so that git sees all of a change or none."""
    config = (git.common_directory() / "config").resolve()
    lock = config.with_name(f"{config.name}.lock")
    try:
        os.close(os.open(lock, os.O_CREAT | os.O_EXCL | os.O_WRONLY, 0o600))
        try:
            shutil.copy(config, lock)
            yield str(lock)
            lock.replace(config)
        except BaseException:
            lock.unlink(missing_ok=True)
            raise
    except FileExistsError:
        raise CacheproxyError(f"{lock} exists: is another git changing the config?") from None
    except OSError as error:
        raise CacheproxyError(f"cannot change {config}: {error.strerror}") from None
