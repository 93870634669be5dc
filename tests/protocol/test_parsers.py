import contextlib
import hashlib
from dataclasses import replace
from urllib.parse import unquote

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cacheproxy.errors import ProtocolError, RemoteError
from cacheproxy.protocol import pack, pktline, request
from cacheproxy.protocol.advertisement import AdvertisementReader
from cacheproxy.protocol.paths import parse_target
from cacheproxy.protocol.response import PACKFILE, PackfileReader
from cacheproxy.upstream.peers import parse_first_round

steps = st.sampled_from([1, 3, 7, 10**6])


def pieces(data, step):
    return [data[at : at + step] for at in range(0, len(data), step)]


@given(st.lists(st.binary(max_size=40)), steps)
def test_packets_survive_any_chunking(payloads, step):
    reader, stream = pktline.Reader(), b"".join(map(pktline.encode, payloads)) + pktline.FLUSH
    packets = [packet for piece in pieces(stream, step) for packet in reader.feed(piece)]
    assert packets == [*payloads, pktline.Marker.FLUSH]


@pytest.mark.parametrize("prefix", [b"0003", b"+005", b"0x05", b" 005", b"0_05", b"ffff", b"<h"])
def test_bad_lengths(prefix):
    with pytest.raises(ProtocolError):
        pktline.Reader().feed(prefix)


@given(st.data(), st.sampled_from([("sha1", 20), ("sha256", 32)]))
def test_requests_round_trip(data, hash_):
    oids = st.lists(st.binary(min_size=hash_[1], max_size=hash_[1]), unique=True, max_size=9)
    wants, haves, shallows = data.draw(oids), data.draw(oids), data.draw(oids)
    sent = request.Request("fetch", hash_[0], False, wants, haves, shallows, [b"deepen 1", b"done"])
    assert request.parse(sent.encode()) == sent


@given(st.integers(0, 200), st.binary(max_size=6), st.integers(0, 6))
def test_a_mangled_request_is_refused_or_has_whole_ids(at, junk, cut):
    body = request.lazy_fetch([b"a" * 20, b"b" * 20], "sha1").encode()
    with contextlib.suppress(ProtocolError):
        parsed = request.parse(body[:at] + junk + body[at + cut :])
        assert all(len(want) == 20 for want in parsed.wants)


@pytest.mark.parametrize("extra", [b"deepen 1", b"include-tag", b"want-ref HEAD", b"novel"])
def test_only_the_plain_form_looks_lazy(extra):
    fetch = request.lazy_fetch([b"a" * 20], "sha1")
    assert fetch.looks_lazy(server_filters=True)
    fetch.arguments.append(extra)
    assert not fetch.looks_lazy(server_filters=True)


@given(st.binary(max_size=300), steps)
def test_a_pack_is_taken_out_of_its_response(entries, step):
    whole = pack.header(3) + entries
    whole += hashlib.sha1(whole).digest()
    response = pktline.lines([b"shallow-info"]) + pktline.DELIM + PACKFILE + pktline.KEEPALIVE
    response += pktline.sideband(b"50%", 2) + pktline.sideband(whole) + pktline.FLUSH
    reader, unwrapper = PackfileReader(), pack.Unwrapper("sha1")
    got = b"".join(unwrapper.feed(reader.feed(piece)) for piece in pieces(response, step))
    unwrapper.finish()
    assert (got, unwrapper.count, reader.finished) == (entries, 3, True)


@given(st.integers(0, 3), st.booleans(), steps)
def test_only_a_whole_first_round_without_a_pack_has_a_next(acks, ready, step):
    found = [b"ACK " + b"%040d" % n for n in range(acks)] or [b"NAK"]
    response = pktline.lines([b"acknowledgments", *found, *[b"ready"] * ready])
    if ready:
        response += pktline.DELIM + PACKFILE + pktline.sideband(b"PACK")
    response += pktline.FLUSH

    def read(response):
        reader = PackfileReader()
        reader.drops_acknowledgments = True
        got = b"".join(map(reader.feed, pieces(response, step)))
        return got, reader.preamble, reader.needs_another_round

    assert read(response) == ((b"PACK", PACKFILE, False) if ready else (b"", b"", True))
    assert not any(read(response[:end])[2] for end in range(len(response)))


