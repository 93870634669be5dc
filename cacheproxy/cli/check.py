"""`cacheproxy check`"""

import argparse
import os
from typing import Any

from cacheproxy import config
from cacheproxy.cli.serve import need_linux
from cacheproxy.config.sources import read
from cacheproxy.errors import UsageError


def register(commands: Any) -> None:
    parser = commands.add_parser(
        "check",
        help="try serve's settings, and name the fix for each fault",
        usage="%(prog)s [REPOSITORY] (--origin URL | --config FILE) [FLAG ...]",
        description="Print the settings that serve would use, and try the directory, the ports, "
        "the certificates and each upstream. It changes nothing, and can run beside a server. "
        "Exits with 1 for a fault, and with 2 for an invalid setting.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "repository",
        metavar="REPOSITORY",
        nargs="?",
        help="say whether and how this can be cached: its path on the cache, or its URL",
    )
    parser.add_argument("--offline", action="store_true", help="ask no upstream")
    parser.add_argument("--quiet", action="store_true", help="leave the list of settings out")
    config.add_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    need_linux("check")
    if args.offline and args.repository:
        raise UsageError("--offline cannot check a repository")
    sources = read(vars(args), os.environ)
    from cacheproxy.check import check

    return 0 if check(sources, args.repository, offline=args.offline, quiet=args.quiet) else 1
