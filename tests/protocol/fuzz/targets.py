"""Each target takes any bytes. A parser may refuse them in its own terms, but not otherwise."""

import hashlib
import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import fields
from urllib.parse import unquote

from cacheproxy.ahead.changes import LogReader, path_id
from cacheproxy.config import Settings, values
from cacheproxy.errors import BadHref, ProtocolError, RemoteError
from cacheproxy.protocol import lfs, objects, pack, paths, pktline, refs, request, response, v0
from cacheproxy.protocol.advertisement import Advertisement, AdvertisementReader
from cacheproxy.protocol.ids import to_list
from cacheproxy.units import format_size, parse_duration, parse_size
from cacheproxy.upstream import hrefs
from tests.support import wire

TARGETS: dict[Callable[[bytes], None], tuple[bytes, ...]] = {}
A, B = "a" * 40, "b" * 40


def target(*seeds: bytes):
    def register(function):
        TARGETS[function] = seeds
        return function

    return register


def lines(*texts: str | bytes) -> bytes:
    """An empty text is a flush packet."""
    return b"".join(wire.packet(text) if text else wire.FLUSH for text in texts)


def pieces(data: bytes) -> list[bytes]:
    return [data[at : at + 7] for at in range(0, len(data), 7)]


def same_in_pieces(make: Callable, data: bytes) -> None:
    """Where the network cuts a stream must not change what is made of it."""

    def outcome(parts):
        reader = make()
        with suppress(ProtocolError, RemoteError):
            return [item for part in parts for item in reader.feed(part)]

    assert outcome([data]) == outcome(pieces(data))


@target(wire.fetch_request([A, B], "sha1", [f"have {B}"]), wire.fetch_request(["c" * 64], "sha256"))
def v2_request(data):
    with suppress(ProtocolError):
        parsed = request.parse(data)
        size = objects.OID_SIZE[parsed.object_format]
        assert all(len(oid) == size for oid in parsed.wants + parsed.haves + parsed.shallows)
        again = request.parse(parsed.encode())
        assert (again.wants, again.haves) == (parsed.wants, parsed.haves)
        assert sorted(set(again.arguments)) == sorted(set(parsed.arguments))


@target(lines(f"want {A} side-band-64k ofs-delta", f"want {B}", "deepen 1", "", "done"))
def v0_request(data):
    with suppress(ProtocolError):
        parsed = v0.parse_fetch(data)
        server = Advertisement(0, (b"side-band-64k",))
        assert v0.parse_fetch(v0.encode_fetch(parsed, server)).wants == parsed.wants


@target(
    lines("# service=git-upload-pack", "", "version 2", "fetch=shallow", "object-format=sha1", ""),
    lines(f"{A} HEAD\0symref=HEAD:refs/heads/m", f"{A} refs/tags/t", f"{B} refs/tags/t^{{}}", ""),
)
def advertisement(data):
    asked = request.Request("ls-refs", arguments=[b"peel", b"symrefs"])
    same_in_pieces(lambda: v0.RefsTranslator(asked), data)
    with suppress(ProtocolError, RemoteError):
        if found := AdvertisementReader().feed(data):
            assert pktline.Reader().feed(found.for_clients)[0] == b"version 2\n"


@target(
    wire.pack_reply(b"PACK"),
    lines(f"shallow {A}", "", f"ACK {A} common", "NAK", b"\2hi", b"\1PACK", ""),
    lines("acknowledgments", "ERR no"),
)
def reply(data):
    asked = request.Request("fetch", arguments=[b"deepen 1"])
    server = Advertisement(0, (b"multi_ack_detailed", b"no-done"))
    with suppress(ProtocolError, RemoteError):
        assert all(len(oid) == 20 for oids in response.shallow_info(data, "sha1") for oid in oids)
    same_in_pieces(pktline.Reader, data)
    same_in_pieces(response.LinesReader, data)
    same_in_pieces(lambda: response.PackfileReader(optional=True), data)
    same_in_pieces(lambda: v0.FetchTranslator(asked, server, []), data)
    with suppress(ProtocolError):
        v0.clone_preamble(data, asked)


@target(
    lines(f"{A} HEAD", f"{A} refs/heads/m", f"{B} refs/tags/t peeled:{A}", ""),
    lines("# service=s", "", f"{A} HEAD\0shallow", f"{B} refs/tags/t", f"{A} refs/tags/t^{{}}", ""),
)
def ref_listing(data):
    same_in_pieces(lambda: refs.RefReader("sha1"), data)
    with suppress(ProtocolError, RemoteError):
        for ref in refs.RefReader("sha1").feed(data):
            assert len(ref.oid) == len(ref.peeled or ref.oid) == 20


