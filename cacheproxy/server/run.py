"""The server process: listening, signals and draining."""

import asyncio
import gc
import os
import signal
import ssl
import sys
import time

import uvloop
from aiohttp import web

from cacheproxy import __version__, log
from cacheproxy.config import Settings
from cacheproxy.errors import UsageError
from cacheproxy.server.app import make_app
from cacheproxy.server.cache import open_cache


def serve(settings: Settings) -> None:
    # A small hit should not wait 5 ms at a time behind a thread that builds a large one.
    sys.setswitchinterval(0.0005)
    # A reply makes tuples by the thousand, and none is part of a cycle.
    gc.freeze()
    gc.set_threshold(50_000, 10, 10)
    os.umask(0o077)
    with log.writing():
        uvloop.run(_serve(settings))


async def _serve(settings: Settings) -> None:
    tls = _tls(settings)
    stop = asyncio.Event()
    for number in (signal.SIGTERM, signal.SIGINT):
        asyncio.get_running_loop().add_signal_handler(number, stop.set)
    async with open_cache(settings) as cache:
        runner = web.AppRunner(
            make_app(cache),
            access_log=None,
            handler_cancellation=True,
            auto_decompress=False,
            keepalive_timeout=settings.client_timeout,
            # aiohttp waits this long twice; by then the wait below has had its turn.
            shutdown_timeout=0.5,
        )
        await runner.setup()
        try:
            site = await _listen(runner, settings, tls)
            await stop.wait()
            cache.draining = True
            log.event("draining", requests=cache.requests)
            await site.stop()
            stop.clear()  # a second signal ends the wait
            deadline = time.monotonic() + settings.drain_timeout
            while (cache.requests or cache.tasks) and time.monotonic() < deadline:
                if stop.is_set():
                    break
                await asyncio.sleep(0.02)
        finally:
            await runner.cleanup()
    log.event("stopped")


async def _listen(
    runner: web.AppRunner, settings: Settings, tls: ssl.SSLContext | None
) -> web.TCPSite:
    host, port = settings.listen
    site = web.TCPSite(runner, host, port, ssl_context=tls, backlog=1024)
    try:
        await site.start()
    except OSError as error:
        why = os.strerror(error.errno) if error.errno and error.errno > 0 else error.strerror
        raise UsageError(f"listen: cannot listen on {host}:{port}: {why}") from error
    shown = f"[{host}]" if ":" in host else host
    url = f"{'https' if tls else 'http'}://{shown}:{runner.addresses[0][1]}"
    log.event(
        "listening",
        url=url,
        origins=[each.origin for each in settings.all_origins],
        version=__version__,
    )
    return site


def _tls(settings: Settings) -> ssl.SSLContext | None:
    if not settings.tls_cert:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except OSError as error:
        raise UsageError(
            "tls_cert, tls_key: not a readable PEM certificate with its unencrypted key"
        ) from error
    return context
