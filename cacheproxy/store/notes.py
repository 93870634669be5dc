"""What a history is believed to hold. Notes mostly choose what to tell an upstream.

Git walks the history for each reply, and blobs are looked up in the index. Only `large`, and the
whole tips for an --unshallow that needs no objects, are taken on trust.
"""

import json
from collections.abc import Container, Iterable
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, TypeVar

T = TypeVar("T")
MAX_LARGE = 100_000
_MAX_TIPS, _MAX_SHALLOW_TIPS, _MAX_BOUNDARY = 5000, 16, 5000
_MANY_TIPS = 64
_ID_LISTS = ("whole", "treeless", "shallow", "boundary", "with_files")


class ShallowFiles(NamedTuple):
    """A tip whose files are stored as a shallow clone has them."""

    tip: bytes
    depth: int
    boundary: tuple[bytes, ...]


@dataclass(frozen=True)
class Notes:
    """Each list has its newest entry last."""

    whole: list[bytes] = field(default_factory=list)  # tips with all their commits and trees
    treeless: list[bytes] = field(default_factory=list)  # tips with all their commits
    shallow: list[bytes] = field(default_factory=list)  # tips that are whole down to `boundary`
    boundary: list[bytes] = field(default_factory=list)
    with_files: list[bytes] = field(default_factory=list)  # whole tips, with every blob stored
    shallow_files: list[ShallowFiles] = field(default_factory=list)
    large: dict[bytes, int] = field(default_factory=dict)  # blobs known to be at least this large

    def tips(self, *, trees: bool) -> list[bytes]:
        """Those with all their commits, and with all their trees if `trees`."""
        return self.whole if trees else self.whole + self.treeless

    def plus(self, new: "Notes", unshallowed: Container[bytes] = ()) -> "Notes":
        boundary = [oid for oid in self.boundary if oid not in unshallowed]
        with_files = _joined(self.with_files, new.with_files, _MAX_TIPS)
        covered = set(with_files)
        cut = [each for each in self.shallow_files + new.shallow_files if each.tip not in covered]
        older_large = [each for each in self.large.items() if each[0] not in new.large]
        return Notes(
            _joined(self.whole, new.whole, _MAX_TIPS),
            _joined(self.treeless, new.treeless, _MAX_TIPS),
            _last(self.shallow + new.shallow, _MAX_SHALLOW_TIPS),
            _joined(boundary, new.boundary, _MAX_BOUNDARY),
            with_files,
            _last(cut, _MAX_SHALLOW_TIPS),
            dict([*older_large, *new.large.items()][-MAX_LARGE:]),
        )

    def without_files(self) -> "Notes":
        return replace(self, with_files=[], shallow_files=[])

    def encode(self) -> str:
        fields: dict[str, object] = {name: _texts(getattr(self, name)) for name in _ID_LISTS}
        fields["shallow_files"] = [[t.hex(), d, _texts(b)] for t, d, b in self.shallow_files]
        fields["large"] = {oid.hex(): size for oid, size in self.large.items()}
        return json.dumps(fields)

    @classmethod
    def decode(cls, text: bytes, oid_size: int) -> "Notes":
        """Empty if the text is damaged."""

        def ids(texts: Iterable[str]) -> list[bytes]:
            # The first release wrote some of the boundary with further digits at their end.
            return [bytes.fromhex(each[: 2 * oid_size]) for each in texts]

        try:
            fields: dict[str, Any] = json.loads(text)
            # It did not note files either. To assume them costs one small pull if they are absent.
            fields.setdefault("with_files", fields["whole"])
            cut = [[tip, 1, fields["boundary"]] for tip in fields["shallow"]]
            return cls(
                **{name: ids(fields[name]) for name in _ID_LISTS},
                shallow_files=[
                    ShallowFiles(ids([tip])[0], int(depth), tuple(ids(boundary)))
                    for tip, depth, boundary in fields.get("shallow_files", cut)
                ],
                large={bytes.fromhex(oid): int(size) for oid, size in fields["large"].items()},
            )
        except (ValueError, TypeError, LookupError, AttributeError):
            return cls()


def _texts(oids: Iterable[bytes]) -> list[str]:
    return [oid.hex() for oid in oids]


def _joined(old: list[T], new: list[T], limit: int) -> list[T]:
    """A tip keeps its place, so the last are those that came last.

    The limit rises so that all that one request brought fits, and it never falls again.
    """
    joined = list(dict.fromkeys(old + new))
    # Haves are chosen among the last. A clone's many tags must not bury its HEAD.
    if len(new) > _MANY_TIPS and new[-1] not in joined[-_MANY_TIPS:]:
        joined.remove(new[-1])
        joined.append(new[-1])
    return joined[-max(len(old), len(new) + limit) :]


def _last(items: list[T], limit: int) -> list[T]:
    return list(dict.fromkeys(reversed(items)))[:limit][::-1]
