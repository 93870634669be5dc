"""The git config that hands a cache the origin's credential, or withholds it."""

import shlex
from urllib.parse import quote, unquote, unquote_to_bytes, urlsplit

from cacheproxy.gitconfig.entries import Entries
from cacheproxy.gitconfig.places import Location, gets_login
from cacheproxy.gitconfig.scripts import script

WITHHOLD = "!f() { echo quit=1; }; f"


def credential_config(location: Location, *, allow_http: bool = False) -> Entries:
    """Holds no secret, and applies to this one repository on this one cache."""
    return _config(location.url, _helper(location.origin), allow_http)


def prompting_credential_config(url: str, origin: str) -> Entries:
    """For a URL on a cache from which nothing falls back on the origin, and on its prompt."""
    return _config(url, _helper(origin, " _ask=1 _keep=1"), allow_http=True)


def group_credential_config(location: Location) -> Entries:
    """The same for every repository below a location. This helper may prompt."""
    path = unquote(urlsplit(f"{location.url}/").path).removeprefix("/")
    call = shlex.join(["hand_over_below", location.origin, path])
    return _config(location.url, f"!{script('login', 'rewrite')}{call}", allow_http=True)


def credential_section(url: str) -> str:
    """Git matches this against a path that it has decoded and encoded again, + and @ too."""
    parts = urlsplit(url)
    return f"credential.{parts.scheme}://{parts.netloc}{quote(unquote_to_bytes(parts.path))}"


def _helper(origin: str, more: str = "") -> str:
    return f"!{script('login')}_origin={shlex.quote(origin)}{more}\nhand_over"


def _config(url: str, helper: str, allow_http: bool) -> Entries:
    section = credential_section(url)
    entries = [
        # The empty value drops the helpers so far, which would file a copy under the cache's host.
        (f"{section}.helper", ""),
        # Helpers configured later still run; this keeps their copy from other origins' prefixes.
        (f"{section}.useHttpPath", "true"),
    ]
    if gets_login(url, allow_http):
        return [*entries, (f"{section}.helper", helper)]
    # An extraHeader that names no URL goes to every host.
    return [*entries, (f"{section}.helper", WITHHOLD), (f"http.{url}.extraHeader", "")]
