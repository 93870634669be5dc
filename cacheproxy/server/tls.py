"""The certificate that clients are shown."""

import os
import re
import ssl
from contextlib import suppress
from pathlib import Path
from typing import Any

from cacheproxy.config import Settings, trust
from cacheproxy.errors import UsageError

_PEM = re.compile(r"-----BEGIN CERTIFICATE-----.*?-----END CERTIFICATE-----", re.DOTALL)
_OUT_OF_DATE = (9, 10)  # OpenSSL's codes for "not yet valid" and "has expired"


def load_certificate(settings: Settings) -> ssl.SSLContext | None:
    if not settings.tls_cert:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except OSError as error:
        if not isinstance(error, ssl.SSLError):
            file = settings.tls_key if os.access(settings.tls_cert, os.R_OK) else settings.tls_cert
            why = f"{file} cannot be read: {error.strerror}"
        elif error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            why = "the key is not that certificate's"
        else:
            why = "not a readable PEM certificate with its unencrypted key"
        raise UsageError(f"tls_cert, tls_key: {why}") from error
    return context


def out_of_date(server: ssl.SSLContext | None, settings: Settings) -> str | None:
    """Why every client would refuse it, if that is for its dates."""
    try:
        if server and settings.tls_cert:
            as_seen(server, settings.tls_cert)
    except OSError as error:
        if isinstance(error, ssl.SSLCertVerificationError) and error.verify_code in _OUT_OF_DATE:
            return f"tls_cert: the {error.verify_message}"
    return None


def as_seen(server: ssl.SSLContext, file: Path, name: str | None = None) -> Any:
    """By a client that trusts it. A handshake is Python's one public way to read a certificate."""
    own = _PEM.search(file.read_text(errors="replace"))
    client = trust.like_git(pem=own[0] if own else None)
    client.check_hostname = name is not None
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    near = client.wrap_bio(down, up, server_hostname=name)
    far = server.wrap_bio(up, down, server_side=True)
    for side in (near, far) * 3:
        with suppress(ssl.SSLWantReadError):
            side.do_handshake()
    return near.getpeercert()


class Certificate:
    """New connections get the `current` one, and open ones keep theirs."""

    def __init__(self, first: ssl.SSLContext) -> None:
        self.current = first
        # Loading into a context that is in use would leave it broken if the key were wrong.
        # OpenSSL calls this in every handshake, whether or not the client names a server.
        first.sni_callback = self._choose

    def _choose(self, connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
        connection.context = self.current
