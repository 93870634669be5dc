"""`cacheproxy check`: what would hamper a server with these settings. It changes nothing."""

import asyncio

from cacheproxy.check import certificates, machine, warming
from cacheproxy.check.effective import effective_settings
from cacheproxy.check.findings import Finding, fault, show
from cacheproxy.check.repository import Repository, examine
from cacheproxy.check.upstreams import connected, try_upstreams
from cacheproxy.client.git import printable
from cacheproxy.config import Settings
from cacheproxy.config.sources import Sources
from cacheproxy.errors import UsageError
from cacheproxy.upstream.session import tls_context
from cacheproxy.warm.targets import check_rules


def check(sources: Sources, repository: str | None, *, offline: bool) -> bool:
    """False if there is a fault. A setting that is invalid in itself raises, as for `serve`."""
    settings = sources.settings()
    check_rules(settings)
    print(*map(printable, effective_settings(sources)), sep="\n", end="\n\n")
    found = show("This machine", [*machine.examine(settings), *certificates.examine(settings)])
    if not offline:
        found += asyncio.run(_online(settings, repository))
    faults, warnings = (
        sum(each.level == level for each in found) for level in ("fault", "warning")
    )
    print(f"{_count(faults, 'fault')}, {_count(warnings, 'warning')}.")
    return not faults


async def _online(settings: Settings, name: str | None) -> list[Finding]:
    try:
        trusted = tls_context(settings)
    except UsageError:
        return show("Upstreams", [fault("not tried", "mend upstream_ca first")])
    async with connected(settings, trusted) as origins:
        repository = Repository.named(name, origins) if name is not None else None
        about = [each async for each in examine(repository, settings)] if repository else []
        proven = repository.origin if repository and repository.was_found else None
        found = show("Upstreams", await try_upstreams(origins, settings, proven))
        if warmed := [each async for each in warming.examine(origins)]:
            found += show("Warming", warmed)
        return found + (show(f"Repository {repository.url}", about) if repository else [])


def _count(number: int, noun: str) -> str:
    return f"{number} {noun}{'s' * (number != 1)}"
