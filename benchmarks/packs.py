"""Check that a reply holds a whole, self-contained pack with the wanted objects."""

import hashlib
import io
import zlib
from collections.abc import Collection, Iterator
from pathlib import Path

from cacheproxy.demo import DemoError
from cacheproxy.demo.git import git

_ONE_OBJECT = b"PACK\0\0\0\2\0\0\0\1"
_BLOB = 3


def pack_chunks(reply: io.BufferedIOBase) -> Iterator[bytes]:
    """The pack inside a protocol v2 fetch reply. Shares no code with the cache that it checks."""
    in_pack = False
    while len(head := reply.read(4)) == 4:
        try:
            size = int(head, 16)
        except ValueError:
            raise DemoError(f"the reply is not in pkt-lines: {head!r}") from None
        if size == 0 and in_pack:
            return
        line = reply.read(size - 4) if size > 4 else b""
        if line.startswith((b"ERR ", b"\3")):
            raise DemoError(f"the fetch was refused: {line[:200]!r}")
        if in_pack and line.startswith(b"\1"):
            yield line[1:]
        in_pack = in_pack or line.rstrip(b"\n") == b"packfile"
    raise DemoError("the reply ended before its pack did")


class PackChecker:
    def __init__(self, path: Path, object_format: str):
        # The repository stays empty, so a delta without its base cannot be resolved.
        git("init", "--quiet", "--bare", f"--object-format={object_format}", path)
        self._path = path
        self._format = object_format
        self._known: dict[bytes, set[str]] = {}

    def check(self, reply: bytes, wants: Collection[str], *, partial: bool = False) -> None:
        """A `partial` pack's objects may name others that it lacks, as a shallow clone's do."""
        self.check_pack(b"".join(pack_chunks(io.BytesIO(reply))), wants, partial=partial)

    def check_pack(self, pack: bytes, wants: Collection[str], *, partial: bool = False) -> None:
        key = hashlib.sha256(pack).digest()
        if key not in self._known:
            self._known[key] = self._lone_blob(pack) or self._index_bytes(pack, partial)
        _require(wants, self._known[key])

    def check_file(self, pack: Path, wants: Collection[str]) -> None:
        _require(wants, self._index(pack))

    def _index_bytes(self, pack: bytes, partial: bool) -> set[str]:
        path = self._path / "reply.pack"
        path.write_bytes(pack)
        return self._index(path, partial)

    def _index(self, pack: Path, partial: bool = False) -> set[str]:
        index = pack.with_suffix(".idx")
        git("-C", self._path, "index-pack", *([] if partial else ["--strict"]), pack)
        listing = git(
            "-C", self._path, "show-index", f"--object-format={self._format}",
            stdin=index.read_bytes(),
        )  # fmt: skip
        index.unlink()
        pack.with_suffix(".rev").unlink(missing_ok=True)
        return {line.split()[1] for line in listing.decode().splitlines()}

    def _lone_blob(self, pack: bytes) -> set[str] | None:
        """The id in a sound pack of one whole blob: thousands of these are too many for git."""
        end = len(pack) - hashlib.new(self._format).digest_size
        if not pack.startswith(_ONE_OBJECT) or end <= 12 or pack[12] >> 4 & 7 != _BLOB:
            return None
        if hashlib.new(self._format, pack[:end]).digest() != pack[end:]:
            return None
        size, shift, at = pack[12] & 15, 4, 13
        while pack[at - 1] & 128 and at < end:
            size, shift, at = size | (pack[at] & 127) << shift, shift + 7, at + 1
        inflater = zlib.decompressobj()
        try:
            content = inflater.decompress(pack[at:end])
        except zlib.error:
            return None
        if not inflater.eof or inflater.unused_data or len(content) != size:
            return None
        return {hashlib.new(self._format, b"blob %d\0" % size + content).hexdigest()}


def _require(wants: Collection[str], present: set[str]) -> None:
    if missing := set(wants) - present:
        raise DemoError(f"the pack lacks {len(missing)} wanted objects, such as {min(missing)}")
