"""Which blobs a warm is for, from git commands that read only commits and trees."""

import re
from collections.abc import Iterator, Sequence

TREE = ("ls-tree", "-r", "-z", "--full-tree")
# Takes commits on its input. A merge adds only the files that differ from every parent's.
CHANGES = ("diff-tree", "--stdin", "-r", "-c", "--root", "--raw", "-z", "--no-commit-id")

_IN_TREE = re.compile(rb"(\d{6}) \w+ (\w+)\t([^\0]*)\0")
_CHANGED = re.compile(rb":+(?:\d{6} )+(\d{6}) (?:\w{40,64} )+(\w{40,64}) [A-Z]+\0([^\0]*)\0")


class Files:
    """`directories` narrow it as they would a sparse checkout in cone mode."""

    def __init__(self, directories: Sequence[bytes] = ()) -> None:
        self.unseen = set(directories)
        self._cones = [each + b"/" for each in directories]
        self._paths: dict[bytes, bytes] = {}

    def add_tree(self, output: bytes) -> None:
        self._add(_IN_TREE.finditer(output))

    def add_changes(self, output: bytes) -> None:
        self._add(_CHANGED.finditer(output))

    def blobs(self) -> list[bytes]:
        """By path, so that one file's versions share a batch and can come as deltas."""
        return sorted(self._paths, key=self._paths.__getitem__)

    def _add(self, entries: Iterator[re.Match[bytes]]) -> None:
        for entry in entries:
            mode, oid, path = entry.groups()
            # Neither a deletion nor a submodule.
            if mode.startswith((b"10", b"12")) and (not self._cones or self._in_cone(path)):
                self._paths.setdefault(bytes.fromhex(oid.decode()), path)

    def _in_cone(self, path: bytes) -> bool:
        if inside := [cone[:-1] for cone in self._cones if path.startswith(cone)]:
            self.unseen.difference_update(inside)
            return True
        parent = path[: path.rfind(b"/") + 1]
        return any(cone.startswith(parent) for cone in self._cones)
