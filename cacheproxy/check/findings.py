"""One result of a check, and how it is printed."""

from collections.abc import Iterable
from typing import NamedTuple

from cacheproxy.client.git import printable


class Finding(NamedTuple):
    level: str
    what: str
    fix: str = ""


def ok(what: str) -> Finding:
    return Finding("ok", what)


def warning(what: str, fix: str) -> Finding:
    """The server runs, but less well than it could. It does not change the exit code."""
    return Finding("warning", what, fix)


def fault(what: str, fix: str) -> Finding:
    return Finding("fault", what, fix)


def show(heading: str, findings: Iterable[Finding]) -> list[Finding]:
    print(printable(heading))
    for level, what, fix in (found := list(findings)):
        print(f"  {level:<8} {printable(what)}", flush=True)
        if fix:
            print(f"  {'':<8} fix: {printable(fix)}", flush=True)
    print()
    return found
