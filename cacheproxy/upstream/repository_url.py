"""Whether an upstream's base URL is really one repository's, which is a common mistake."""

import asyncio
from collections.abc import Awaitable, Callable
from contextlib import suppress
from urllib.parse import urlsplit

import aiohttp

from cacheproxy.errors import CacheproxyError
from cacheproxy.protocol.advertisement import AdvertisementReader
from cacheproxy.protocol.paths import INFO_REFS
from cacheproxy.upstream.headers import V2, Credentials
from cacheproxy.upstream.host import Host

_PATIENCE = 15.0
_MAX_CAPABILITIES = 64 * 1024


async def is_repository(
    host: Host, login: Callable[[], Awaitable[Credentials]] | None = None
) -> bool:
    """False also if the host does not show it. `login` is called only after a 401."""
    if not urlsplit(host.url).path:
        return False
    with suppress(aiohttp.ClientError, OSError, CacheproxyError):
        async with asyncio.timeout(_PATIENCE):
            status = await _ask(host)
            if status == 302:  # GitLab adds .git to any name, so that alone proves nothing
                status = await _ask(host := host.at(f"{host.url}.git"))
            if status == 401 and login and (own := await login()) and await _ask(host, own) == 200:
                return True
            # A host that wants a login here, and none below, has a private repository here.
            if status == 401:
                return await _ask(host.at(f"{host.url}/probe.git")) == 404
            return status == 200
    return False


async def _ask(host: Host, login: Credentials | None = None) -> int | None:
    """200 only for a repository, and 302 only for a redirect that adds .git."""
    headers = [V2, *(login.headers if login else ())]
    async with await host.send("GET", INFO_REFS, headers, None) as response:
        if response.headers.get("Location", "").endswith(f".git/{INFO_REFS}"):
            return 302
        if response.status != 200:
            return response.status if response.status >= 400 else None
        if response.content_type.startswith("application/x-git-"):
            reader = AdvertisementReader()  # it raises for JGit's refusal, which has that type too
            async for chunk in response.content.iter_any():
                if reader.feed(chunk):
                    return 200
                if response.content.total_bytes > _MAX_CAPABILITIES:
                    break
        return None
