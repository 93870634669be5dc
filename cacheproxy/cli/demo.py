"""`cacheproxy demo`: see the cache work with no Git host of your own."""

from __future__ import annotations

import argparse

from cacheproxy.cli.serve import need_linux
from cacheproxy.errors import UsageError

_DEFAULT_PORT = 8080


def register(commands: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    parser = commands.add_parser(
        "demo",
        help="clone a generated repository through the cache, cold and warm",
        description="Start an origin at a simulated distance and a cache in front of it, clone "
        "with real git, print the times and the hit rate, and keep serving.",
    )
    parser.add_argument("--once", action="store_true", help="exit after the clones")
    parser.add_argument(
        "--listen",
        metavar="HOST:PORT",
        help=f"the cache's address (default: 127.0.0.1:{_DEFAULT_PORT}, or a free port if busy)",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    need_linux("demo")
    from cacheproxy.demo import DemoError
    from cacheproxy.demo.processes import interruptible
    from cacheproxy.demo.tour import free_address, run_tour

    try:
        with interruptible():
            run_tour(args.listen or free_address(_DEFAULT_PORT), once=args.once)
    except KeyboardInterrupt:
        # A signal is how a serving demo ends, but it leaves `--once` unfinished.
        return 130 if args.once else 0
    except DemoError as error:
        raise UsageError(str(error)) from None
    return 0
