"""The guards on an LFS href: as plain functions, and on loopback with a stand-in for DNS."""

import asyncio
import socket
import ssl
from types import SimpleNamespace

import pytest
import trustme
from aiohttp import web
from aiohttp.abc import AbstractResolver
from yarl import URL

from cacheproxy.config import Settings, values
from cacheproxy.errors import BadHref
from cacheproxy.protocol.lfs import Action
from cacheproxy.upstream import hrefs
from cacheproxy.upstream.headers import Credentials
from cacheproxy.upstream.hrefs import Trust
from cacheproxy.upstream.remote import Remote
from cacheproxy.upstream.session import Authorities, open_session, tls_context
from cacheproxy.upstream.storage import PublicResolver, Storage

ORIGIN = URL("https://git.example.com/base")
LISTED = [*map(values.host_rule, ("minio:9000", "*.S3.example.net", "10.1.1.1", "[fd00::1]:81"))]
PUBLIC = "93.184.215.14"  # only ever compared


@pytest.mark.parametrize(
    ("href", "trust"),
    [
        ("https://git.example.com/elsewhere?a=%2F", Trust.ORIGIN),
        ("https://GIT.example.com:443/", Trust.ORIGIN),
        ("https://git.example.com:444/", Trust.PUBLIC),
        ("https://git.example.com.example.org/", Trust.PUBLIC),
        ("https://minio/", Trust.PUBLIC),
        (f"https://{PUBLIC}/", Trust.PUBLIC),
        ("http://minio:9000/a", Trust.LISTED),
        ("http://a.b.s3.example.net/", Trust.LISTED),
        ("https://10.1.1.1/", Trust.LISTED),
        ("http://[fd00::1]:81/", Trust.LISTED),
        ("http://git.example.com/", None),
        ("http://minio:9001/", None),
        ("http://evils3.example.net/", None),
        ("http://a.s3.example.net:22/", None),
        ("https://10.1.1.1:8443/", None),
        ("https://127.1/", None),
        ("https://2130706433/", None),
        ("https://0177.0.0.1/", None),
        ("https://[::ffff:127.0.0.1]/", None),
        ("https://git.example.com@127.0.0.1/", None),
        ("https://user:password@git.example.com/", None),
        ("https://git.example.com/a\r\nHost: b", None),
        ("https://git.example.com/a b", None),
        ("https://git.example.com:99999/", None),
        ("https:///a", None),
        ("//git.example.com/a", None),
        ("file:///etc/passwd", None),
        ("https://[/", None),
    ],
)
def test_which_hrefs_may_be_fetched(href, trust):
    if trust:
        assert hrefs.trust_in(hrefs.parse(href), ORIGIN, LISTED) is trust
    else:
        with pytest.raises(BadHref):
            hrefs.trust_in(hrefs.parse(href), ORIGIN, LISTED)


def test_which_addresses_are_public():
    assert all(map(hrefs.is_public, (PUBLIC, "2606:2800::1", f"64:ff9b::{PUBLIC}")))
    others = """
        0.0.0.0 10.0.0.1 100.64.0.1 100.100.100.200 127.0.0.2 168.63.129.16 169.254.169.254
        172.16.0.1 192.0.0.192 192.168.0.1 198.18.0.1 224.0.0.1 240.0.0.1 255.255.255.255
        :: ::1 ::7f00:1 ::ffff:10.0.0.1 64:ff9b::a00:1 64:ff9b:1::1 2001::1 2001:db8::1 2002:a00:1::
        fd00:ec2::254 fe80::1%eth0 fec0::1 ff02::1 example.com
    """
    assert not [each for each in others.split() if hrefs.is_public(each)]


def test_a_signature_keeps_its_spelling_through_a_redirect():
    url = hrefs.parse("../b%2Fc?x=%2f+%7E#part", hrefs.parse("https://a.example/1/2/3"))
    assert url.raw_path_qs == "/1/b%2Fc?x=%2f+%7E"


@pytest.mark.parametrize("text", ["", "*", "a*.b", "https://a", "a/b", "a:0", "a:65536", "a b"])
def test_a_bad_lfs_host_is_refused(text):
    with pytest.raises(ValueError, match="expected a host"):
        values.host_rule(text)


# Stands in for a public address wherever a connection could be made.
STAND_IN = "127.0.0.2"


