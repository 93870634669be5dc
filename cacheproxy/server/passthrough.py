"""Relays a request to the origin and its answer back, both streamed."""

from collections.abc import Callable, Iterable
from urllib.parse import urljoin

from cacheproxy.server.exchange import Exchange
from cacheproxy.upstream.headers import Headers, going_down, going_up
from cacheproxy.upstream.host import Body, Host
from cacheproxy.upstream.remote import Remote


async def pass_through(
    exchange: Exchange,
    remote: Remote,
    rest: str,
    body: bytes | None = None,
    peek: Callable[[bytes], None] | None = None,
) -> None:
    """`body` is for a request that has been read already. `peek` sees the answer's start."""
    request, host = exchange.request, remote.host
    target = f"{remote.path}/{rest}"
    headers = [*going_up(request.headers), *remote.credentials.headers]
    if peek:
        headers = [(name, value) for name, value in headers if name.lower() != "accept-encoding"]
    data: Body = body
    if body is None and request.body_exists:
        data = exchange.chunks()
    async with host.request(request.method, target, headers, data) as response:
        answer = relocate(going_down(response.headers), host, target)
        await exchange.begin(response.status, answer, response.content_length)
        start = b""
        async for chunk in host.chunks(response):
            if peek and len(start) < 65536:
                start += chunk
                peek(start)
            exchange.tally.bytes["passthrough"] += len(chunk)
            await exchange.write(chunk)


def relocate(headers: Iterable[tuple[str, str]], host: Host, asked: str) -> Headers:
    """A redirect within the origin's base stays on the cache; any other leaves it."""
    result = []
    for name, value in headers:
        if name.lower() == "location":
            target = host.target_of(value, asked)
            try:
                value = f"/{target}" if target else urljoin(f"{host.url}/{asked}", value)
            except ValueError:
                continue
        result.append((name, value))
    return result
