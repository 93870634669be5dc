"""Administration: usage by repository, and purging one. Off until a token is set."""

import asyncio
import hmac
import json
from collections import Counter
from collections.abc import Awaitable, Callable
from dataclasses import dataclass
from urllib.parse import unquote

from aiohttp import web

from cacheproxy import log
from cacheproxy.config import values
from cacheproxy.errors import CacheproxyError, NotFound, ProtocolError
from cacheproxy.metrics import RESULTS
from cacheproxy.protocol.paths import normalise
from cacheproxy.server.exchange import Handler, logged
from cacheproxy.server.usage import Usage
from cacheproxy.store.entry import Repository
from cacheproxy.store.store import Store
from cacheproxy.upstream.origins import Origins


@dataclass(frozen=True)
class Administration:
    store: Store
    usage: Usage
    origins: Origins
    purge: Callable[[Callable[[Repository], bool]], Awaitable[int]]


def install(app: web.Application, parts: Administration, token: str | None, *, here: bool) -> None:
    async def repositories(_: web.Request) -> web.Response:
        stored = await asyncio.to_thread(parts.store.usage)
        traffic = dict(parts.usage.by_url)
        return web.Response(
            text=await asyncio.to_thread(_report, stored, traffic), content_type="application/json"
        )

    async def purge(request: web.Request) -> web.Response:
        try:
            given = (await request.json())["repository"].strip()
        except (ValueError, LookupError, TypeError, AttributeError):
            raise ProtocolError('expected JSON like {"repository": "group/repo.git"}') from None
        url = _origin_url(parts.origins, given)
        name = values.bare_name(unquote(url))

        # Every spelling that may be the same repository: better one too many than a secret left.
        def matches(repository: Repository) -> bool:
            return values.bare_name(unquote(repository.url)) == name

        size = await parts.purge(matches)
        log.event("purged", repository=url, bytes=size)
        return web.json_response({"url": url, "disk_bytes": size})

    def guarded(handler: Handler) -> Handler:
        async def guard(request: web.Request) -> web.Response:
            given = request.headers.get("Authorization", "").encode(errors="replace")
            if not token:
                return web.Response(status=404, text="administration is off: set admin_token\n")
            if not here:
                return web.Response(status=404, text="administration is on the admin_listen port\n")
            if not hmac.compare_digest(given, f"Bearer {token}".encode()):
                challenge = {"WWW-Authenticate": "Bearer"}
                return web.Response(status=401, text="wrong admin token\n", headers=challenge)
            try:
                return await handler(request)
            except CacheproxyError as error:
                return web.Response(status=error.status, text=f"{error}\n")

        return logged(guard)

    app.router.add_get("/-/admin/repositories", guarded(repositories))
    app.router.add_post("/-/admin/purge", guarded(purge))


def _origin_url(origins: Origins, given: str) -> str:
    if "://" not in given:
        origin, path = origins.resolve(normalise(given.strip("/")))
        return f"{origin.host.url}/{path}"
    try:
        url = values.base_url(given)
    except ValueError as error:
        raise ProtocolError(str(error)) from None
    if not any(url.startswith(f"{origin.host.url}/") for origin in origins.all):
        raise NotFound("that URL is on none of this cache's origins; give the repository's path")
    return url


def _report(stored: dict[str, tuple[int, int]], traffic: dict[str, Counter[str]]) -> str:
    rows = []
    for url in sorted(stored.keys() | traffic.keys(), key=lambda u: (-stored.get(u, (0, 0))[0], u)):
        size, objects = stored.get(url, (0, 0))
        counts = traffic.get(url, Counter())
        row: dict[str, object] = {"url": url, "disk_bytes": size, "objects": objects}
        for kind in ("", "lfs_"):
            row |= {kind + key: counts[kind + key] for key in (*RESULTS, "served_bytes")}
            wanted = sum(counts[kind + result] for result in RESULTS)
            row[f"{kind}hit_rate"] = (wanted - counts[f"{kind}miss"]) / wanted if wanted else None
        rows.append(row)
    return json.dumps({"repositories": rows})
