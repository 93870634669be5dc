"""Object ids as git's commands read and print them. No I/O happens here."""

import re
from collections.abc import Collection, Container, Iterable, Iterator
from contextlib import suppress

# A line of `rev-list --objects`: an id, and a path unless it is a commit. Edges begin with "-".
_OBJECT = re.compile(rb"^(\w+).*\n", re.MULTILINE)


def hex_lines(oids: Iterable[bytes]) -> bytes:
    return "".join(f"{oid.hex()}\n" for oid in oids).encode()


def revision_lines(tips: Iterable[bytes], excluded: Iterable[bytes]) -> bytes:
    """For `--stdin`: what `tips` reach, less what `excluded` do."""
    return hex_lines(tips) + "".join(f"^{oid.hex()}\n" for oid in excluded).encode()


def parse_ids(text: bytes) -> list[bytes]:
    return [bytes.fromhex(word) for word in text.decode().split()]


def listed_objects(listing: bytes) -> Iterator[tuple[bytes, bytes]]:
    """Each object's id, and its line."""
    return ((bytes.fromhex(line[1].decode()), line[0]) for line in _OBJECT.finditer(listing))


def listed_among(listing: bytes, oids: Collection[bytes]) -> set[bytes]:
    """Those of `oids` that the listing names. Several times quicker than `listed_objects`."""
    if not oids:
        return set()
    names = {oid.hex().encode(): oid for oid in oids}
    size = len(next(iter(names)))
    return {names[line[:size]] for line in listing.split(b"\n") if line[:size] in names}


def without(listing: bytes, oids: Container[bytes]) -> bytes:
    """The listing less these objects. Its edges stay."""
    return _OBJECT.sub(lambda m: b"" if bytes.fromhex(m[1].decode()) in oids else m[0], listing)


def edges(listing: bytes) -> list[bytes]:
    """The excluded commits whose files git may use as the bases of deltas. They come first."""
    first = re.match(rb"(?:-\w+\n)*", listing)
    return parse_ids(first[0].replace(b"-", b"")) if first else []


def tag_targets(batch: bytes) -> dict[bytes, bytes]:
    """Reads `cat-file --batch` by its sizes, since a tag's message can say anything."""
    targets, at = {}, 0
    while at < len(batch):
        start = batch.index(b"\n", at) + 1
        match batch[at:start].split():
            case [_, _, size]:
                at = start + int(size) + 1
            case _:  # missing
                at = start
        match batch[start : min(at, start + 200)].split()[:4]:
            case [b"object", oid, b"type", type_]:
                with suppress(ValueError):
                    targets[bytes.fromhex(oid.decode())] = type_
    return targets
