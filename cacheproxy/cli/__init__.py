"""The `cacheproxy` command. Each module here is one subcommand."""

import argparse
import os
import sys
from collections.abc import Sequence
from typing import NoReturn

from cacheproxy import __version__
from cacheproxy.cli import (
    admin,
    attach,
    check,
    clone,
    completion,
    demo,
    detach,
    doctor,
    serve,
    stats,
    warm,
)
from cacheproxy.errors import CacheproxyError, UsageError

_COMMANDS = (serve, check, clone, attach, detach, doctor, warm, stats, admin, demo, completion)


class _Parser(argparse.ArgumentParser):
    def error(self, message: str) -> NoReturn:
        raise UsageError(f"{message} (see {self.prog} --help)")


def main(argv: Sequence[str] | None = None) -> int:
    parser = _Parser(prog="cacheproxy", description="A regional cache for Git partial clones.")
    parser.add_argument("--version", action="version", version=f"cacheproxy {__version__}")
    commands = parser.add_subparsers(title="commands", metavar="COMMAND", required=True)
    for command in _COMMANDS:
        command.register(commands)
    try:
        args, others = parser.parse_known_args(argv)
        if hasattr(args, "words"):
            args.words = others
        elif others:
            parser.error(f"unrecognized arguments: {' '.join(others)}")
        args.parser = parser
        status = int(args.run(args))
        print(end="", flush=True)  # here, where a closed pipe is caught
        return status
    except BrokenPipeError:
        # As after `| head`. Python flushes once more at exit, and would complain.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return int(getattr(args, "status_if_cut_off", 141))  # a shell's status for SIGPIPE
    except CacheproxyError as error:
        print(f"cacheproxy: {error}", file=sys.stderr)
        return 2 if isinstance(error, UsageError) else 1
    except KeyboardInterrupt:
        return 130
