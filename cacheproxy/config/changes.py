"""What a running server can take over from settings that have been read again."""

from dataclasses import fields, replace
from typing import NamedTuple

from cacheproxy.config.settings import Settings
from cacheproxy.config.sources import OPTIONS


class Changes(NamedTuple):
    settings: Settings  # the new ones, but with the old values of what needs a restart
    changed: list[str]
    needs_restart: list[str]


def compare(running: Settings, new: Settings) -> Changes:
    names = [each.name for each in fields(Settings)]
    different = [name for name in names if getattr(running, name) != getattr(new, name)]
    fixed = {name for name, option in OPTIONS.items() if option.needs_restart}
    if not (running.tls_cert and new.tls_cert):
        fixed |= {"tls_cert", "tls_key"}  # an open port cannot start or stop speaking TLS
    held = {name: getattr(running, name) for name in different if name in fixed}
    changed = [name for name in different if name not in fixed]
    return Changes(replace(new, **held), changed, list(held))


def adopt(running: Settings, new: Settings) -> None:
    """The only writer of the frozen instance that a server's parts share."""
    vars(running).update(vars(new))
