"""`cacheproxy serve`"""

import argparse
import os
import platform
from typing import Any

from cacheproxy import config
from cacheproxy.errors import UsageError


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "serve",
        help="run the cache",
        description="Run the cache. Each flag is also a CACHEPROXY_* variable and a TOML key.",
        allow_abbrev=False,
    )
    config.add_flags(parser)
    parser.set_defaults(run=run)


def need_linux(command: str) -> None:
    if platform.system() != "Linux":
        raise UsageError(
            f"`{command}` runs the cache, which needs Linux; use its Docker image, or WSL. "
            "The other commands work here"
        )


def run(args: argparse.Namespace) -> int:
    need_linux("serve")
    settings = config.load(vars(args), os.environ)
    from cacheproxy.server.run import serve

    serve(settings)
    return 0
