"""`cacheproxy serve`"""

import argparse
import os
from typing import Any

from cacheproxy import config


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "serve",
        help="run the cache",
        description="Run the cache. Each flag is also a CACHEPROXY_* variable and a TOML key.",
        allow_abbrev=False,
    )
    config.add_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    settings = config.load(vars(args), os.environ)
    from cacheproxy.server.run import serve

    serve(settings)
    return 0
