"""Whether the server could read the repositories and branches that it is to warm."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import aclosing

from cacheproxy.check.findings import Finding, fault, ok, warning
from cacheproxy.check.upstreams import PATIENCE
from cacheproxy.errors import CacheproxyError, Refusal
from cacheproxy.protocol import refs
from cacheproxy.upstream.origins import Origin, Origins
from cacheproxy.upstream.remote import REDIRECTS, Remote
from cacheproxy.warm.job import warm_credentials
from cacheproxy.warm.targets import WarmedPath, named_paths

_AT_MOST = 20  # repositories of each origin


async def examine(origins: Origins) -> AsyncIterator[Finding]:
    for origin in (each for each in origins.all if not each.host.health.error):
        paths, tried = list(dict.fromkeys(named_paths(origin.settings))), 0
        for path in paths[:_AT_MOST]:
            target, tried = WarmedPath(origin, path), tried + 1
            try:
                async with asyncio.timeout(PATIENCE):
                    finding = await _try(target)
            except Refusal as refusal:
                what = f"{target.url}: the origin answers HTTP {refusal.status}"
                yield fault(what, _fix(refusal.status, origin))
                if refusal.status in (401, 429):
                    break  # more of those could get this address banned
            except (CacheproxyError, TimeoutError) as error:
                yield fault(f"{target.url}: {str(error) or 'no answer'}", "check the path")
                break
            else:
                yield finding
        if rest := paths[tried:]:
            yield warning(
                f"{len(rest)} more of {origin.host.url} not tried, from {rest[0]} on",
                "give check a repository's path to try that one",
            )


def _fix(status: int, origin: Origin) -> str:
    if status == 429:
        return "try again later"
    if status in REDIRECTS:
        return "it has left the origin's base URL; correct that entry of warm, or origin"
    if origin.settings.warm_token:
        return "check the path, and that the warm token may read it"
    return "check the path; for a private repository, set warm_token_file"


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
