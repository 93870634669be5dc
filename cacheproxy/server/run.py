"""The server process: listening, signals and draining."""

import asyncio
import os
import signal
import ssl
import sys
import time
from collections.abc import Callable
from contextlib import AsyncExitStack
from functools import partial

import uvloop
from aiohttp import web

from cacheproxy import __version__, log
from cacheproxy.config import Settings
from cacheproxy.config.sources import Sources
from cacheproxy.config.values import Address
from cacheproxy.errors import UsageError
from cacheproxy.server import systemd
from cacheproxy.server.app import make_app
from cacheproxy.server.cache import Cache, open_cache
from cacheproxy.server.limits import raise_file_limit
from cacheproxy.server.reload import Reloads, stamp
from cacheproxy.server.terminal import Terminal
from cacheproxy.server.tls import Certificate, load_certificate, out_of_date

# Room for a token of 30,000 characters, which Basic makes a third longer.
MAX_HEADER = 40 * 1024


def serve(read: Callable[[], Sources]) -> None:
    """`read` is called again for each SIGHUP."""
    sources = read()
    settings = sources.settings()
    log.configure(settings.log_level, settings.log_format)
    # Beside a busy thread, a small hit waits this long some fifteen times. The default is 5 ms.
    sys.setswitchinterval(0.0001)
    raise_file_limit()
    os.umask(0o077)
    with log.writing():
        uvloop.run(_serve(settings, sources, read))


async def _serve(settings: Settings, sources: Sources, read: Callable[[], Sources]) -> None:
    stamps, tls = stamp(settings), load_certificate(settings)
    expired = out_of_date(tls)
    certificate = Certificate(tls) if tls else None
    loop, stop, reload = asyncio.get_running_loop(), asyncio.Event(), asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        loop.add_signal_handler(number, stop.set)
    terminal = Terminal()
    loop.add_signal_handler(
        signal.SIGHUP, lambda: (stop if terminal.has_just_closed else reload).set()
    )
    signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
    async with open_cache(settings) as cache, AsyncExitStack() as stack:
        listen = partial(_listen, stack, cache, tls)
        admin_url = None
        if settings.admin_listen:
            app = make_app(cache, for_git=False, for_admin=True)
            _, admin_url = await listen(app, "admin_listen", settings.admin_listen)
        app = make_app(cache, for_git=True, for_admin=not admin_url)
        site, url = await listen(app, "listen", settings.listen)
        origins = [each.origin for each in settings.all_origins]
        log.info("listening", url=url, admin_url=admin_url, origins=origins, version=__version__)
        if expired:  # it runs all the same, and picks up the renewal
            log.error("certificate_invalid", error=expired)
        systemd.notify("READY=1")
        cache.background.spawn(terminal.watch())
        cache.background.spawn(Reloads(cache, certificate, read, sources, stamps).run(reload))
        await stop.wait()
        systemd.notify("STOPPING=1")
        cache.load.draining = True
        log.info("draining", requests=cache.load.requests)
        await site.stop()
        stop.clear()  # a second signal ends the wait
        deadline = time.monotonic() + settings.drain_timeout
        while (cache.load.requests or cache.tasks) and time.monotonic() < deadline:
            if stop.is_set():
                break
            await asyncio.sleep(0.02)
    log.info("stopped")


async def _listen(
    stack: AsyncExitStack,
    cache: Cache,
    tls: ssl.SSLContext | None,
    app: web.Application,
    key: str,
    address: Address,
) -> tuple[web.TCPSite, str]:
    runner = web.AppRunner(
        app,
        access_log=None,
        handler_cancellation=True,
        auto_decompress=False,
        max_field_size=MAX_HEADER,
        max_line_size=MAX_HEADER,  # an LFS URL may have the token in its query
        keepalive_timeout=cache.settings.client_timeout,
        shutdown_timeout=0.5,  # draining has had its turn by then
    )
    await runner.setup()
    assert runner.server
    cache.load.limits.watch(runner.server)
    stack.push_async_callback(runner.cleanup)
    host, port = address
    site = web.TCPSite(runner, host, port, ssl_context=tls, backlog=1024)
    try:
        await site.start()
    except OSError as error:
        why = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise UsageError(f"{key}: cannot listen on {host}:{port}: {why}") from error
    return site, f"{'https' if tls else 'http'}://{Address(host, runner.addresses[0][1])}"
