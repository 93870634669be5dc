"""`cacheproxy doctor`"""

from __future__ import annotations

import argparse


def register(commands: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    parser = commands.add_parser(
        "doctor",
        help="check that git really uses its caches",
        description="Print which way this clone's fetches go, the state of each cache, and the "
        "fix for each fault. Outside a clone, check the global and system set-up. Exits with 1 if "
        "there is a fault.",
    )
    parser.add_argument("url", metavar="URL", nargs="?", help="check a new clone of this instead")
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from cacheproxy.client.doctor import examine

    return 0 if examine(args.url) else 1
