"""How each Git host signs a webhook's delivery, marks a push and names the repository."""

import binascii
import hmac
import json
from collections.abc import Mapping
from typing import Any
from urllib.parse import quote, unquote, urlsplit

from cacheproxy.errors import ProtocolError
from cacheproxy.protocol.paths import normalise

_GITEA, _GITLAB_TOKEN = "X-Gitea-Signature", "X-Gitlab-Token"
# Each holds an HMAC-SHA256 after this mark. The last is Bitbucket's; GitHub puts a SHA-1 there.
_SIGNATURES = {"X-Hub-Signature-256": "sha256=", _GITEA: "", "X-Hub-Signature": "sha256="}
_PUSHES = {
    "X-GitHub-Event": ("push",),
    "X-Gitea-Event": ("push",),
    "X-Gitlab-Event": ("Push Hook", "Tag Push Hook"),
    # Bitbucket Cloud, Data Center, and a mirror of Data Center.
    "X-Event-Key": ("repo:push", "repo:refs_changed", "mirror:repo_synchronized"),
}
_SYSTEM_PUSHES = ("push", "tag_push", "repository_update")
_FIELD = b"payload="
_MALFORMED = (ValueError, LookupError, TypeError, AttributeError, RecursionError)


class Delivery:
    def __init__(self, headers: Mapping[str, str], secret: str) -> None:
        self._headers, self._secret = headers, secret.encode()
        self._signers = [hmac.new(self._secret, digestmod="sha256")]
        self._field: _FormField | None = None
        if _GITEA in headers and "x-www-form-urlencoded" in headers.get("Content-Type", ""):
            # Gitea signs the JSON within a form. GitHub signs the form itself.
            self._field = _FormField()
            self._signers.append(hmac.new(self._secret, digestmod="sha256"))

    @property
    def is_signed(self) -> bool:
        return any(name in self._headers for name in _SIGNATURES)

    @property
    def is_unsigned_test(self) -> bool:
        """Bitbucket Data Center's "Test connection" may leave the secret out."""
        return self._headers.get("X-Event-Key") == "diagnostics:ping" and not self.is_signed

    @property
    def names_no_event(self) -> bool:
        """GitLab's system hooks all have one header, and name their event in the body."""
        return self._headers.get("X-Gitlab-Event") == "System Hook"

    @property
    def is_genuine(self) -> bool:
        """Of the body so far."""
        return self._carries(_GITLAB_TOKEN, self._secret) or any(
            self._carries(name, (mark + signer.hexdigest()).encode())
            for name, mark in _SIGNATURES.items()
            for signer in self._signers
        )

    def feed(self, chunk: bytes) -> None:
        self._signers[0].update(chunk)
        if self._field:
            self._signers[1].update(self._field.decode(chunk))

    def is_push(self, body: bytes) -> bool:
        if not self.names_no_event:
            return any(self._headers.get(name) in events for name, events in _PUSHES.items())
        try:
            return _payload(body).get("event_name") in _SYSTEM_PUSHES
        except _MALFORMED:
            raise ProtocolError("the payload is not a JSON object") from None

    def repository(self, body: bytes, origin_url: str) -> str:
        """Its path below the origin's base URL."""
        try:
            payload = _payload(body)
            if "project" in payload:  # GitLab
                project = payload["project"]
                name = _below(origin_url, project.get("web_url")) or project["path_with_namespace"]
            elif "full_name" in (repository := payload["repository"]):
                page = repository.get("links", {}).get("html", {}).get("href")  # Bitbucket Cloud
                name = (
                    _below(origin_url, page or repository.get("html_url"))
                    or repository["full_name"]
                )
            else:
                name = _on_data_center(repository, urlsplit(origin_url).path)
            return normalise(quote(name + ".git"))
        except _MALFORMED:
            raise ProtocolError(
                "the payload names no repository; use /-/webhook/REPOSITORY"
            ) from None

    def _carries(self, name: str, expected: bytes) -> bool:
        return hmac.compare_digest(self._headers.get(name, "").encode(errors="replace"), expected)


class _FormField:
    """Decodes `payload=VALUE` piece by piece, so that an unknown sender's body need not be held."""

    def __init__(self) -> None:
        self._to_skip, self._begun = len(_FIELD), b""

    def decode(self, chunk: bytes) -> bytes:
        text = self._begun + chunk[self._to_skip :]
        self._to_skip = max(0, self._to_skip - len(chunk))
        cut = text.find(b"%", -2)  # an escape that the next piece completes
        text, self._begun = (text, b"") if cut < 0 else (text[:cut], text[cut:])
        # Quoted-printable has the same escapes after another mark, and is decoded far faster.
        return binascii.a2b_qp(text.replace(b"+", b" ").replace(b"=", b"%3D").replace(b"%", b"="))


def _payload(body: bytes) -> Any:
    return json.loads(_FormField().decode(body) if body.startswith(_FIELD) else body)


def _below(base: str, page: str | None) -> str:
    """The base may end in a group, which a full name repeats. Empty for a page elsewhere."""
    return (
        unquote(page[len(base) + 1 :])
        if page and page.lower().startswith(f"{base.lower()}/")
        else ""
    )


def _on_data_center(repository: Any, base: str) -> str:
    """Bitbucket's clone URLs end in scm/KEY/SLUG, and the origin's base may hold the first two."""
    key, slug = repository["project"]["key"].lower(), repository["slug"]
    if base.lower().endswith(f"/scm/{key}"):
        return str(slug)
    return f"{key}/{slug}" if base.lower().endswith("/scm") else f"scm/{key}/{slug}"
