"""Ref listings and shallow lines are read as packets, whatever digits follow an id."""

from hypothesis import given
from hypothesis import strategies as st

from cacheproxy.git.lines import tag_targets
from cacheproxy.protocol.objects import OID_SIZE
from cacheproxy.protocol.refs import Ref, RefReader
from cacheproxy.protocol.response import shallow_info
from tests.support import wire

formats = st.sampled_from(list(OID_SIZE))
endings = st.sampled_from([b"", b"\n"])  # the protocol leaves the newline to the server


def oids(object_format):
    return st.binary(min_size=OID_SIZE[object_format], max_size=OID_SIZE[object_format])


@given(st.data(), formats, endings)
def test_shallow_lines(data, object_format, end):
    found = [data.draw(st.lists(oids(object_format), max_size=5)) for _ in range(2)]
    lines = [
        b"%b %b%b" % (word, oid.hex().encode(), end)
        for word, each in zip((b"shallow", b"unshallow"), found, strict=True)
        for oid in each
    ]
    packets = [*map(wire.packet, ["shallow-info", *lines]), wire.DELIMITER, wire.packet("packfile")]
    assert list(shallow_info(b"".join(packets), object_format)) == found


@given(st.data(), formats, endings, st.sampled_from([0, 2]), st.integers(1, 300))
def test_refs(data, object_format, end, version, step):
    names = st.sampled_from([b"HEAD", b"refs/heads/a", b"refs/tags/\xff", b"refs/pull/1/head"])
    ids = oids(object_format)
    refs = data.draw(st.lists(st.builds(Ref, names, ids, st.none() | ids), max_size=8))
    refs = [ref if b"tags" in ref.name else ref._replace(peeled=None) for ref in refs]
    lines = []
    for name, oid, peeled in refs:
        line = oid.hex().encode() + b" " + name
        if version == 2:
            more = b" peeled:" + peeled.hex().encode() if peeled else b""
            lines.append(line + b" symref-target:refs/tags/x" + more)
        else:
            lines.append(line + b"\0thin-pack peeled:x" * (not lines))
            lines += [peeled.hex().encode() + b" " + name + b"^{}"] if peeled else []
    head = wire.packet("# service=git-upload-pack") + wire.FLUSH if version == 0 else b""
    listing = head + b"".join(wire.packet(line + end) for line in lines) + wire.FLUSH
    reader, found = RefReader(object_format), []
    for at in range(0, len(listing), step):
        assert not reader.finished
        found += reader.feed(listing[at : at + step])
    assert reader.finished and found == [ref for ref in refs if b"pull" not in ref.name]


def test_a_tags_message_names_no_target():
    real, fake = "a" * 40, "b" * 40
    body = f"object {real}\ntype commit\ntag v1\n\n{fake} tag 9\nobject {fake}\ntype blob\n"
    batch = f"{'c' * 40} missing\n{'d' * 40} tag {len(body)}\n{body}\n"
    assert tag_targets(batch.encode()) == {bytes.fromhex(real): b"commit"}
