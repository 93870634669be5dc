"""Which servers' certificates are trusted."""

import ssl


def like_git(ca_file: str | None = None, pem: str | None = None) -> ssl.SSLContext:
    """Trusts the certificates in `ca_file` or `pem`, or else the system's, as git would."""
    context = ssl.create_default_context(cafile=ca_file, cadata=pem)
    # An issuing CA is enough, without the root above it.
    context.verify_flags |= ssl.VERIFY_X509_PARTIAL_CHAIN
    # From 3.13 Python insists on extensions that a plain `openssl req -x509` leaves out.
    context.verify_flags &= ~ssl.VERIFY_X509_STRICT
    return context
