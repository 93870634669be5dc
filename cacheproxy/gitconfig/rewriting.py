"""Config that rewrites an origin's URLs to a cache's. Any remote will do; nothing falls back."""

from cacheproxy.gitconfig.credentials import group_credential_config
from cacheproxy.gitconfig.entries import Entries
from cacheproxy.gitconfig.places import Location


def rewriting(location: Location) -> Entries:
    return url_rules(location) + group_credential_config(location)


def url_rules(location: Location) -> Entries:
    origin = f"{location.origin}/"
    entries = [(f"url.{location.url}/.insteadOf", origin), (f"url.{origin}.pushInsteadOf", origin)]
    for other in location.hidden:
        # The longest rule wins, so this keeps the URL from another origin's prefix.
        kept = f"{location.origin}{other.removeprefix(location.url)}/"
        entries.append((f"url.{kept}.insteadOf", kept))
    return entries
