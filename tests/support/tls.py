"""Certificates for servers on loopback."""

import asyncio
import ssl
from pathlib import Path
from urllib.parse import urlsplit

import trustme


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


async def shown_by(url: str) -> str:
    place = urlsplit(url)
    return await asyncio.to_thread(ssl.get_server_certificate, (place.hostname, place.port))
