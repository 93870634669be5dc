"""A thin pack is checked by reading it, without git."""

import zlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cacheproxy.errors import ProtocolError
from cacheproxy.protocol import pack
from cacheproxy.protocol.objects import BLOB
from cacheproxy.store.scan import check_inflation, leading_commits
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
def test_damage_is_noticed(tmp_path_factory, entries):
    file = tmp_path_factory.getbasetemp() / "thin.pack"
    body = pack.header(len(entries)) + b"".join(encoded(*entry) for entry in entries)
    file.write_bytes(body + bytes(20))
    check_inflation(file, "sha1")
    for damaged in (body[:-1], body[:-1] + bytes([body[-1] ^ 1])):
        file.write_bytes(damaged)
        with pytest.raises(ProtocolError):
            check_inflation(file, "sha1")


async def test_commits_are_told_without_their_trees(git, origin, tmp_path):
    repo = await origin.add()
    packed = await git("pack-objects", "--all", "--stdout", "--window=0", cwd=repo.path, stdin=b"")
    (tmp_path / "reply").write_bytes(packed.stdout)
    listed = (await git("rev-list", "main", cwd=repo.path)).text.split()
    assert {oid.hex() for oid in leading_commits(tmp_path / "reply", "sha1")} == set(listed)