class Answers(AbstractResolver):
    """Gives each list of addresses once, and the last from then on."""

    def __init__(self, *answers: list[str]):
        self._answers = list(answers)

    async def resolve(self, host, port=0, family=socket.AF_INET):
        found = self._answers.pop(0) if self._answers[1:] else self._answers[0]
        if not found:
            raise socket.gaierror
        rest = {"hostname": host, "port": port, "family": socket.AF_INET, "proto": 0, "flags": 0}
        return [{"host": each, **rest} for each in found]

    async def close(self):
        pass


@pytest.fixture
async def listener(on_loopback):
    """A port on loopback that notes the first line of each connection, and refuses it."""
    heard = []

    async def note(reader, writer):
        heard.append((await reader.read(4096)).split(b"\r\n")[0])
        writer.write(b"HTTP/1.1 403 No\r\nContent-Length: 0\r\n\r\n")
        writer.close()

    async with await asyncio.start_server(note, "127.0.0.1", 0) as server:
        yield server.sockets[0].getsockname()[1], heard


async def fetch(href: str, dns: Answers, **settings) -> bytes:
    settings, resolver = Settings(**settings), PublicResolver(dns)
    caller, tls = (
        Credentials([("authorization", "Basic secret")]),
        Authorities(tls_context(settings)),
    )
    remote = Remote(SimpleNamespace(url=str(ORIGIN)), "a.git", caller)
    async with (
        open_session(settings, dns) as plain,
        open_session(settings, resolver) as public,
        Storage(settings, plain, public, resolver, tls).get(
            remote, Action(href, ()), []
        ) as response,
    ):
        return await response.read()


async def refusal(href: str, dns: Answers, **settings) -> str:
    with pytest.raises(BadHref) as raised:
        await fetch(href, dns, **settings)
    return str(raised.value)


@pytest.fixture
def on_loopback(monkeypatch):
    monkeypatch.setattr(hrefs, "is_public", STAND_IN.__eq__)
    for name in ("https_proxy", "http_proxy", "no_proxy", "all_proxy"):
        for spelling in (name, name.upper()):
            monkeypatch.delenv(spelling, raising=False)


@pytest.mark.parametrize(
    "answers",
    [[["127.0.0.1"]], [[STAND_IN], ["127.0.0.1"]], [[]]],
    ids=["private", "private once it has been checked", "unknown"],
)
async def test_a_name_that_is_not_public_is_never_connected_to(listener, answers):
    port, heard = listener
    assert "lfs_host" in await refusal(f"https://storage.invalid:{port}/a", Answers(*answers))
    assert not heard


async def test_one_private_address_among_public_ones_is_enough(on_loopback):
    assert await PublicResolver(Answers([STAND_IN])).resolve("storage.invalid")
    with pytest.raises(BadHref):
        await PublicResolver(Answers([STAND_IN, "10.0.0.1"])).resolve("storage.invalid")


@pytest.mark.parametrize("address", [STAND_IN, "127.0.0.1"])
async def test_a_proxy_is_asked_only_for_a_public_name(listener, address):
    port, heard = listener
    proxy = f"http://127.0.0.1:{port}"
    why = await refusal(
        "https://storage.invalid/a?secret", Answers([address]), upstream_proxy=proxy
    )
    assert heard == [b"CONNECT storage.invalid:443 HTTP/1.1"] * (address == STAND_IN)
    assert "secret" not in why


async def test_a_public_host_is_fetched_from_but_not_its_redirect_to_a_private_one(
    listener, tmp_path
):
    (port, heard), seen = listener, []

    async def answer(request):
        seen.append(request.headers)
        if request.path == "/object":
            return web.Response(body=b"content")
        raise web.HTTPFound("/object" if request.path == "/moved" else f"https://127.0.0.1:{port}/")

    ca, tls = trustme.CA(), ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    ca.issue_cert("storage.invalid").configure_cert(tls)
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    runner = web.ServerRunner(web.Server(answer))
    await runner.setup()
    try:
        await web.TCPSite(runner, STAND_IN, 0, ssl_context=tls).start()
        base, dns = f"https://storage.invalid:{runner.addresses[0][1]}", Answers([STAND_IN])
        assert await fetch(f"{base}/moved", dns, upstream_ca=tmp_path / "ca.pem") == b"content"
        assert "not public" in await refusal(f"{base}/astray", dns, upstream_ca=tmp_path / "ca.pem")
    finally:
        await runner.cleanup()
    assert len(seen) == 3 and not heard and not any("Authorization" in each for each in seen)
