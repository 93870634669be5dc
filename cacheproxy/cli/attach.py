"""`cacheproxy attach`, and the flags that it shares with `clone`."""

from __future__ import annotations

import argparse
from typing import TYPE_CHECKING

from cacheproxy.errors import UsageError

if TYPE_CHECKING:
    from cacheproxy.client.plan import Wishes


def register(commands: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    parser = commands.add_parser(
        "attach",
        help="send a partial clone, or all fetches from a host, through caches",
        description="Make this partial clone ask the caches for missing files, and its origin "
        "last. With --global or --system and a host's URL, do so for every clone and fetch from "
        "that host. Replaces the caches of an earlier attach.",
        allow_abbrev=False,
    )
    add_cache_flags(parser)
    parser.add_argument(
        "--remote", metavar="NAME", help="the origin's name, if it is not the usual one"
    )
    scope = parser.add_mutually_exclusive_group()
    scope.add_argument(
        "--global",
        dest="everywhere",
        metavar="ORIGIN_URL",
        help="for all of your clones, future ones too, of this host, group/ or repository",
    )
    scope.add_argument("--system", metavar="ORIGIN_URL", help="the same for all users")
    parser.set_defaults(run=run)


def add_cache_flags(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--cache", action="append", metavar="URL", help="a cache's base URL; repeat for more"
    )
    parser.add_argument(
        "--nearest", action="store_true", help="use whichever cache is nearest at the time"
    )
    parser.add_argument(
        "--lfs",
        action="store_true",
        help="send Git LFS downloads to the first cache too; git-lfs cannot fall back from it",
    )
    parser.add_argument(
        "--allow-http-credentials",
        action="store_true",
        help="hand the origin's credential even to a plain HTTP cache on another machine",
    )
    parser.add_argument(
        "--http-url",
        metavar="URL",
        help="the repository's URL as the caches know it, if the origin's does not tell",
    )


def wishes(args: argparse.Namespace) -> Wishes:
    from cacheproxy.client.plan import Wishes

    if not args.cache:
        raise UsageError("name at least one cache with --cache URL")
    return Wishes(args.cache, args.nearest, args.allow_http_credentials, args.http_url, args.lfs)


def run(args: argparse.Namespace) -> int:
    from cacheproxy.client import everywhere, local

    if args.system is not None:
        everywhere.attach(args.system, wishes(args), "--system", args.remote)
    elif args.everywhere is not None:
        everywhere.attach(args.everywhere, wishes(args), "--global", args.remote)
    else:
        local.attach(wishes(args), args.remote)
    return 0
