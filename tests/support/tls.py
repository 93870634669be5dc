"""Certificates for servers on loopback."""

import asyncio
import ssl
from datetime import datetime
from pathlib import Path
from urllib.parse import urlsplit

import trustme
from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization


def serving(authority: trustme.CA) -> ssl.SSLContext:
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(context)
    return context


def issue(authority: trustme.CA, folder: Path, **options) -> str:
    """Writes tls.crt and tls.key, and returns the certificate."""
    issued = authority.issue_cert("127.0.0.1", **options)
    issued.cert_chain_pems[0].write_to_path(folder / "tls.crt")
    issued.private_key_pem.write_to_path(folder / "tls.key")
    return issued.cert_chain_pems[0].bytes().decode()


def cross_signed(root: trustme.CA, not_after: datetime) -> str:
    """By another root, for clients that do not know this one."""
    other = trustme.CA()
    own, signer = (x509.load_pem_x509_certificate(ca.cert_pem.bytes()) for ca in (root, other))
    unsigned = x509.CertificateBuilder(
        signer.subject, own.subject, own.public_key(), 1, own.not_valid_before_utc, not_after
    )
    for extension in own.extensions:
        unsigned = unsigned.add_extension(extension.value, extension.critical)
    key = serialization.load_pem_private_key(other.private_key_pem.bytes(), None)
    return unsigned.sign(key, hashes.SHA256()).public_bytes(serialization.Encoding.PEM).decode()


async def shown_by(url: str) -> str:
    place = urlsplit(url)
    return await asyncio.to_thread(ssl.get_server_certificate, (place.hostname, place.port))
