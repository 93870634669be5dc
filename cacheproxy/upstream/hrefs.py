"""Which addresses an LFS object may be fetched from, and with which headers. No I/O.

An origin's href is the only address that the cache connects to without having been given it.
"""

from collections.abc import Iterable
from enum import Enum, auto
from ipaddress import IPv4Address, IPv6Address, ip_address, ip_network

from yarl import URL

from cacheproxy.config.values import HostRule
from cacheproxy.errors import BadHref
from cacheproxy.protocol.lfs import Action
from cacheproxy.upstream.headers import Credentials, Headers

# Of IPv6, only this range is given out. Gateways turn the second into IPv4.
_UNICAST, _NAT64 = ip_network("2000::/3"), ip_network("64:ff9b::/96")
# Python takes these for public: Azure's host agent, and before 3.13 a reserved range.
_NOT_PUBLIC = (ip_network("168.63.129.16/32"), ip_network("192.0.0.0/24"))


class Trust(Enum):
    ORIGIN = auto()
    LISTED = auto()
    PUBLIC = auto()  # only if every address that its name has is public


def parse(href: str, relative_to: URL | None = None) -> URL:
    """The very URL that is then checked is the one that is fetched."""
    try:
        url = URL(href, encoded=True)
        url = relative_to.join(url) if relative_to else url
        is_plain = href.isascii() and href.isprintable() and " " not in href
        if is_plain and url.scheme in ("http", "https") and url.raw_host and url.port:
            if url.raw_user is None and url.raw_password is None:
                return url.with_fragment(None)
            raise BadHref("its href has a login in it")
    except ValueError:
        pass
    raise BadHref("its href is no HTTP(S) URL")


def server_of(url: URL) -> tuple[str, str, int | None]:
    return url.scheme, (url.raw_host or "").lower(), url.port


def trust_in(url: URL, origin: URL, listed: Iterable[HostRule]) -> Trust:
    """Raises unless the URL may be fetched. Another port of the origin's host is another server."""
    _, name, port = server = server_of(url)
    if server == server_of(origin):
        return Trust.ORIGIN
    for rule in listed:
        is_named = name.endswith(rule.name[1:]) if rule.name[0] == "*" else name == rule.name
        if is_named and (port == rule.port if rule.port else url.is_default_port()):
            return Trust.LISTED
    if url.scheme != "https":
        raise BadHref(f"{shown(url)} is plain HTTP, and lfs_host does not list it")
    # Such a name is never looked up. This also refuses spellings such as 127.1.
    if (":" in name or name.replace(".", "").isdigit()) and not is_public(name):
        raise BadHref(f"{shown(url)} is not public, and lfs_host does not list it")
    return Trust.PUBLIC


def is_public(text: str) -> bool:
    try:
        address = ip_address(text)
    except ValueError:
        return False
    if isinstance(address, IPv6Address):
        if address in _NAT64:
            address = IPv4Address(address.packed[-4:])
        elif address not in _UNICAST or address.sixtofour or address.teredo or address.scope_id:
            return False
    is_special = address.is_multicast or any(address in each for each in _NOT_PUBLIC)
    return address.is_global and not is_special


def check_headers(action: Action, trust: Trust, credentials: Credentials) -> None:
    """Some hosts echo the caller's login in an action."""
    secrets = {value.split()[-1] for _, value in credentials.headers if value.strip()}
    sent = {word for _, value in action.headers for word in value.split()}
    if trust is not Trust.ORIGIN and secrets & sent:
        raise BadHref("its href would take the caller's credentials to another host")


def credentials_beside(action: Action, credentials: Credentials, *, with_login: bool) -> Headers:
    """For the server that issued the action: those that it does not replace."""
    return [
        (name, value)
        for name, value in credentials.headers
        if action.header(name) is None and (with_login or name != "authorization")
    ]


def shown(url: URL) -> str:
    """Without the path and the query, either of which may be a secret."""
    return f"{url.scheme}://{url.raw_authority}"[:300]
