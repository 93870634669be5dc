"""A base: stored packs that hold exactly what one commit reaches, for a clone to copy whole."""

import json
from pathlib import Path
from typing import NamedTuple

from isal import isal_zlib

from cacheproxy.protocol import pack
from cacheproxy.store.files import read_range


class BasePack(NamedTuple):
    name: str  # of a pack in the history, or a segment's number
    objects: int
    end: int  # of its entries, where the trailer begins
    crc: int  # of its entries

    @classmethod
    def measure(cls, name: str, file: Path, oid_size: int) -> "BasePack":
        """Reads the whole file."""
        with open(file, "rb", buffering=0) as stream:
            count, crc = pack.parse_header(stream.read(pack.HEADER_SIZE)), 0
            end = file.stat().st_size - oid_size
            for piece in read_range(stream.fileno(), pack.HEADER_SIZE, end):
                crc = isal_zlib.crc32(piece, crc)
        return cls(name, count, end, crc)


class Base(NamedTuple):
    commit: bytes
    commits: BasePack
    trees: BasePack
    blobs: BasePack | None  # if every one is stored

    def encode(self) -> str:
        return json.dumps([self.commit.hex(), *self[1:]])

    @classmethod
    def decode(cls, text: bytes) -> "Base | None":
        """None if the text is damaged."""

        def part(name: str, *numbers: int) -> BasePack:
            return BasePack(Path(name).name, *map(int, numbers))

        try:
            commit, commits, trees, blobs = json.loads(text)
            blobs = blobs and part(str(int(blobs[0])), *blobs[1:])
            return cls(bytes.fromhex(commit), part(*commits), part(*trees), blobs or None)
        except (ValueError, TypeError, LookupError):
            return None
