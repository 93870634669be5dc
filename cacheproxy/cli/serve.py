"""`cacheproxy serve`"""

import argparse
import os
import platform
import signal
from typing import Any

from cacheproxy import config
from cacheproxy.config.sources import read
from cacheproxy.errors import UsageError


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "serve",
        help="run the cache",
        usage="%(prog)s (--origin URL | --config FILE) [FLAG ...]",
        description="Run the cache. Each flag is also a CACHEPROXY_* variable and a TOML key. "
        "SIGHUP reloads the config file, but for the settings marked [restart], and also the "
        "certificates and secret files.",
        epilog="A TIME is like 90s, 5m or 1h30m, and a SIZE like 500MB or 50GiB.",
        allow_abbrev=False,
    )
    config.add_flags(parser)
    parser.set_defaults(run=run)


def need_linux(command: str) -> None:
    if platform.system() != "Linux":
        raise UsageError(
            f"`{command}` is for the server, which needs Linux; use its Docker image, or WSL. "
            "The other commands work here"
        )


def run(args: argparse.Namespace) -> int:
    need_linux("serve")
    # Held until the server can act on it, or a reload that comes during start-up would kill it.
    signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGHUP])
    try:
        from cacheproxy.server.run import serve

        serve(lambda: read(vars(args), os.environ))
    finally:
        signal.pthread_sigmask(signal.SIG_UNBLOCK, [signal.SIGHUP])
    return 0
