"""`cacheproxy doctor`"""

from __future__ import annotations

import argparse


def register(commands: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    parser = commands.add_parser(
        "doctor",
        help="check that this clone really uses its caches",
        description="Print the order in which git asks this clone's promisors, the state of "
        "each, and the fix for each fault. Exits with 1 if there is a fault.",
    )
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    from cacheproxy.client.doctor import examine

    return 0 if examine() else 1
