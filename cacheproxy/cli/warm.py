"""`cacheproxy warm`"""

from __future__ import annotations

import argparse
import signal
import sys


def register(commands: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    parser = commands.add_parser(
        "warm",
        help="fill a cache with a repository before anyone needs it",
        description="Fetch a repository's commits and trees, and the files of some refs, through "
        "a cache with your own credentials. Nothing is kept on this machine.",
        allow_abbrev=False,
    )
    add = parser.add_argument
    add("repository", metavar="REPO_URL", help="the repository, at its origin")
    add("--cache", metavar="URL", action="append", required=True, help="a cache; repeatable")
    add("--ref", action="append", default=[], help="whose files (default: HEAD); repeatable")
    add(
        "--path",
        metavar="DIR",
        action="append",
        default=[],
        help="only what a sparse checkout of this directory needs; repeatable",
    )
    add("--history", action="store_true", help="every earlier version of those files too")
    add("--lfs", action="store_true", help="the LFS objects of those files too; needs git-lfs")
    add("--http-url", metavar="URL", help="the repository's HTTP(S) URL, if it cannot be derived")
    add(
        "--allow-http-credentials",
        action="store_true",
        help="send your login to a cache over plain HTTP",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from cacheproxy.client.plan import Wishes
    from cacheproxy.client.warm import Scope, warm

    # As an exception, so that git is stopped and the temporary clone removed.
    signal.signal(signal.SIGTERM, lambda number, _: sys.exit(128 + number))
    wishes = Wishes(args.cache, allow_http=args.allow_http_credentials, http_url=args.http_url)
    warm(args.repository, Scope(args.ref, args.path, args.history, args.lfs), wishes)
    return 0
