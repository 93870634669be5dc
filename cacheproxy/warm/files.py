"""Which blobs a warm is for, from git commands that read only commits and trees."""

import re
import zlib
from array import array
from collections.abc import Sequence

import numpy as np

from cacheproxy.protocol.ids import IdArray, to_array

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
        self.paths = 0  # that it has been shown
        self._rest, self._oids, self._keys = b"", bytearray(), array("Q")

    def add_tree(self, piece: bytes) -> None:
        """Of a command's output, which may be cut anywhere."""
        self._add(_IN_TREE, piece)

    def add_changes(self, piece: bytes) -> None:
        self._add(_CHANGED, piece)

    def blobs(self) -> IdArray:
        """By folder and path, so that one file's versions share a batch and can come as deltas."""
        oids = to_array(self._oids, len(self._oids) // len(self._keys) if self._keys else 1)
        firsts = np.unique(oids, return_index=True)[1]
        return oids[firsts[np.lexsort((firsts, np.asarray(self._keys)[firsts]))]]

    def _add(self, pattern: re.Pattern[bytes], piece: bytes) -> None:
        text, end = self._rest + piece, 0
        while entry := pattern.search(text, end):
            (mode, oid, path), end = entry.groups(), entry.end()
            self.paths += 1
            # Neither a deletion nor a submodule.
            if mode.startswith((b"10", b"12")) and (not self._cones or self._in_cone(path)):
                folder, _, name = path.rpartition(b"/")
                self._oids += bytes.fromhex(oid.decode())
                self._keys.append(zlib.crc32(folder) << 32 | zlib.crc32(name))
        self._rest = text[end:]

    def _in_cone(self, path: bytes) -> bool:
        if inside := [cone[:-1] for cone in self._cones if path.startswith(cone)]:
            self.unseen.difference_update(inside)
            return True
        parent = path[: path.rfind(b"/") + 1]
        return any(cone.startswith(parent) for cone in self._cones)
