"""The names that the store's parts share."""

from typing import NamedTuple


class Repository(NamedTuple):
    """Objects are never shared between two of these."""

    url: str
    object_format: str

    @property
    def name(self) -> str:
        return f"{self.object_format} {self.url}"

    @classmethod
    def from_name(cls, name: str) -> "Repository":
        object_format, _, url = name.partition(" ")
        return cls(url, object_format)


class Entry(NamedTuple):
    """One stored copy of an object. Entries sort in the order they lie on disk."""

    segment: int
    offset: int
    length: int
    oid: bytes
    type: int  # of the object, also when it is stored as a delta
    size: int  # likewise
    base: bytes | None  # always in the same segment
    distance: int  # back to the base, for an offset delta
    crc: int
