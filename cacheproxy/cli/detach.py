"""`cacheproxy detach`"""

from __future__ import annotations

import argparse


def register(commands: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    parser = commands.add_parser(
        "detach",
        help="undo attach",
        description="Take out of this clone's config what `attach` or `clone` put there.",
        allow_abbrev=False,
    )
    parser.add_argument(
        "--global",
        dest="everywhere",
        nargs="?",
        default=False,
        metavar="ORIGIN_URL",
        help="undo `attach --global`, for this repository or else for all",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from cacheproxy.client import everywhere, local

    if args.everywhere is False:
        local.detach()
    else:
        everywhere.detach(args.everywhere)
    return 0
