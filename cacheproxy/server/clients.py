"""Who the client is, when a proxy stands between it and the cache."""

import re
from collections.abc import Sequence
from ipaddress import IPv4Address, IPv6Address, ip_address

from aiohttp import web
from aiohttp.typedefs import Handler, Middleware

from cacheproxy.config.values import Network

_MAX_HOPS = 16
# Some load balancers add the port. An IPv6 zone is left out because it may be any text.
_HOP = re.compile(r"([0-9.]+)(?::[0-9]+)?|\[([0-9a-f:.]+)\](?::[0-9]+)?|([0-9a-f:.]+)", re.I)


def behind(proxies: Sequence[Network]) -> Middleware:
    """Makes `request.remote` the client's address."""

    @web.middleware
    async def forwarded(request: web.Request, handler: Handler) -> web.StreamResponse:
        header = ",".join(request.headers.getall("X-Forwarded-For", ()))
        if header and request.remote:
            request = request.clone(remote=client_address(request.remote, header, proxies))
        return await handler(request)

    return forwarded


def client_address(peer: str, header: str, proxies: Sequence[Network]) -> str:
    """Each proxy appends the address that it saw, so a hop is believed if the next is trusted."""
    client = _parse(peer.partition("%")[0])
    if client is None:
        return peer
    for hop in reversed(header.rsplit(",", _MAX_HOPS)):
        if not any(client in network for network in proxies):
            break
        if (earlier := _parse(hop.strip())) is None:
            break  # what stands before junk may be the client's own words
        client = earlier
    return str(client)


def _parse(text: str) -> IPv4Address | IPv6Address | None:
    if not (match := _HOP.fullmatch(text)):
        return None
    try:
        address = ip_address(match[1] or match[2] or match[3])
    except ValueError:
        return None
    return (address.ipv4_mapped or address) if isinstance(address, IPv6Address) else address
