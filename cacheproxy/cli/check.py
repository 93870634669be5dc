"""`cacheproxy check`"""

import argparse
import os
import sys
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
        help="say how this can be cached: its path on the cache, or its URL on the origin",
    )
    parser.add_argument("--offline", action="store_true", help="ask no upstream")
    parser.add_argument(
        "--files-only", action="store_true", help="only read the files that a reload would"
    )
    config.add_flags(parser)
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    need_linux("check")
    if args.repository and (args.offline or args.files_only):
        raise UsageError("a repository cannot be checked without asking its origin")
    sources = read(vars(args), os.environ)
    from cacheproxy.check import check
    from cacheproxy.server.reload import load_files
    from cacheproxy.server.tls import out_of_date

    if args.files_only:
        # No fault: only the server knows whether it has a better one, and systemd would not ask it.
        if why := out_of_date(load_files(sources.settings())[0]):
            print(f"cacheproxy: {why}", file=sys.stderr)
        return 0
    return 0 if check(sources, args.repository, offline=args.offline) else 1
