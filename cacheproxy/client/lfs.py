"""The config for `--lfs`, fitted around the user's own rules for URLs."""

from cacheproxy.client import address
from cacheproxy.client.git import Git, printable, say, values_of
from cacheproxy.gitconfig import lfs
from cacheproxy.gitconfig.credentials import group_credential_config, prompting_credential_config
from cacheproxy.gitconfig.entries import Entries
from cacheproxy.gitconfig.places import Location
from cacheproxy.gitconfig.rewriting import url_rules


def for_repository(git: Git, url: str, location: Location) -> Entries:
    """`url` is a remote's, as it stands in the config."""
    prefix = url.rstrip("/")
    on_cache = location.url.removesuffix(".git") + ".git" * prefix.endswith(".git")
    rules = [(f"url.{on_cache}.insteadOf", prefix), (f"url.{prefix}.pushInsteadOf", prefix)]
    login = prompting_credential_config(lfs.endpoint(location.url), location.origin)
    return _fitted(git, location, rules, login)


def for_group(git: Git, location: Location) -> Entries:
    return _fitted(git, location, url_rules(location), group_credential_config(location))


def diverts_uploads(config: Entries, url: str) -> bool:
    """Whether our rules keep git-lfs from following one of the user's, for a remote's URL."""
    lines = "".join(values_of(config, lfs.RULES)).split("\n")
    ours = _rules([line.partition("=")[::2] for line in lines], "pushinsteadof")
    fetches, pushes = _rules(config, "insteadof"), _rules(config, "pushinsteadof")
    if not _longest(url, ours):
        return False
    theirs = _rewritten(url, pushes if _longest(url, pushes) else fetches)
    return _rewritten(url, pushes | ours) != theirs


def _fitted(git: Git, location: Location, rules: Entries, login: Entries) -> Entries:
    """`rules` begin with the one for downloads and the one for uploads, for the same prefix."""
    (_, prefix), config = rules[0], git.config()
    fetches, pushes = _rules(config, "insteadof"), _rules(config, "pushinsteadof")
    # git-lfs tries the rules for pushes first, so ours must lead where the user's others would.
    uploads = {prefix: _rewritten(prefix, fetches)}
    uploads |= {alias: url for alias, url in fetches.items() if alias.startswith(prefix)}
    uploads = {alias: url for alias, url in uploads.items() if not _longest(alias, pushes)}
    why = ""
    if values_of(config, "lfs.url"):
        why = "your config sets lfs.url"
    elif prefix in fetches:  # git-lfs would choose between two such rules by chance
        why = "you have an insteadOf rule for that very URL"
    elif any(address.without_secrets(url) != url for url in (prefix, *uploads.values())):
        why = "its URL has a login in it; a credential helper can hold that instead"
    elif not all(map(_is_plain, (prefix, *uploads, *uploads.values()))):
        why = "its URL has a space, a control character or ="
    if why:
        say(printable(f"LFS files of {address.without_secrets(prefix)} stay direct: {why}"))
        return []
    say(f"LFS files come from {location.url}; while it is away, they cannot be checked out")
    ours = [(f"url.{url}.pushInsteadOf", alias) for alias, url in uploads.items()]
    return [lfs.for_lfs_alone([rules[0], *ours, *rules[2:]]), *login]


def _rules(config: Entries, variable: str) -> dict[str, str]:
    """What each prefix is rewritten to."""
    ending = f".{variable}"
    found = ((key, value) for key, value in config if key.startswith("url."))
    return {v: k.removeprefix("url.").removesuffix(ending) for k, v in found if k.endswith(ending)}


def _longest(url: str, rules: dict[str, str]) -> str:
    return max(filter(url.startswith, rules), key=len, default="")


def _rewritten(url: str, rules: dict[str, str]) -> str:
    alias = _longest(url, rules)
    return rules[alias] + url.removeprefix(alias) if alias else url


def _is_plain(url: str) -> bool:
    """A submodule's URL is a stranger's text."""
    return url.isprintable() and not {" ", "="}.intersection(url)
