"""Pushes whose commits came without their files.

A checkout then asks for the changed files by id, and an origin sends those whole. Asked for the new
commit, with the old one as a have, it sends them as deltas.
"""

import re
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from typing import NamedTuple

from cachetools import TTLCache

from cacheproxy.errors import GitFailed, TooManyObjects
from cacheproxy.git.runner import Git
from cacheproxy.protocol.request import Request
from cacheproxy.store.entry import Entry, Repository

MAX_CHANGES = 2000
_MAX_REPOSITORIES, _KEPT_FOR = 256, 3600.0
_MAX_WANTS, _MAX_HAVES, _MAX_PUSHES = 2, 2, 8
# The commit and its trees come a second time, which smaller files do not make up for.
_WORTHWHILE = 4096
_CHANGE = re.compile(rb":(\d{6}) (\d{6}) (\w+) (\w+) \w+\0[^\0]*\0")


class Change(NamedTuple):
    old: bytes | None
    new: bytes


@dataclass
class Push:
    tip: bytes
    old: bytes
    changes: list[Change] | None = None  # until they are needed; empty if they are too many

    async def load(self, git: Git) -> list[Change]:
        if self.changes is None:
            diff = b""
            with suppress(GitFailed, TooManyObjects):  # it is only a short cut
                diff = await git.run("diff-tree", "-r", "-z", self.old.hex(), self.tip.hex())
            self.changes = parse_changes(diff) if diff.count(b"\0") <= 2 * MAX_CHANGES else []
        return self.changes


class Pushes:
    def __init__(self) -> None:
        self._recent: TTLCache[Repository, list[Push]] = TTLCache(_MAX_REPOSITORIES, _KEPT_FOR)

    def note(self, repository: Repository, fetch: Request) -> None:
        wants, haves = fetch.wants[:_MAX_WANTS], fetch.haves[:_MAX_HAVES]
        if new := [Push(tip, old) for tip in wants for old in haves if tip != old]:
            self._recent[repository] = [*new, *self.recent(repository)][:_MAX_PUSHES]

    def recent(self, repository: Repository) -> list[Push]:
        """The newest first."""
        return self._recent.get(repository, [])


def parse_changes(diff: bytes) -> list[Change]:
    """From `diff-tree -r -z`. Deletions and submodules are left out."""

    def blob(mode: bytes, oid: bytes) -> bytes | None:
        return bytes.fromhex(oid.decode()) if mode.startswith((b"10", b"12")) else None

    pairs = ((blob(m[1], m[3]), blob(m[2], m[4])) for m in _CHANGE.finditer(diff))
    return [Change(old, new) for old, new in pairs if new and new != old]


def is_worth_pulling(
    changes: list[Change], missing: set[bytes], stored: Mapping[bytes, Entry]
) -> bool:
    """It brings all of `missing` and nothing unknown, and each delta's base is `stored`."""
    if not missing <= {new for _, new in changes}:
        return False
    if any(
        (old and old not in stored) or not (new in missing or new in stored) for old, new in changes
    ):
        return False
    saved = sum(stored[old].size for old, new in changes if old and new in missing)
    again = sum(stored[new].size for _, new in changes if new not in missing)
    return saved >= _WORTHWHILE + again
