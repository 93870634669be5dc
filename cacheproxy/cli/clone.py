"""`cacheproxy clone`"""

from __future__ import annotations

import argparse
from functools import partial

from cacheproxy.cli.attach import add_cache_flags, wishes


def register(commands: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    parser = commands.add_parser(
        "clone",
        help="make a blobless clone whose files come from caches",
        usage="%(prog)s --cache URL [options] ORIGIN_URL [DIR] [-- git clone options]",
        description="Make a blobless clone. Commits come from the origin, and files from the "
        "caches, starting with the first checkout.",
        allow_abbrev=False,
    )
    add_cache_flags(parser)
    # Argparse drops the `--` from any other kind of argument, and DIR would take git's options.
    parser.add_argument("words", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    parser.set_defaults(run=partial(run, parser))


def run(parser: argparse.ArgumentParser, args: argparse.Namespace) -> int:
    from cacheproxy.client.clone import clone

    words = args.words
    end = words.index("--") if "--" in words else len(words)
    own = type(parser)(parser.prog, parser.usage, parser.description, allow_abbrev=False)
    add_cache_flags(own)
    own.add_argument("origin", metavar="ORIGIN_URL")
    own.add_argument("directory", metavar="DIR", nargs="?")
    own.parse_intermixed_args(words[:end], args)
    clone(args.origin, args.directory, words[end + 1 :], wishes(args))
