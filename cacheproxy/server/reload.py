"""Reads the settings, certificates and secret files again while the server runs."""

import asyncio
import os
import ssl
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass, field
from typing import NamedTuple

from cacheproxy import log
from cacheproxy.config import Settings
from cacheproxy.config.changes import Changes, compare
from cacheproxy.config.sources import Sources
from cacheproxy.errors import UsageError
from cacheproxy.server.cache import Cache
from cacheproxy.server.tls import Certificate, load_certificate, out_of_date
from cacheproxy.tasks import in_bulk_thread
from cacheproxy.upstream.session import tls_context
from cacheproxy.warm.targets import check_rules

POLL = 2.0
# The warm token's file is read for each warm anyway.
_WATCHED = ("tls_cert", "tls_key", "upstream_ca", "admin_token_file", "webhook_secret_file")
Stamps = dict[str, tuple[int, ...]]


def stamp(settings: Settings) -> Stamps:
    """It follows links, since Kubernetes and certbot renew a file by moving one."""
    stamps: Stamps = {}
    for name in _WATCHED:
        if file := getattr(settings, name):
            with suppress(OSError):
                found = os.stat(file)
                stamps[name] = found.st_ino, found.st_size, found.st_ctime_ns
    return stamps


def load_files(settings: Settings) -> tuple[ssl.SSLContext | None, ssl.SSLContext]:
    """The certificate and the trusted CAs, unless a server would refuse these settings."""
    check_rules(settings)
    return load_certificate(settings), tls_context(settings)


class _Loaded(NamedTuple):
    sources: Sources
    changes: Changes
    stamps: Stamps
    certificate: ssl.SSLContext | None
    trusted: ssl.SSLContext


@dataclass
class Reloads:
    cache: Cache
    certificate: Certificate | None
    read: Callable[[], Sources]
    sources: Sources  # the last that were good
    stamps: Stamps  # of the files as they were last loaded
    failing: dict[str, str] = field(default_factory=dict)  # the error, by trigger

    async def run(self, asked: asyncio.Event) -> None:
        seen = self.stamps
        while True:
            with suppress(TimeoutError):
                async with asyncio.timeout(POLL):
                    await asked.wait()
            if asked.is_set():
                asked.clear()
                await self._reload("signal", self._read_again)
                continue
            before, seen = seen, await in_bulk_thread(stamp, self.cache.settings)
            # Not until they rest: a certificate and its key are written one after the other.
            if seen == before and (seen != self.stamps or "files" in self.failing):
                # Never the config file, which someone may be editing.
                await self._reload("files", lambda: self.sources)

    async def _reload(self, trigger: str, read: Callable[[], Sources]) -> None:
        """All or nothing."""
        try:
            new = await in_bulk_thread(self._load, read)
        except Exception as error:
            why = str(error) if isinstance(error, UsageError) else log.describe(error)
            # Changed files are tried at each look until they load, and reported once.
            if trigger == "signal" or self.failing.get(trigger) != why:
                log.error("reload_failed", trigger=trigger, error=why)
            self.failing[trigger] = why
            self.cache.metrics.reload_successful.set(0)
            return
        settings, changed, needs_restart = new.changes
        changed += (
            name
            for name, now in new.stamps.items()
            if now != self.stamps.get(name) and name not in changed
        )
        self.sources, self.stamps = new.sources, new.stamps
        if self.certificate and new.certificate:
            self.certificate.current = new.certificate
        if "upstream_ca" in changed:  # a new context has no open connections
            self.cache.authorities.context = new.trusted
        self.cache.reconfigure(settings)
        for mended in (trigger, "files"):  # a new certificate does not mend a bad config file
            self.failing.pop(mended, None)
        self.cache.metrics.reload_successful.set(not self.failing)
        say = log.warning if needs_restart else log.info
        say("reloaded", trigger=trigger, changed=changed, needs_restart=needs_restart)

    def _load(self, read: Callable[[], Sources]) -> _Loaded:
        sources = read()
        changes = compare(self.cache.settings, sources.settings())
        # First, so that a write meanwhile is seen at the next look.
        stamps = stamp(changes.settings)
        certificate, trusted = load_files(changes.settings)
        # A certificate that has run out in use must not keep, say, a new deny rule out.
        why = out_of_date(certificate)
        if why and self.certificate and not out_of_date(self.certificate.current):
            raise UsageError(why)
        return _Loaded(sources, changes, stamps, certificate, trusted)

    def _read_again(self) -> Sources:
        # A pipe would block, or read as empty and so drop rules such as deny.
        if (file := self.sources.file) and file.exists() and not file.is_file():
            raise UsageError(f"{file} is no regular file, and cannot be read a second time")
        return self.read()
