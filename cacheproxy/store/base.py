"""A base: stored packs that hold exactly what one commit reaches, for a clone to copy whole."""

import json
from pathlib import Path
from typing import Any, NamedTuple

from cacheproxy.protocol import pack
from cacheproxy.store.files import crc_of


class BasePack(NamedTuple):
    name: str  # of a pack in the history, or a segment's number
    objects: int
    end: int  # of its entries, where the trailer begins
    crc: int  # of its entries

    @classmethod
    def decode(cls, fields: list[Any]) -> "BasePack":
        name, *numbers = fields
        return cls(Path(name).name, *map(int, numbers))

    @classmethod
    def decode_segment(cls, fields: list[Any] | None) -> "BasePack | None":
        return cls.decode([str(int(fields[0])), *fields[1:]]) if fields else None

    @classmethod
    def measure(cls, name: str, file: Path, oid_size: int) -> "BasePack":
        """Reads the whole file."""
        with open(file, "rb", buffering=0) as stream:
            count = pack.parse_header(stream.read(pack.HEADER_SIZE))
            end = file.stat().st_size - oid_size
            return cls(name, count, end, crc_of(stream.fileno(), pack.HEADER_SIZE, end))


class Base(NamedTuple):
    commit: bytes
    commits: BasePack
    trees: BasePack | None  # if every one is stored
    blobs: BasePack | None  # likewise

    @property
    def in_history(self) -> list[BasePack]:
        return [self.commits, self.trees] if self.trees else [self.commits]

    def encode(self) -> str:
        return json.dumps([self.commit.hex(), *self[1:]])

    @classmethod
    def decode(cls, text: bytes) -> "Base | None":
        """None if the text is damaged."""
        try:
            commit, commits, trees, blobs = json.loads(text)
            packs = BasePack.decode(commits), BasePack.decode(trees) if trees else None
            return cls(bytes.fromhex(commit), *packs, BasePack.decode_segment(blobs))
        except (ValueError, TypeError, LookupError):
            return None
