"""A repository's commits, trees and tags: a bare repository without blobs.

It may have holes, such as the parents of a shallow clone's tip, and keeps no `shallow` file. Git
therefore fails on any walk that would need what is absent, and a walk that succeeds is the one
that the origin would have made. The notes only choose what to tell an upstream; no reply's
history rests on them.
"""

import json
import os
import secrets
from contextlib import suppress
from dataclasses import asdict, dataclass, field
from pathlib import Path

from cacheproxy.errors import Dropped
from cacheproxy.protocol.objects import OID_SIZE
from cacheproxy.store.entry import Repository
from cacheproxy.store.git import init_bare
from cacheproxy.store.items import Item

_NAME, _NOTES = "cacheproxy-repository", "cacheproxy-notes.json"
_MAX_TIPS, _MAX_SHALLOW_TIPS, _MAX_BOUNDARY, _MAX_LARGE = 5000, 16, 5000, 100_000


@dataclass
class Notes:
    """Ids in hex, oldest first."""

    whole: list[str] = field(default_factory=list)  # tips with all their commits and trees
    treeless: list[str] = field(default_factory=list)  # tips with all their commits
    shallow: list[str] = field(default_factory=list)  # tips that are whole down to `boundary`
    boundary: list[str] = field(default_factory=list)
    large: dict[str, int] = field(default_factory=dict)  # blobs known to be at least so large


class History(Item):
    """Its methods touch the disk; those that write are for the store's writer."""

    unindexable = False  # its path index would be too large

    @classmethod
    def create(cls, directory: Path, repository: Repository) -> "History":
        history = cls(repository, directory / f"{secrets.token_hex(8)}.git")
        try:
            init_bare(history.path, repository.object_format)
            (history.path / _NAME).write_text(repository.name + "\n")
        except OSError:
            history.delete()
            raise
        return history

    @classmethod
    def load(cls, path: Path) -> "History | None":
        try:
            name = (path / _NAME).read_text()
            history = cls(Repository.from_name(name.removesuffix("\n")), path)
            history.used = (path / _NAME).stat().st_mtime
            history._clear_after_crash()
            if name.endswith("\n"):
                return history
        except (OSError, ValueError):
            pass
        cls(Repository("", ""), path).delete()
        return None

    @property
    def packs(self) -> Path:
        return self.path / "objects" / "pack"

    def _clear_after_crash(self) -> None:
        (self.path / "new").unlink(missing_ok=True)
        names = set(os.listdir(self.packs))
        for name in names:
            stem = name.partition(".")[0]
            if not {f"{stem}.pack", f"{stem}.idx"} <= names:
                (self.packs / name).unlink()

    def clear_after_repack(self) -> None:
        """Git leaves its temporary files when it fails."""
        for pattern in ("tmp_pack_*", "tmp_idx_*", ".tmp-*"):
            for file in self.packs.glob(pattern):
                file.unlink(missing_ok=True)

    def adopt(self, pack: Path) -> None:
        """Moves in a verified pack and the index beside it."""
        target = self.packs / f"pack-{secrets.token_hex(20)}"
        if self.gone or not self.packs.is_dir():
            raise Dropped
        for suffix in (".pack", ".idx"):  # git sees a pack once its index is there
            os.replace(pack.with_suffix(suffix), target.with_suffix(suffix))

    def pack_sizes(self) -> list[int]:
        return _sizes(self.packs, ".pack")

    def disk_usage(self) -> int:
        return sum(size + 4096 for size in _sizes(self.packs) + _sizes(self.path)) + 2 * 4096

    def record_use(self) -> None:
        with suppress(OSError):
            os.utime(self.path / _NAME, (self.used, self.used))

    def notes(self) -> Notes:
        try:
            notes = Notes(**json.loads((self.path / _NOTES).read_bytes()))
            # Earlier releases wrote some of these with further digits at their end.
            digits = 2 * OID_SIZE[self.repository.object_format]
            notes.boundary = [oid[:digits] for oid in notes.boundary]
            bytes.fromhex("".join([*notes.whole, *notes.treeless, *notes.shallow, *notes.boundary]))
            return notes
        except (OSError, ValueError, TypeError):
            return Notes()

    def add_notes(self, new: Notes, unshallowed: set[str]) -> None:
        if self.gone:
            raise Dropped
        old = self.notes()
        boundary = [oid for oid in old.boundary if oid not in unshallowed]
        notes = Notes(
            _joined(old.whole, new.whole, _MAX_TIPS),
            _joined(old.treeless, new.treeless, _MAX_TIPS),
            _last(old.shallow + new.shallow, _MAX_SHALLOW_TIPS),
            _joined(boundary, new.boundary, _MAX_BOUNDARY),
            dict(list((old.large | new.large).items())[-_MAX_LARGE:]),
        )
        self._replace(_NOTES, json.dumps(asdict(notes)))

    def _replace(self, name: str, text: str) -> None:
        new = self.path / "new"
        try:
            new.write_text(text)
            os.replace(new, self.path / name)
        finally:
            new.unlink(missing_ok=True)


def _joined(old: list[str], new: list[str], limit: int) -> list[str]:
    """The limit rises so that all that one request brought fits, and it never falls again."""
    return _last(old + new, max(len(old), len(new) + limit))


def _last(oids: list[str], limit: int) -> list[str]:
    return list(dict.fromkeys(reversed(oids)))[:limit][::-1]


def _sizes(directory: Path, suffix: str = "") -> list[int]:
    sizes = []
    with suppress(OSError), os.scandir(directory) as files:
        for file in files:
            with suppress(OSError):  # repacked away meanwhile
                if file.name.endswith(suffix) and file.is_file():
                    sizes.append(file.stat().st_size)
    return sizes