_INDEX = b"\xfftOc\0\0\0\2" + b"\0\0\0\1" * 256 + bytes(28)


@target(b"\xe5\x01\x81\x00", b"\x75" + bytes(20), pack.header(0), _INDEX, b"40000 d\0" + bytes(20))
def pack_parts(data):
    with suppress(ProtocolError):
        header = pack.parse_entry_header(data, 20)
        assert header.length <= len(data)
        if header.type == pack.OFS_DELTA:
            assert data[header.length - 1] < 0x80, "the distance goes on"
    with suppress(ProtocolError):
        assert pack.delta_result_size(data) >= 0
    with suppress(ProtocolError):
        assert all(len(oid) == 20 for oid in to_list(pack.parse_index(data, 20).oids))
    assert all(len(oid) == 20 for _, oid in objects.tree_entries(data, 20))
    same_in_pieces(lambda: pack.Unwrapper("sha1"), data)
    whole, unwrapper = pack.header(1) + data, pack.Unwrapper("sha1")
    assert b"".join(map(unwrapper.feed, pieces(whole + hashlib.sha1(whole).digest()))) == data
    unwrapper.finish()


@target(b"/a/b%20c.git/info/refs?service=git-upload-pack", b"//a//info/lfs/x/%2e?y=..")
def path(data):
    with suppress(ProtocolError):
        if found := paths.parse_target(data.decode(errors="surrogateescape")):
            names = unquote(f"{found.repository}/{found.rest.partition('?')[0]}").split("/")
            assert not {"", ".", ".."} & set(names)
            # The guard on logins reads the path again, on its way upstream.
            assert reread(found) == found


@target(
    lfs.Request({"a" * 64: 1}, "main").encode(),
    b'{"objects":[{"oid":"%b","actions":{"download":{"href":"https://a:1/b?c"}}}]}' % (b"a" * 64),
)
def lfs_batch(data):
    with suppress(ProtocolError):
        if request := lfs.parse_request(data):
            assert lfs.parse_request(request.encode()).sizes == request.sizes
    with suppress(ProtocolError, BadHref):
        reply = lfs.parse_reply(data, lfs.Request({"a" * 64: 1}))
        reply.encode(dict.fromkeys(reply.granted, "ticket"), "", 1)
        for action in filter(None, reply.granted.values()):
            hrefs.trust_in(hrefs.parse(action.href), hrefs.parse("https://origin"), ())


def reread(found):
    with suppress(ProtocolError):
        return paths.parse_target(f"/{found.repository}/{found.rest}")


@target(
    f"{A}\n\n:000000 100644 {'0' * 40} {A} A\tx/a\n:100644 000000 {A} {'0' * 40} D\ta\n".encode(),
    f"{B}\n::100644 100644 100644 {A} {B} {'c' * 40} MM\ta\n".encode(),
)
def change_log(data):
    def read(parts):
        reader = LogReader()
        # Only our own git writes this input, so a refusal need not be polite.
        with suppress(ValueError, IndexError):
            return [commit for part in (*parts, b"") for commit in reader.feed(part)]

    assert read([data] if data else []) == read(pieces(data))
    # But whoever can push chooses the names, in which git quotes only a newline and the like.
    name = data.replace(b"\n", b"")
    (commit,) = read(pieces(f"{A}\n:100644 100644 {A} {B} M\t".encode() + name + b"\n"))
    assert commit.changes == [(path_id(name), bytes.fromhex(A), bytes.fromhex(B))]


@target(b"1.5 GiB", b"1h30m", b"500ms", b"9" * 300)
def units(data):
    text = data.decode(errors="replace")
    with suppress(ValueError):
        assert format_size(parse_size(text))
    with suppress(ValueError):
        assert 0 <= parse_duration(text) < math.inf


# Those that look at the disk are left out.
_PARSERS = dict.fromkeys(
    option.parse
    for each in fields(Settings)
    if (option := each.metadata.get("option")) and option.parse not in (values.file, values.path)
)


@target(b"https://Git.invalid:443/a%20b/", b"[::1]:80", b"team/*.git:release/*", b"1_000", b"on")
def setting(data):
    text = data.decode(errors="surrogateescape")
    for parse in _PARSERS:
        with suppress(ValueError):
            parse(text)
    with suppress(ValueError):
        url = values.base_url(text)
        assert values.base_url(url) == url
