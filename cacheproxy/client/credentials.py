"""The git config that hands a cache the origin's credential, or withholds it."""

import shlex
from urllib.parse import urlsplit

from cacheproxy.client.address import is_loopback
from cacheproxy.client.git import Entries
from cacheproxy.client.mapping import Location

# Plain sh, so that it outlives this package. Secrets pass only through pipes and built-ins.
_HELPER = " ".join(
    (
        # `store` and `erase` stop here: a cache's refusal must not cost the origin's login.
        'f() { test "$1" = get || return 0; u=$o;',
        # A login in a remote's URL, or put there by insteadOf, if that is still this repository.
        'for r in "$o" $(git remote 2>/dev/null); do v=$(git ls-remote --get-url -- "$r");',
        'w=${v%%://*}://${v#*@}; w=${w%/}; test "${w%.git}" = "${o%.git}" && u=$v; done;',
        'h=$(git config --get-urlmatch http.extraHeader "$o" | grep -i "^authorization: *basic ");',
        'if test -n "$h"; then h=$(printf %s "${h##* }" | base64 -d);',
        r'printf "username=%s\npassword=%s\n" "${h%%:*}" "${h#*:}";',
        r'else printf "url=%s\n" "$u" |',
        "GIT_TERMINAL_PROMPT=0 GIT_ASKPASS= GCM_INTERACTIVE=never",
        "git credential fill 2>/dev/null |",
        # Not the origin's host, under which a later helper would erase. `quit` forestalls a prompt.
        'grep -E "^(username|password)=" || echo quit=1; fi; }; f',
    )
)
WITHHOLD = "!f() { echo quit=1; }; f"


def is_safe(url: str) -> bool:
    """Whether a credential sent there stays out of sight of the network."""
    return urlsplit(url).scheme == "https" or is_loopback(url)


def credential_config(location: Location, *, allow_http: bool = False) -> Entries:
    """Holds no secret, and applies to this one repository on this one cache."""
    scope = f"credential.{location.url}"
    entries = [
        # The empty value drops the helpers so far, which would file a copy under the cache's host.
        (f"{scope}.helper", ""),
        # Helpers configured later still run; this keeps their copy from other origins' prefixes.
        (f"{scope}.useHttpPath", "true"),
    ]
    if allow_http or is_safe(location.url):
        return [*entries, (f"{scope}.helper", f"!o={shlex.quote(location.origin)}; {_HELPER}")]
    # An extraHeader that names no URL goes to every host.
    return [*entries, (f"{scope}.helper", WITHHOLD), (f"http.{location.url}.extraHeader", "")]
