import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from cacheproxy.git.lines import kept_lines, listed_ids, part_lines
from cacheproxy.protocol.ids import to_list

PATHS = st.binary(max_size=50).filter(lambda path: b"\n" not in path)


@given(st.data(), st.sampled_from([20, 32]))
def test_only_objects_count_as_listed_not_edges_or_paths(data, size):
    ids = st.binary(min_size=size, max_size=size)
    edge, in_a_path, *listed = data.draw(st.lists(ids, min_size=2, unique=True))
    lines = [b"-" + edge.hex().encode()]
    for oid in listed:
        path = data.draw(st.none() | PATHS | st.just(b"\r-" + in_a_path.hex().encode()))
        lines.append(oid.hex().encode() + (b"" if path is None else b" " + path))
    edges, objects = part_lines(b"".join(line + b"\n" for line in lines), b"-")
    assert to_list(listed_ids(edges, size, 1)) == [edge]
    assert to_list(listed_ids(objects, size)) == listed
    keep = [data.draw(st.booleans()) for _ in listed]
    kept = (line + b"\n" for line, is_kept in zip(lines[1:], keep, strict=True) if is_kept)
    assert kept_lines(objects, np.array(keep, bool)) == b"".join(kept)
