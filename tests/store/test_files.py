"""Git's files and our notes, read and written without git."""

import os
import subprocess

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cacheproxy.protocol import pack
from cacheproxy.protocol.ids import to_array, to_list
from cacheproxy.protocol.objects import OID_SIZE
from cacheproxy.store.base import Base
from cacheproxy.store.files import IndexFile, has_right_checksum
from cacheproxy.store.notes import Notes, ShallowFiles
from tests.support.repos import noise

ids = st.binary(min_size=20, max_size=20)


def index_of(rows, object_format) -> bytes:
    size = OID_SIZE[object_format]
    numbers = (np.array([row[n] for row in rows], np.uint64) for n in (1, 2))
    index = pack.Index(to_array(b"".join(row[0] for row in rows), size), *numbers)
    return bytes(pack.encode_index(index, bytes(size), object_format))


@given(st.sampled_from([0, 1, 256, 257, 1500]), st.sampled_from(["sha1", "sha256"]), st.integers())
def test_an_index_that_we_write_tells_git_and_us_the_same(
    tmp_path_factory, count, object_format, seed
):
    size = 20 if object_format == "sha1" else 32
    # With one first byte, so that the search has to bisect. Offsets lie either side of 2 GiB.
    oids = sorted(b"\x07" + noise(size - 1, (seed, n)) for n in range(count))
    rows = [(oid, (1 << 31) - 100 + n, n) for n, oid in enumerate(oids)]
    file = tmp_path_factory.getbasetemp() / "pack.idx"
    file.write_bytes(index_of(rows, object_format))
    command = ["git", "show-index", f"--object-format={object_format}"]
    shown = subprocess.check_output(command, input=file.read_bytes(), cwd=file.parent).decode()
    assert shown.splitlines() == [f"{at} {oid.hex()} ({crc:08x})" for oid, at, crc in rows]
    assert has_right_checksum(file, object_format)
    read = pack.parse_index(file.read_bytes(), size)
    assert list(zip(to_list(read.oids), read.offsets, read.crcs, strict=True)) == rows
    fd = os.open(file, os.O_RDONLY)
    try:
        index = IndexFile(fd, size)
        assert all(oid in index for oid in oids)
        assert not any(oid[:-1] + bytes([oid[-1] ^ 1]) in index for oid in oids)
        mixed = [*oids[::2], bytes(size), *(oid[:-1] + bytes([oid[-1] ^ 1]) for oid in oids[:9])]
        for sought in (mixed, mixed[:1]):
            held = index.holds(to_array(b"".join(sought), size))
            assert held.tolist() == [oid in oids for oid in sought]
        assert bytes(size) not in index and b"\xff" * size not in index
    finally:
        os.close(fd)


def test_an_id_that_straddles_two_others_is_not_in_the_index(tmp_path):
    first, second = b"\7" * 20, b"\7" + b"\x09" * 19
    rows = [(first, 12, 0), (second, 99, 0)]
    (file := tmp_path / "pack.idx").write_bytes(index_of(rows, "sha1"))
    with open(file, "rb") as stream:
        index = IndexFile(stream.fileno(), 20)
        assert second in index and (first + second)[10:30] not in index


@given(
    st.builds(
        Notes,
        *[st.lists(ids, max_size=3)] * 5,
        st.lists(st.builds(ShallowFiles, ids, st.integers(1, 99), st.tuples(ids)), max_size=2),
        st.dictionaries(ids, st.integers(1, 1 << 40), max_size=2),
    )
)
def test_notes_are_read_as_they_were_written(notes):
    assert Notes.decode(notes.encode().encode(), 20) == notes


@given(st.binary(max_size=30) | st.sampled_from([b"[]", b"7", b'{"whole": 7}', b'["00",[],[],7]']))
def test_damaged_notes_and_bases_count_as_none(text):
    assert Notes.decode(text, 20) == Notes() and Base.decode(text) is None
