"""One caller's batch of LFS downloads, and the call by which an upstream is asked about it."""

import asyncio
import time
from dataclasses import dataclass, field

from cacheproxy.errors import BadReply, ProtocolError, Refusal
from cacheproxy.protocol import lfs
from cacheproxy.protocol.lfs import Action, Reply, Request
from cacheproxy.upstream.encoding import ACCEPT_GZIP
from cacheproxy.upstream.headers import Headers, going_down
from cacheproxy.upstream.host import Host
from cacheproxy.upstream.origins import Origin
from cacheproxy.upstream.remote import Remote

_HEADERS = [
    ("Accept", lfs.MEDIA_TYPE),
    ("Content-Type", lfs.MEDIA_TYPE),
    ACCEPT_GZIP,
]
# In LFS these say that the host has none, or that a quota is spent.
_NO_OUTAGE = (501, 507, 509)
_MAX_REPLY = 16 * 1024**2
_QUICK_TO_PARSE = 256 * 1024


@dataclass(eq=False)
class Batch:
    origin: Origin
    remote: Remote  # at the origin
    request: Request
    via: tuple[str, ...]  # the caches that it has passed, this one last
    agent: str = ""  # the client's User-Agent, by which some hosts shape their answer
    hits_only: bool = False
    makes_permits: bool = True  # a warm's token lets no client in
    asked: float = field(default_factory=time.monotonic)
    renewed: float = 0.0  # when all its objects were last asked for again
    reply: Reply = field(default_factory=lambda: Reply({"objects": []}, {}))
    size: int = 0  # of the origin's answer
    # The origin's newest action for each object.
    actions: dict[str, Action | None] = field(default_factory=dict)
    # What each parent and sibling can send, once an object has been missed.
    offers: dict[Host, asyncio.Task[dict[str, Action]]] | None = None

    @property
    def url(self) -> str:
        return self.remote.url

    @property
    def headers(self) -> Headers:
        return [("User-Agent", self.agent)] if self.agent else []


async def call(remote: Remote, request: Request, headers: Headers) -> tuple[Reply, int]:
    """The answer and its size. One that is no batch, such as a login page, is a `Refusal`."""
    host, body = remote.host, bytearray()
    async with host.request(
        "POST",
        f"{remote.path}/{lfs.BATCH}",
        remote.credentials,
        [*_HEADERS, *headers],
        request.encode(),
    ) as response:
        await host.check(response, _NO_OUTAGE)
        async for chunk in host.inflated(response):
            body += chunk
            if len(body) > _MAX_REPLY:
                raise host.fault(BadReply(f"{host.title} sent an LFS batch that is too large"))
    try:
        if len(body) <= _QUICK_TO_PARSE:
            return lfs.parse_reply(bytes(body), request), len(body)
        return await asyncio.to_thread(lfs.parse_reply, bytes(body), request), len(body)
    except ProtocolError:
        kept = [each for each in going_down(response.headers) if each[0].lower() == "content-type"]
        raise Refusal(200, kept, bytes(body)) from None
