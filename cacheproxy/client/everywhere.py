"""Caches for all clones of a host, a group or one repository, in the global or system config."""

from collections.abc import Iterator, Sequence
from dataclasses import replace
from urllib.parse import unquote, urlsplit

from cacheproxy.client import address, lfs, plan, probe
from cacheproxy.client.git import Git, say
from cacheproxy.client.includes import Includes, escaped
from cacheproxy.client.plan import Wishes
from cacheproxy.errors import CacheproxyError, UsageError
from cacheproxy.gitconfig import helpers
from cacheproxy.gitconfig.credentials import credential_config
from cacheproxy.gitconfig.places import Location, is_below

_GROUP_HINT = "For a group of repositories, end its HTTP(S) URL with /"
_REFUSALS: dict[int | None, str] = {
    401: "gets no login that can read it, so it is misspelt, or git has none to hand over",
    403: "is refused it, or does not serve it",
    404: "finds no such repository",
}


def attach(url: str, wishes: Wishes, scope: str, remote: str | None = None) -> None:
    git = Git.outside()
    if git.version() < (2, 36):
        raise UsageError(f"{scope} needs git 2.36 or later")
    includes, shown = Includes(git, scope), address.without_secrets(url)
    may_be_group = address.is_http(url) and not wishes.http_url
    may_be_group = may_be_group and not url.rstrip("/").endswith(".git")
    if not address.is_http(url) and not address.parse(url, may_be_host=True).path:
        raise UsageError(f"{shown}: a whole host can be cached only by its HTTP(S) URL")
    if "*" in shown:
        raise UsageError(f"{shown}: there are no patterns here. {_GROUP_HINT}")
    effective = url if may_be_group and url.endswith("/") else git.url_of(url)
    may_be_group = may_be_group and address.is_http(effective)
    locations = plan.choose(git, effective, wishes, group=may_be_group)
    if not locations:
        raise CacheproxyError("no cache can be used, so nothing was changed")
    is_base = may_be_group and locations[0].is_base
    why_not = "it is a host" if is_base else _why_unreadable(git, effective, locations, wishes)
    if not why_not:
        if remote:
            raise UsageError("--remote is for a host or a group; a repository may have any name")
        _attach_repository(includes, url, locations, wishes)
    elif is_base or (may_be_group and url.endswith("/")):
        _attach_group(includes, url, locations, wishes, remote)
    else:
        hint = f". {_GROUP_HINT}" * (not url.rstrip("/").endswith(".git"))
        raise CacheproxyError(f"{shown} cannot be covered: {why_not}{hint}")


def detach(url: str | None, scope: str) -> None:
    """Without a URL, all of them."""
    found = Includes(Git.outside(), scope).remove(url)
    say("detached" if found else f"no such cache was attached with {scope}")


def _why_unreadable(git: Git, url: str, locations: Sequence[Location], wishes: Wishes) -> str:
    """Empty if a cache lets this user read a repository there."""
    reasons = []
    for each in locations:
        login = credential_config(each, allow_http=wishes.allow_http)
        # The hand-over looks among the remotes for a login that is part of the URL.
        answer = probe.reach(git.with_config([*login, ("remote.source.url", url)]), each.url)
        if answer.ok and not each.hidden:
            return ""
        reasons.append(f"{each.cache} {_REFUSALS.get(answer.status, f'says: {answer.error}')}")
    return "; ".join(reasons)


def _attach_repository(
    includes: Includes, url: str, locations: Sequence[Location], wishes: Wishes
) -> None:
    entries = []
    for place, location in enumerate(locations):
        # Git takes the name of a remote that has no `url` as its URL.
        name = f"{helpers.PROMISOR}::{location.url}"
        entries += plan.promisor_config(name, locations[place:], wishes)
    if wishes.lfs:
        entries += lfs.for_repository(includes.git, address.without_secrets(url), locations[0])
    endings = ("", "/", ".git", ".git/")
    stems = _with_any_login(address.stem(url))
    includes.add(
        url, helpers.PROMISOR, entries, [stem + ending for stem in stems for ending in endings]
    )
    say(f"this covers each `git clone --filter=blob:none {address.without_secrets(url)}`")
    plan.announce(includes.git, locations, wishes)


def _attach_group(
    includes: Includes, url: str, locations: Sequence[Location], wishes: Wishes, remote: str | None
) -> None:
    git, group = includes.git, address.parse(url, may_be_host=True)
    remote = remote or git("config", "clone.defaultRemoteName", ok=(0, 1)) or "origin"
    # Git compares URLs as they were typed.
    paths = (group.typed, group.path, unquote(group.path))
    spellings = [address.without_secrets(url), *(f"{group.root}/{path}" for path in paths)]
    spellings = [each.rstrip("/") for each in spellings if each.isprintable() and " " not in each]
    entries = [(f"remote.{remote}.vcs", helpers.HOST)]
    patterns = list(_aliases(git, spellings[0]))
    for spelling in dict.fromkeys(spellings):
        entries += plan.route(spelling, locations, wishes)
        if wishes.lfs:
            entries += lfs.for_group(git, replace(locations[0], origin=spelling))
        patterns += (f"{stem}/**" for stem in _with_any_login(spelling))
    # CI systems rewrite the SSH URLs of submodules to HTTPS.
    host = escaped(urlsplit(url).hostname or "")
    over_ssh = [f"*@{host}:*", f"*@{host}:*/**", f"ssh://*@{host}/**", f"ssh://*@{host}:*/**"]
    includes.add(url, helpers.HOST, entries, patterns, over_ssh)
    say(f"this covers clones from {spellings[0]}/, and fetches from there by the name {remote}")
    say(f"clones from there need a remote named {remote}, or a plain `git fetch` can fail")
    if not locations[0].is_base:
        say("git cannot check a group's name; try one of its URLs with `cacheproxy doctor URL`")
    plan.announce(git, locations, wishes, "they")


def _with_any_login(url: str) -> list[str]:
    pattern = escaped(url)
    return [pattern, pattern.replace("://", "://*@", 1)] if address.is_http(url) else [pattern]


def _aliases(git: Git, group: str) -> Iterator[str]:
    """Patterns for the URLs that the user's insteadOf rules may turn into the group's."""
    for key, alias in git.config():
        if key.startswith("url.") and key.endswith(".insteadof") and not address.is_http(alias):
            base = address.stem(key.removeprefix("url.").removesuffix(".insteadof"))
            if is_below(base, group) or is_below(group, base):
                yield from (f"{escaped(alias)}*", f"{escaped(alias)}*/**")
