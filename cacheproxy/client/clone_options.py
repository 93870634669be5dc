"""Tells `git clone`'s options from its other arguments."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

from cacheproxy.client.git import Git
from cacheproxy.errors import UsageError

_SHORT = {"q": "quiet", "n": "no-checkout"}
_SHORT_WITH_VALUE = {"o": "origin", "b": "branch", "u": "upload-pack", "c": "config", "j": "jobs"}


class Option(NamedTuple):
    name: str  # the long one, where it matters to us
    value: str | None = None

    def __str__(self) -> str:
        dashes = "-" if len(self.name) == 1 else "--"
        return f"{dashes}{self.name}" + ("" if self.value is None else f"={self.value}")


def split(git: Git, words: Sequence[str]) -> tuple[list[Option], list[str]]:
    # Git lists its options, with = after those that need a value.
    known = git.run("clone", "--git-completion-helper").stdout.replace(" --", " ")[2:].split()
    options, others, rest = [], [], iter(words)
    for word in rest:
        if word == "--":
            continue
        if word.startswith("--"):
            options.append(_long(word[2:], known, rest))
        elif word.startswith("-"):
            options += _short(word[1:], rest)
        else:
            others.append(word)
    return options, others


def _long(word: str, known: list[str], rest: Iterator[str]) -> Option:
    name, has_value, value = word.partition("=")
    exact = [each for each in known if each.rstrip("=") == name]
    found = exact or [each for each in known if each.startswith(name)]
    full = found[0] if len(found) == 1 else name  # git will say what is wrong with any other
    name = "recurse-submodules" if full == "recursive" else full.rstrip("=")
    if has_value:
        return Option(name, value)
    return Option(name, _value(f"--{name}", rest) if full.endswith("=") else None)


def _short(letters: str, rest: Iterator[str]) -> Iterator[Option]:
    for end, letter in enumerate(letters, 1):
        if letter in _SHORT_WITH_VALUE:
            yield Option(_SHORT_WITH_VALUE[letter], letters[end:] or _value(f"-{letter}", rest))
            return
        yield Option(_SHORT.get(letter, letter))


def _value(option: str, rest: Iterator[str]) -> str:
    if (value := next(rest, None)) is None:
        raise UsageError(f"{option} needs a value")
    return value
