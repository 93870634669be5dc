from hypothesis import given
from hypothesis import strategies as st

from cacheproxy.git.lines import listed_among

PATHS = st.binary(max_size=50).filter(lambda path: b"\n" not in path)


@given(st.data(), st.sampled_from([20, 32]))
def test_only_objects_count_as_listed_not_edges_or_paths(data, size):
    ids = st.binary(min_size=size, max_size=size)
    edge, in_a_path, absent, *listed = data.draw(st.lists(ids, min_size=3, unique=True))
    lines = [b"-" + edge.hex().encode()]
    for oid in listed:
        path = data.draw(st.none() | PATHS | st.just(b"\r" + in_a_path.hex().encode()))
        lines.append(oid.hex().encode() + (b"" if path is None else b" " + path))
    sought = {oid for oid in listed if data.draw(st.booleans())}
    listing = b"".join(line + b"\n" for line in lines)
    assert listed_among(listing, sought | {edge, in_a_path, absent}) == sought
    assert listed_among(listing, set()) == set()
