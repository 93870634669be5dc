"""Config that sends Git LFS downloads to a cache, and uploads to the origin. Nothing falls back."""

from cacheproxy.gitconfig.entries import Entries
from cacheproxy.protocol.lfs import endpoint_of

# Its value holds rules for git-lfs alone.
RULES = "lfs.cacheproxy.rules"


def endpoint(url: str) -> str:
    return f"{endpoint_of(url)}/info/lfs"


def for_lfs_alone(rules: Entries) -> tuple[str, str]:
    """`rules` are insteadOf and pushInsteadOf keys, with no line break or = in their URLs.

    Git must not obey them, or it could not fall back. git-lfs reads `git config --list` by lines,
    and takes the further lines of a value for keys. One that stopped doing so would go direct.
    Its own `lfsurl` is for one repository, overrides .lfsconfig, and outlasts a remote's URL.
    """
    return RULES, "".join(_line(key, prefix) for key, prefix in rules)


def _line(key: str, prefix: str) -> str:
    section, _, name = key.rpartition(".")
    if key == f"url.{prefix}.pushInsteadOf":
        # Between two rules for one prefix git-lfs chooses by chance. One that changes nothing can
        # be shorter, and so yield to the user's, with or without its last slash.
        section, prefix = section[:-2], prefix[:-2]
    return f"\n{section}.{name.lower()}={prefix}"
