"""The files that the walks go through."""

from tests.support.repos import noise

COMMITS = 60


def text(name, version):
    lines = [f"{name} line {n} {noise(12, (name, n)).hex()}\n" for n in range(COMMITS + 40)]
    return "".join(f"new {line}" if n < version else line for n, line in enumerate(lines)).encode()
