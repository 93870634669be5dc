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
    scope = parser.add_mutually_exclusive_group()
    for flag, name in (("--global", "everywhere"), ("--system", "system")):
        scope.add_argument(
            flag,
            dest=name,
            nargs="?",
            default=False,
            metavar="ORIGIN_URL",
            help=f"undo `attach {flag}`, for this URL or else for all",
        )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from cacheproxy.client import everywhere, local

    if args.system is not False:
        everywhere.detach(args.system, "--system")
    elif args.everywhere is not False:
        everywhere.detach(args.everywhere, "--global")
    else:
        local.detach()
    return 0
