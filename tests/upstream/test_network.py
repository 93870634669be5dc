"""TLS toward clients, and a private CA and an outbound proxy toward the origin."""

import ssl

import pytest
import trustme

from tests.support.git import checked_out
from tests.support.proxy import Proxy


@pytest.fixture
def ca() -> trustme.CA:
    return trustme.CA()


@pytest.fixture
def ca_file(ca, tmp_path):
    ca.cert_pem.write_to_path(tmp_path / "ca.pem")
    return tmp_path / "ca.pem"


def serving(ca: trustme.CA, name: str = "127.0.0.1") -> ssl.SSLContext:
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    ca.issue_cert(name).configure_cert(context)
    return context


async def test_git_clones_over_tls(git, origin, repo, start_cache, ca, ca_file, tmp_path):
    issued, cert, key = ca.issue_cert("127.0.0.1"), tmp_path / "cert.pem", tmp_path / "key.pem"
    issued.cert_chain_pems[0].write_to_path(cert)
    issued.private_key_pem.write_to_path(key)
    trust = ssl.create_default_context(cafile=ca_file)
    cache = await start_cache(origin.url, "--tls-cert", cert, "--tls-key", key, trust=trust)
    assert cache.url.startswith("https://")

    for _ in range(2):
        options = ["--filter=blob:none", "-c", f"http.sslCAInfo={ca_file}"]
        assert checked_out(await git.clone(f"{cache.url}/{repo.name}", *options)) == repo.files
    # A dozen blobs, and three commits with ten trees each.
    assert await cache.objects() == {"hit": 45, "miss": 45, "coalesced": 0}


async def test_origin_under_a_private_ca_is_trusted(git, start_origin, start_cache, ca, ca_file):
    origin = await start_origin(tls=serving(ca))
    repo = await origin.add()
    cache = await start_cache(origin.url, "--upstream-ca", ca_file)

    work = await git.clone(f"{cache.url}/{repo.name}", "--filter=blob:none")

    assert checked_out(work) == repo.files


@pytest.mark.parametrize("flaw", ["unknown issuer", "wrong name"])
async def test_origin_with_a_bad_certificate_is_sent_nothing(
    git, start_origin, start_cache, ca, ca_file, flaw
):
    if flaw == "unknown issuer":
        origin, flags = await start_origin(tls=serving(ca)), []
    else:
        origin, flags = await start_origin(tls=serving(ca, "x.invalid")), ["--upstream-ca", ca_file]
    cache = await start_cache(origin.url, *flags)

    result = await git("ls-remote", f"{cache.url}/repo.git", check=False)

    assert result.code != 0
    assert "certificate" in result.stderr.lower()
    assert origin.log == []


async def test_http_origin_is_reached_through_the_proxy(git, origin, repo, start_cache):
    async with Proxy(origin.port) as proxy:
        cache = await start_cache(origin.url, "--upstream-proxy", proxy.url)
        work = await git.clone(f"{cache.url}/{repo.name}", "--filter=blob:none")

    assert checked_out(work) == repo.files
    # Only a request meant for a proxy names the host in its target.
    assert all(seen.path.startswith(origin.url) for seen in origin.log)
    assert proxy.requests


async def test_https_origin_is_reached_through_a_tunnel(
    git, start_origin, start_cache, ca, ca_file
):
    origin = await start_origin(tls=serving(ca))
    repo = await origin.add()
    async with Proxy(origin.port) as proxy:
        flags = ["--upstream-proxy", proxy.url, "--upstream-ca", ca_file]
        cache = await start_cache(origin.url, *flags)
        work = await git.clone(f"{cache.url}/{repo.name}", "--filter=blob:none")

    assert checked_out(work) == repo.files
    assert set(proxy.requests) == {f"CONNECT 127.0.0.1:{origin.port} HTTP/1.1"}
