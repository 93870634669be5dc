"""The server's certificate as a client would see it, and the CAs that upstreams are trusted by."""

import ssl
import time
from collections.abc import Iterator
from urllib.parse import urlsplit

from cacheproxy.check.findings import Finding, fault, ok, warning
from cacheproxy.config import Settings
from cacheproxy.errors import UsageError
from cacheproxy.gitconfig.places import is_loopback
from cacheproxy.server.tls import as_seen, load_certificate, out_of_date
from cacheproxy.upstream.session import tls_context

_SOON = 14 * 86400
_RENEW = "renew it; a running server picks the new files up by itself"


def examine(settings: Settings) -> Iterator[Finding]:
    try:
        yield from _own(settings)
    except UsageError as error:
        yield fault(
            str(error),
            "put the server's certificate first in tls_cert and its unencrypted key in tls_key, "
            "both as PEM and readable by the server's user",
        )
    if settings.upstream_ca:
        try:
            tls_context(settings)
            yield ok(f"upstream_ca: {settings.upstream_ca} holds certificates")
        except UsageError as error:
            yield fault(str(error), "put the CA's certificate there, as PEM")


def _own(settings: Settings) -> Iterator[Finding]:
    if not (server := load_certificate(settings)):
        in_front = settings.trusted_proxy or (settings.public_url or "").startswith("https:")
        if not in_front and not is_loopback(f"http://{settings.listen}"):
            yield warning(
                "clients reach this cache over plain HTTP, which shows their passwords",
                "set tls_cert and tls_key, or put TLS in front and set public_url",
            )
        return
    if why := out_of_date(server):
        yield fault(why, _RENEW)
        return
    try:
        shown = as_seen(server)
    except ssl.SSLError as error:
        yield fault(f"tls_cert: {getattr(error, 'verify_message', error.reason)}", _RENEW)
        return
    ends = ssl.cert_time_to_seconds(shown["notAfter"])
    names = ", ".join(name for _, name in shown.get("subjectAltName", ())) or "its common name"
    what = f"tls_cert: for {names}, until {time.strftime('%Y-%m-%d %H:%M UTC', time.gmtime(ends))}"
    yield warning(f"{what}, which is soon", _RENEW) if ends - time.time() < _SOON else ok(what)
    if name := urlsplit(settings.public_url or "").hostname:
        try:
            as_seen(server, name)
        except ssl.SSLError:
            yield warning(
                f"tls_cert does not cover {name}, the host of public_url",
                "add that name to the certificate, unless a proxy in front shows another",
            )