def test_a_first_round_keeps_any_other_section():
    reader = PackfileReader()
    reader.drops_acknowledgments = True
    reader.feed(preamble := pktline.lines([b"shallow-info"]) + pktline.DELIM + PACKFILE)
    assert reader.preamble == preamble


@given(st.text(max_size=6) | st.integers(-2, 12).map(str), st.integers(0, 10))
def test_a_first_round_leaves_haves_for_a_second(text, count):
    haves = [bytes([n]) * 20 for n in range(count)]
    fetch = request.Request("fetch", wants=[b"w" * 20], haves=haves, arguments=[b"done"])
    allowed = {f"{n:0{digits}}": n for n in range(count) for digits in range(1, 5)}
    assert parse_first_round(text, fetch) == allowed.get(text, 0)


@pytest.mark.parametrize(
    "unlike_a_pull",
    [
        {"arguments": []},
        {"arguments": [b"deepen 1", b"done"]},
        {"shallows": [b"s" * 20]},
        {"version": 0},
    ],
    ids=["no done", "deepen", "shallow", "v0"],
)
def test_only_a_plain_pull_has_a_first_round(unlike_a_pull):
    pull = request.Request("fetch", haves=[b"a" * 20, b"b" * 20], arguments=[b"done"])
    assert parse_first_round("1", pull) == 1
    assert parse_first_round("1", replace(pull, **unlike_a_pull)) == 0


def test_a_wrong_trailer_is_refused():
    unwrapper = pack.Unwrapper("sha1")
    unwrapper.feed(pack.header(0) + bytes(20))
    with pytest.raises(ProtocolError):
        unwrapper.finish()


@pytest.mark.parametrize("reply", [pktline.error("no"), PACKFILE + pktline.sideband(b"no\n", 3)])
def test_remote_errors_keep_their_words(reply):
    with pytest.raises(RemoteError, match=r"^no$"):
        PackfileReader().feed(reply)


@given(st.integers(0, 2**50), st.integers(1, 2**50))
def test_entry_headers_round_trip(size, distance):
    header = pack.ofs_delta_header(size, distance)
    expected = (pack.OFS_DELTA, size, len(header), distance, None)
    assert pack.parse_entry_header(header + b"rest", 20) == expected
    with pytest.raises(ProtocolError):
        pack.parse_entry_header(header[:-1], 20)


@given(steps)
def test_advertisements_hide_what_changes_the_framing(step):
    lines = [b"version 2", b"fetch=shallow sideband-all filter", b"object-format=sha256"]
    stream = pktline.lines([b"# service=git-upload-pack"]) + b"0000" + pktline.lines(lines)
    reader = AdvertisementReader()
    *early, found = [reader.feed(piece) for piece in pieces(stream + b"0000", step)]
    assert not any(early)
    assert found.object_format == "sha256" and b"fetch=filter shallow\n" in found.for_clients


PATH_PARTS = ["a", ".", "/", "%2e", "%2F", "%5c", "%25", ";", "%20", "é", "2e", "%252f", "%3F"]


@given(st.lists(st.sampled_from(PATH_PARTS)))
def test_no_accepted_path_can_climb(parts):
    with contextlib.suppress(ProtocolError):
        if target := parse_target(f"/{''.join(parts)}/git-upload-pack"):
            decoded = unquote(unquote(target.repository))
            names = [name.split(";")[0].strip() for name in decoded.split("/")]
            assert not {"", ".", ".."} & set(names) and "\\" not in decoded
            assert decoded.count("/") == target.repository.count("/")
