"""Packed ids behave as Python's sets do, also with the zeros that numpy drops from a string."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cacheproxy.git.lines import hex_lines
from cacheproxy.protocol import ids, request, v0
from cacheproxy.protocol.advertisement import Advertisement
from cacheproxy.protocol.ids import Ids, less
from tests.support.repos import noise


def oids(size):
    def spread(ends):
        return bytes(ends[:2]) + bytes(size - 4) + bytes(ends[2:])

    return st.lists(st.tuples(*[st.sampled_from([0, 32, 255])] * 4).map(spread), max_size=40)


@given(st.data(), st.sampled_from([20, 32]))
def test_as_a_set(data, size):
    first, second = data.draw(oids(size)), data.draw(oids(size))
    packed, plain = Ids.of(first, size), set(first)
    assert list(packed) == [packed[n] for n in range(len(packed))] == sorted(plain)
    assert [oid in packed for oid in second] == [oid in plain for oid in second]
    assert list(packed - second) == sorted(plain.difference(second))
    assert list(packed & second) == sorted(plain.intersection(second))
    assert list(packed | second) == sorted(plain.union(second))
    assert less(second, packed) == [oid for oid in second if oid not in plain]
    assert b"".join(packed.lines()) == hex_lines(sorted(plain))


@pytest.mark.parametrize("count", [ids.MANY, ids.MANY + 1])
@pytest.mark.parametrize("version", [0, 2])
def test_many_wants_are_packed_and_written_again(count, version):
    raw = noise(20 * count)
    wants = [raw[at : at + 20] for at in range(0, len(raw), 20)]
    parsed = request.lazy_fetch(wants, "sha1")
    for _ in range(2):
        if version:
            parsed, first = request.parse(parsed.encode()), parsed.wants[0]
        else:
            server = Advertisement(0, ())
            parsed, first = v0.parse_fetch(v0.encode_fetch(parsed, server)), parsed.wants[0]
        assert isinstance(parsed.wants, Ids) == (count > ids.MANY)
        assert sorted(parsed.wants) == sorted(wants) and parsed.unpacked().wants[0] == first
