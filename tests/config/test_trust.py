"""A file of CAs means to the cache and its commands what it means to git."""

import asyncio
import ssl

import pytest
import trustme

from cacheproxy.client import probe
from cacheproxy.client.git import Git
from cacheproxy.config import trust
from tests.support.cache import COMMAND
from tests.support.git import clean_environment, run


@pytest.fixture(params=["issuing CA", "plain openssl CA"])
async def files(request, tmp_path):
    """The CA to trust, and a server's certificate chain with its key."""
    ca, chain = tmp_path / "ca.pem", tmp_path / "server.pem"
    if request.param == "issuing CA":
        issuer = trustme.CA().create_child_ca()
        issuer.cert_pem.write_to_path(ca)
        issuer.issue_cert("127.0.0.1").private_key_and_cert_chain_pem.write_to_path(chain)
        return ca, chain
    new = "-nodes -newkey ec -pkeyopt ec_paramgen_curve:P-256"
    (tmp_path / "names").write_text("subjectAltName=IP:127.0.0.1\n")
    for command in (
        f"req -x509 {new} -subj /CN=ca -keyout ca.key -out ca.pem",
        f"req {new} -subj /CN=server -keyout server.key -out server.csr",
        "x509 -req -in server.csr -CA ca.pem -CAkey ca.key -set_serial 1 -extfile names -out crt",
    ):
        await run("openssl", *command.split(), cwd=tmp_path)
    chain.write_text((tmp_path / "server.key").read_text() + (tmp_path / "crt").read_text())
    return ca, chain


@pytest.mark.parametrize("right", [True, False], ids=["its CA", "another CA"])
async def test_upstream_ca_trusts_what_git_does(files, start_origin, start_cache, git, right):
    ca, chain = files
    if not right:
        trustme.CA().create_child_ca().cert_pem.write_to_path(ca)
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
    tls.load_cert_chain(chain)
    origin = await start_origin(tls=tls)
    await origin.add()
    cache = await start_cache(origin.url, "--upstream-ca", ca)
    for base in (origin.url, cache.url):
        command = ("-c", f"http.sslCAInfo={ca}", "ls-remote", f"{base}/repo.git")
        result = await git(*command, check=False)
        assert (result.code == 0) == right, result.stderr


async def test_the_commands_trust_it_too(files, origin, start_cache, git, monkeypatch):
    ca, chain = files
    cache, env = await start_cache(origin.url, "--tls-cert", chain), clean_environment(git.home)
    stats = (*COMMAND, "stats", cache.url)
    await run(*stats, cwd=git.home, env=env | {"SSL_CERT_FILE": str(ca)})
    assert "in SSL_CERT_FILE" in (await run(*stats, cwd=git.home, env=env, check=False)).stderr

    monkeypatch.setenv("GIT_SSL_CAINFO", str(ca))
    monkeypatch.setenv("no_proxy", "*")
    # The way taken with a git too old to download a file.
    url = f"{cache.url}/healthz"
    answer = await asyncio.to_thread(probe._download_without_git, Git(env), url, 10)
    assert answer.ok, answer.error


def test_the_stricter_default_of_newer_pythons_is_undone(monkeypatch):
    strict = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    strict.verify_flags |= ssl.VERIFY_X509_STRICT
    monkeypatch.setattr(ssl, "create_default_context", lambda **_: strict)
    assert not trust.like_git().verify_flags & ssl.VERIFY_X509_STRICT
