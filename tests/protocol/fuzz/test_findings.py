"""Inputs that a parser once got wrong."""

import pytest

from cacheproxy.errors import ProtocolError
from cacheproxy.protocol import pack
from cacheproxy.units import parse_duration, parse_size


@pytest.mark.parametrize("parse", [parse_size, parse_duration])
def test_a_number_too_large_for_a_float_is_refused(parse):
    with pytest.raises(ValueError, match="too large"):
        parse("9" * 400)


def test_a_truncated_index_is_refused():
    with pytest.raises(ProtocolError):
        list(pack.parse_index(b"\xfftOc\0\0\0\2", 20))


def test_an_endless_delta_distance_is_refused():
    with pytest.raises(ProtocolError):
        pack.parse_entry_header(b"\x65" + b"\xff" * 20, 20)
