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
from cacheproxy.config import Settings, values
from cacheproxy.errors import CacheproxyError, ProtocolError, Uncached
from cacheproxy.metrics import RESULTS
from cacheproxy.server.exchange import Handler, logged
from cacheproxy.server.usage import Usage
from cacheproxy.store.entry import Repository
from cacheproxy.store.store import Store
from cacheproxy.uncached import ADVICE, UncachedCounts, explained
from cacheproxy.upstream.origins import Origins


@dataclass(frozen=True)
class Administration:
    store: Store
    usage: Usage
    uncached: UncachedCounts
    origins: Origins
    purge: Callable[[Callable[[Repository], bool]], Awaitable[int]]


def install(app: web.Application, parts: Administration, settings: Settings, *, here: bool) -> None:
    async def repositories(_: web.Request) -> web.Response:
        stored = await asyncio.to_thread(parts.store.usage)
        traffic = dict(parts.usage.by_url)
        reasons = {url: dict(counts) for url, counts in parts.uncached.by_url.items()}
        return web.Response(
            text=await asyncio.to_thread(_report, stored, traffic, reasons),
            content_type="application/json",
        )

    async def purge(request: web.Request) -> web.Response:
        try:
            given = (await request.json())["repository"].strip()
        except (ValueError, LookupError, TypeError, AttributeError):
            raise ProtocolError('expected JSON like {"repository": "group/repo.git"}') from None
        origin, path = parts.origins.find(given)
        url = f"{origin.host.url}/{path}"
        name = values.bare_name(unquote(url))

        # Every spelling that may be the same repository: better one too many than a secret left.
        def matches(repository: Repository) -> bool:
            return values.bare_name(unquote(repository.url)) == name

        size = await parts.purge(matches)
        log.info("purged", repository=url, bytes=size)
        return web.json_response({"url": url, "disk_bytes": size})

    def guarded(handler: Handler) -> Handler:
        async def guard(request: web.Request) -> web.Response:
            given = request.headers.get("Authorization", "").encode(errors="replace")
            if not (token := settings.admin_token):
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


def _report(
    stored: dict[str, tuple[int, int]],
    traffic: dict[str, Counter[str]],
    reasons: dict[str, dict[Uncached, int]],
) -> str:
    rows = []
    for url in sorted({*stored, *traffic, *reasons}, key=lambda u: (-stored.get(u, (0, 0))[0], u)):
        size, objects = stored.get(url, (0, 0))
        counts = traffic.get(url, Counter())
        row: dict[str, object] = {"url": url, "disk_bytes": size, "objects": objects}
        for kind in ("", "lfs_"):
            row |= {kind + key: counts[kind + key] for key in (*RESULTS, "served_bytes")}
            wanted = sum(counts[kind + result] for result in RESULTS)
            row[f"{kind}hit_rate"] = (wanted - counts[f"{kind}miss"]) / wanted if wanted else None
        rows.append(row | {"not_cached": reasons.get(url, {})})
    seen = {reason for counts in reasons.values() for reason in counts}
    advice = [explained(reason) for reason in ADVICE if reason in seen]
    return json.dumps({"repositories": rows, "reasons": advice})
