"""The bases that a thin pack needs are found by reading it, without git."""

import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cacheproxy.errors import ProtocolError
from cacheproxy.protocol import pack
from cacheproxy.protocol.objects import BLOB
from cacheproxy.store.scan import delta_bases
from tests.support.repos import noise

# Either side of each size in which the pack is read and inflated.
contents = st.builds(noise, st.sampled_from([0, 1, 480, 512, 8192, 9000])) | st.sampled_from(
    [bytes(1024**2 + n) for n in (-1, 0, 1)]
)
entries = st.lists(st.tuples(st.none() | st.binary(min_size=20, max_size=20), contents), max_size=6)


def encoded(base: bytes | None, content: bytes) -> bytes:
    header = pack.entry_header(pack.REF_DELTA if base else BLOB, len(content))
    return header + (base or b"") + zlib.compress(content, 1)


@given(entries)
def test_bases_are_found_and_damage_is_noticed(tmp_path_factory, entries):
    file = tmp_path_factory.getbasetemp() / "thin.pack"
    body = pack.header(len(entries)) + b"".join(encoded(*entry) for entry in entries)
    file.write_bytes(body + bytes(20))
    assert delta_bases(file, "sha1") == list(dict.fromkeys(base for base, _ in entries if base))
    for damaged in (body[:-1], body[:-1] + bytes([body[-1] ^ 1])):
        file.write_bytes(damaged)
        with pytest.raises(ProtocolError):
            delta_bases(file, "sha1")
