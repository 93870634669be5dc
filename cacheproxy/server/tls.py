"""The certificate that clients are shown."""

import ssl

from cacheproxy.config import Settings
from cacheproxy.errors import UsageError


def load_certificate(settings: Settings) -> ssl.SSLContext | None:
    if not settings.tls_cert:
        return None
    context = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    try:
        context.load_cert_chain(settings.tls_cert, settings.tls_key, password="")
    except OSError as error:
        if not isinstance(error, ssl.SSLError):
            why = f"cannot be read: {error.strerror}"
        elif error.reason in ("KEY_VALUES_MISMATCH", "NO_CERTIFICATE_ASSIGNED"):
            why = "the key is not that certificate's"
        else:
            why = "not a readable PEM certificate with its unencrypted key"
        raise UsageError(f"tls_cert, tls_key: {why}") from error
    return context


class Certificate:
    """New connections get the `current` one, and open ones keep theirs."""

    def __init__(self, first: ssl.SSLContext) -> None:
        self.current = first
        # Loading into a context that is in use would leave it broken if the key were wrong.
        # OpenSSL calls this in every handshake, whether or not the client names a server.
        first.sni_callback = self._choose

    def _choose(self, connection: ssl.SSLObject | ssl.SSLSocket, *_: object) -> None:
        connection.context = self.current
