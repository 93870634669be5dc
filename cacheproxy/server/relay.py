"""Relays a request to the origin and its answer back, both streamed."""

from collections.abc import AsyncIterator, Iterable
from contextlib import aclosing
from urllib.parse import urljoin

from cacheproxy.errors import RemoteError
from cacheproxy.protocol.paths import UPLOAD_PACK
from cacheproxy.protocol.request import Request
from cacheproxy.server.exchange import NO_ACCESS, Exchange
from cacheproxy.server.packfile import RESULT
from cacheproxy.upstream.headers import Headers, going_down, going_up
from cacheproxy.upstream.host import Body
from cacheproxy.upstream.origins import Origin
from cacheproxy.upstream.remote import REDIRECTS, Remote


async def relay(
    exchange: Exchange,
    origin: Origin,
    remote: Remote,
    rest: str,
    parsed: tuple[Request, bytes] | None = None,
    *,
    body: bytes | None = None,
) -> None:
    """`parsed` is for a request to upload-pack, with its body, which has been read already.

    That is empty if it was too large to keep. `body` is that of another request, if it was read.
    """
    request, host = exchange.request, remote.host
    if parsed and (parsed[0].version > remote.server.version or not parsed[1]):
        async with aclosing(remote.command(parsed[0])) as chunks:
            await _copy(chunks, exchange)
        if exchange.response is None:
            raise RemoteError(f"cacheproxy: {host.title} ended its reply without a pack")
        return
    target, headers = f"{remote.path}/{rest}", going_up(request.headers)
    data: Body = parsed[1] if parsed else body
    if data is None and request.body_exists:
        data = exchange.chunks()
    async with host.request(request.method, target, remote.credentials, headers, data) as response:
        if rest == UPLOAD_PACK and (response.status >= 500 or response.status in REDIRECTS):
            await host.check(response)
        exchange.refused = response.status in NO_ACCESS and bool(
            exchange.grant or remote.credentials
        )
        exchange.relayed_to = remote.url if response.status < 300 else ""
        answer = relocate(going_down(response.headers), origin, target)
        await exchange.begin(response.status, answer, response.content_length)
        await _copy(host.chunks(response), exchange)


async def _copy(chunks: AsyncIterator[bytes], exchange: Exchange) -> None:
    async for chunk in chunks:
        if chunk:
            if exchange.response is None:
                await exchange.begin(200, RESULT)
            exchange.tally.bytes["passthrough"] += len(chunk)
            await exchange.write(chunk)


def relocate(headers: Iterable[tuple[str, str]], origin: Origin, asked: str) -> Headers:
    """A redirect within the origin's base stays on the cache; any other leaves it."""
    host, here = origin.host, f"/{origin.settings.prefix}".rstrip("/")
    result = []
    for name, value in headers:
        if name.lower() == "location":
            target = host.target_of(value, asked)
            try:
                value = f"{here}/{target}" if target else urljoin(f"{host.url}/{asked}", value)
            except ValueError:
                continue
        result.append((name, value))
    return result
