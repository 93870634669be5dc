import ssl

import pytest
import trustme

from tests.e2e.deploy.pods import Node


@pytest.fixture
async def node(tmp_path):
    node = Node(tmp_path)
    async with node.running:
        yield node


@pytest.fixture
async def authority(node, git) -> trustme.CA:
    """A CA that the tests' clients trust, with the Secrets `tls` and `ca` made from it."""
    authority = trustme.CA()
    issued = authority.issue_cert("127.0.0.1")
    node.secrets["tls"] = {
        "tls.crt": issued.cert_chain_pems[0].bytes().decode(),
        "tls.key": issued.private_key_pem.bytes().decode(),
    }
    node.secrets["ca"] = {"bundle": authority.cert_pem.bytes().decode()}
    node.trust = ssl.create_default_context(cadata=node.secrets["ca"]["bundle"])
    authority.cert_pem.write_to_path(git.home / "ca.pem")
    await git("config", "--global", "http.sslCAInfo", git.home / "ca.pem")
    return authority
