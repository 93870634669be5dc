"""The certificate that clients are shown."""

import os
import ssl
import time
from contextlib import suppress
from typing import Any

from cacheproxy.config import Settings, trust
from cacheproxy.errors import UsageError

_NO_CHECK_TIME = 0x200000  # OpenSSL's flag, for which Python has no name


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


def out_of_date(server: ssl.SSLContext | None) -> str | None:
    """Why every client would refuse it, if that is for its dates.

    Those of its chain do not count: a client may trust a root below an expired cross-certificate.
    """
    with suppress(ssl.SSLError):
        if server and (shown := as_seen(server)):
            if time.time() < ssl.cert_time_to_seconds(shown["notBefore"]):
                return "tls_cert: the certificate is not yet valid"
            if time.time() > ssl.cert_time_to_seconds(shown["notAfter"]):
                return "tls_cert: the certificate has expired"
    return None


def as_seen(server: ssl.SSLContext, name: str | None = None) -> Any:
    """By a client that trusts it. A handshake is Python's one public way to read a certificate."""
    anyone = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    anyone.check_hostname, anyone.verify_mode = False, ssl.CERT_NONE
    own = _handshake(anyone, server, None).getpeercert(binary_form=True)
    client = trust.like_git(pem=ssl.DER_cert_to_PEM_cert(own or b""))
    client.check_hostname = name is not None
    client.verify_flags |= _NO_CHECK_TIME
    return _handshake(client, server, name).getpeercert()


def _handshake(client: ssl.SSLContext, server: ssl.SSLContext, name: str | None) -> ssl.SSLObject:
    up, down = ssl.MemoryBIO(), ssl.MemoryBIO()
    near = client.wrap_bio(down, up, server_hostname=name)
    far = server.wrap_bio(up, down, server_side=True)
    for side in (near, far) * 3:
        with suppress(ssl.SSLWantReadError):
            side.do_handshake()
    return near


class Certificate:
    """New connections get the `current` one, and open ones keep theirs."""

    def __init__(self, first: ssl.SSLContext) -> None:
        self.current = first
        # Loading into a context that is in use would leave it broken if the key were wrong.
        # OpenSSL calls this in every handshake, whether or not the client names a server.
        first.sni_callback = self._choose

    def _choose(self, connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
        connection.context = self.current
