"""Config that sends Git LFS downloads to a cache, and uploads to the origin. Nothing falls back."""

from cacheproxy.gitconfig.credentials import group_credential_config, prompting_credential_config
from cacheproxy.gitconfig.entries import Entries
from cacheproxy.gitconfig.places import Location
from cacheproxy.gitconfig.rewriting import url_rules
from cacheproxy.protocol.lfs import endpoint_of

# Its value holds rules for git-lfs alone.
RULES = "lfs.cacheproxy.rules"


def endpoint(url: str) -> str:
    """Over SSH, the server names it."""
    return f"{endpoint_of(url)}/info/lfs" if url.startswith(("http://", "https://")) else url


def for_remote(name: str, location: Location, push_url: str) -> Entries:
    """In one clone. `push_url` has no login."""
    return [
        (f"remote.{name}.lfsurl", endpoint(location.url)),
        (f"remote.{name}.lfspushurl", endpoint(push_url)),
        *prompting_credential_config(endpoint(location.url), location.origin),
    ]


def for_repository(stem: str, location: Location) -> Entries:
    """For each remote whose URL is `stem`, with or without .git."""
    on_cache = location.url.removesuffix(".git")
    rules = [(f"url.{on_cache}.insteadOf", stem), (f"url.{stem}.pushInsteadOf", stem)]
    return [_for_lfs(rules), *prompting_credential_config(endpoint(location.url), location.origin)]


def for_group(location: Location) -> Entries:
    return [_for_lfs(url_rules(location)), *group_credential_config(location)]


def _for_lfs(rules: Entries) -> tuple[str, str]:
    """git-lfs has no setting for many repositories, but it obeys insteadOf.

    So would git, which then could not fall back. git-lfs reads `git config --list` by lines, and
    takes the further lines of a value for keys. One that stopped doing so would go direct.
    """
    parts = ((key.rpartition("."), value) for key, value in rules)
    return RULES, "".join(f"\n{url}.{name.lower()}={value}" for (url, _, name), value in parts)
