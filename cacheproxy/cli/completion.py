"""`cacheproxy completion`"""

from __future__ import annotations

import argparse


def register(commands: argparse._SubParsersAction[argparse.ArgumentParser]) -> None:
    parser = commands.add_parser(
        "completion",
        help="print a shell's completion script",
        description="Print the script that completes cacheproxy's commands and flags in a shell.",
    )
    parser.add_argument("shell", choices=("bash", "zsh", "fish", "powershell"))
    parser.set_defaults(run=run)


def run(args: argparse.Namespace) -> int:
    import shtab

    print(shtab.complete(args.parser, args.shell))
    return 0
