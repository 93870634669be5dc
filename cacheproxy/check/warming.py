"""Whether the server could read the repositories and branches that it is to warm."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import aclosing

from cacheproxy.check.findings import Finding, fault, ok, warning
from cacheproxy.check.upstreams import PATIENCE
from cacheproxy.errors import CacheproxyError, Refusal
from cacheproxy.protocol import refs
from cacheproxy.upstream.origins import Origins
from cacheproxy.upstream.remote import Remote
from cacheproxy.warm.job import warm_credentials
from cacheproxy.warm.targets import WarmedPath, named_paths

_AT_MOST = 20  # repositories of each origin


async def examine(origins: Origins) -> AsyncIterator[Finding]:
    for origin in (each for each in origins.all if not each.host.health.error):
        for path in list(dict.fromkeys(named_paths(origin.settings)))[:_AT_MOST]:
            target = WarmedPath(origin, path)
            try:
                async with asyncio.timeout(PATIENCE):
                    finding = await _try(target)
            except Refusal as refusal:
                has_token = bool(origin.settings.warm_token)
                yield fault(
                    f"{target.url}: the origin answers HTTP {refusal.status}",
                    "check the path, and that the warm token may read it"
                    if has_token
                    else "check the path; for a private repository, set warm_token_file",
                )
                if refusal.status == 401:
                    break  # more failed logins could get this address banned
            except (CacheproxyError, TimeoutError) as error:
                yield fault(f"{target.url}: {str(error) or 'no answer'}", "check the path")
                break
            else:
                yield finding


async def _try(target: WarmedPath) -> Finding:
    login = warm_credentials(target.origin.settings)
    remote = await Remote(target.origin.host, target.path, login).discover()
    branches = {
        r.branch for r in target.rules if r.branch != "HEAD" and not set("*?[") & set(r.branch)
    }
    if missing := {refs.BRANCHES + branch.encode() for branch in branches}:
        reader = refs.RefReader(object_format := remote.server.object_format)
        async with aclosing(remote.command(refs.request(object_format, *missing))) as chunks:
            async for chunk in chunks:
                missing -= {ref.name for ref in reader.feed(chunk)}
    if missing:
        return warning(f"{target.url} has no {min(missing).decode()}", "correct that entry of warm")
    return ok(f"{target.url} can be read {'with the warm token' if login else 'without a token'}")
