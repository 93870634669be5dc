"""X-Forwarded-For counts only when it comes from a trusted proxy."""

from ipaddress import ip_network

import pytest

from cacheproxy.server.clients import client_address
from tests.support import wire
from tests.support.origin import ALICE
from tests.support.waiting import until

PROXIES = [ip_network("10.0.0.0/8"), ip_network("fd00::/8")]


@pytest.mark.parametrize(
    ("peer", "header", "expected"),
    [
        ("192.0.2.1", "192.0.2.2", "192.0.2.1"),
        ("10.0.0.1", "192.0.2.2", "192.0.2.2"),
        ("10.0.0.1", "192.0.2.3, 192.0.2.2,10.0.0.2", "192.0.2.2"),
        ("10.0.0.1", "10.0.0.3, 10.0.0.2", "10.0.0.3"),
        ("10.0.0.1", "junk, 192.0.2.2:4711", "192.0.2.2"),
        ("10.0.0.1", "192.0.2.2, junk, 10.0.0.2", "10.0.0.2"),
        ("fd00::1%eth0", "[2001:DB8:0::1]:4711", "2001:db8::1"),
        ("::ffff:10.0.0.1", "::ffff:192.0.2.2", "192.0.2.2"),
        ("10.0.0.1", "192.0.2.2" + ", 10.0.0.2" * 1000, "10.0.0.2"),
    ],
    ids=lambda text: text[:30],
)
def test_the_client_is_the_last_address_that_is_no_proxy(peer, header, expected):
    assert client_address(peer, header, PROXIES) == expected


@pytest.mark.parametrize(
    "junk", ["", "unknown", "1", "192.0.2.256", "192.0.2.2/8", "fe80::1%text", "é", "192.0.2.2,"]
)
def test_junk_is_no_address(junk):
    assert client_address("10.0.0.1", junk, PROXIES) == "10.0.0.1"


@pytest.mark.parametrize(
    ("flags", "believed"),
    [
        ((), False),
        (("--trusted-proxy", "127.0.0.2"), False),
        (("--trusted-proxy", "::1", "--trusted-proxy", "127.0.0.0/8"), True),
    ],
)
async def test_the_log_and_the_logins_get_that_address(
    origin, repo, start_cache, client, flags, believed
):
    cache = await start_cache(origin.url, "--max-failed-logins", 2, *flags)
    url = f"{cache.url}/repo.git"
    await client.fetch(url, repo.blobs, {"X-Forwarded-For": "192.0.2.1"})
    two_lines = [("X-Forwarded-For", "192.0.2.9"), ("X-Forwarded-For", "192.0.2.1")]
    await client.request("GET", f"{cache.url}/-/origins", headers=two_lines)
    await until(lambda: len(cache.events("request")) == 2, "the log")
    clients = {event["client"] for event in cache.events("request")}
    assert clients == {"192.0.2.1" if believed else "127.0.0.1"}

    origin.grant("repo.git", ALICE)
    await client.info_refs(url, wire.basic("a", "wrong") | {"X-Forwarded-For": "192.0.2.1"})
    elsewhere = await client.info_refs(url, ALICE | {"X-Forwarded-For": "192.0.2.2"})
    assert elsewhere.status == (200 if believed else 429)
    assert not [seen for seen in origin.log if "X-Forwarded-For" in seen.headers]
