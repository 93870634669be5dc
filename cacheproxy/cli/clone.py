"""`cacheproxy clone`"""

from __future__ import annotations

import argparse

from cacheproxy.cli.attach import add_cache_flags, wishes


def register(commands: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    parser = commands.add_parser(
        "clone",
        help="make a blobless clone whose files come from caches",
        usage="%(prog)s --cache URL [options] [git clone options] ORIGIN_URL [DIR]",
        description="Make a blobless clone. Commits come from the origin, and files from the "
        "caches, starting with the first checkout.",
        allow_abbrev=False,
    )
    add_cache_flags(parser)
    # `main` puts the arguments that are not ours here.
    parser.set_defaults(run=run, words=[])


def run(args: argparse.Namespace) -> int:
    from cacheproxy.client.clone import clone

    return clone(args.words, wishes(args))
