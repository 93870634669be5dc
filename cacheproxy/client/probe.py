"""Small requests, made by git so that the user's CAs, proxy and credentials apply."""

import os
import re
import shlex
import subprocess
import tempfile
import time
from dataclasses import dataclass, replace
from pathlib import Path
from urllib.parse import urlsplit

from cacheproxy.client.address import is_http
from cacheproxy.client.git import Git, complaint
from cacheproxy.gitconfig.places import is_safe

LOOKUP_TIMEOUT = 5.0
# Longer than git waits for a silent cache, and enough for a distant SSH login.
_ACCESS_TIMEOUT = 10.0
_UNATTENDED = {
    "GIT_TERMINAL_PROMPT": "0",
    "GIT_ASKPASS": "",
    "GCM_INTERACTIVE": "never",
    "SSH_ASKPASS_REQUIRE": "never",
    # Only the trace has the status, and times that leave out git's own start-up.
    "GIT_TRACE_CURL": "2",
    "GIT_TRACE_CURL_NO_DATA": "1",
    "GIT_TRACE_REDACT": "1",
}
_TRACE = re.compile(r"(\d\d):(\d\d):(\d\d\.\d+) +(?:\S+:\d+ +)?(.*)")
_TROUBLE = re.compile(
    r"fail|unable|not resolve|problem|error|empty reply|not match|no alternative", re.I
)


@dataclass(frozen=True)
class Answer:
    ok: bool
    status: int | None = None  # of the last HTTP response
    seconds: float | None = None  # the quickest round trip
    body: str = ""
    error: str = ""
    from_cache: bool = False


def download(git: Git, url: str, timeout: float = LOOKUP_TIMEOUT) -> Answer:
    if not is_safe(url):  # an extraHeader that names no URL goes to every host
        git = git.with_config([(f"http.{url}.extraHeader", "")])
    with tempfile.TemporaryDirectory(prefix="cacheproxy-") as scratch:
        file = Path(scratch, "body")
        script = f"capabilities\nget {url} {file}\n\n"
        answer, trouble = _ask(git, [_transport(url), url, url], script, timeout)
        if file.exists():
            return replace(answer, ok=True, body=file.read_text("utf-8", "replace"))
    if answer.body and "get" not in answer.body.split():
        return _download_without_git(git, url, timeout)
    # Git's own message says only that the download failed.
    error = f"HTTP {answer.status}" if answer.status else trouble or answer.error
    return replace(answer, ok=False, error=error)


def reach(git: Git, remote: str) -> Answer:
    """The first step of a lazy fetch. Over HTTP, the body is the v2 advertisement, if any."""
    url = git.url_of(remote)
    if not is_http(url):
        started = time.monotonic()
        answer, _ = _ask(git, ["ls-remote", "--", remote, "HEAD"], "", _ACCESS_TIMEOUT)
        return replace(answer, seconds=time.monotonic() - started if answer.ok else None)
    # Not ls-remote, which a cache passes on to the origin. By name: the URL may hold a password.
    script = "stateless-connect git-upload-pack\n"
    answer, _ = _ask(git, [_transport(url), remote], script, _ACCESS_TIMEOUT)
    return replace(answer, ok=bool(answer.body))


def trust_fix(url: str, answer: Answer) -> str | None:
    """How to make git trust that server, if that is what failed."""
    if not re.search("certificate|SSL|TLS", answer.error):
        return None
    if os.environ.get("GIT_SSL_CAINFO"):
        return "add its CA to the file that GIT_SSL_CAINFO names, which overrides git's config"
    key = "http.{0.scheme}://{0.netloc}.sslCAInfo".format(urlsplit(url))
    return f"trust its CA: git config --global {shlex.quote(key)} /full/path/to/ca.pem"


def _transport(url: str) -> str:
    return f"remote-{url.partition(':')[0].lower()}"


def _ask(git: Git, args: list[str], script: str, timeout: float) -> tuple[Answer, str]:
    """Also returns the first trouble that curl reported."""
    try:
        result = git.with_env(_UNATTENDED).run(*args, stdin=script, timeout=timeout)
    except subprocess.TimeoutExpired:
        return Answer(False, error=f"no answer within {timeout:g} s"), ""
    status, sent, from_cache = None, None, False
    trips, messages, troubles = [], [], []
    for line in result.stderr.splitlines():
        if not (traced := _TRACE.fullmatch(line)):
            messages.append(line)
            continue
        when, text = int(traced[1]) * 3600 + int(traced[2]) * 60 + float(traced[3]), traced[4]
        if text.startswith("=> Send header: GET "):
            sent = when
        elif sent is not None and (reply := re.match(r"<= Recv header: HTTP/\S+ (\d+)", text)):
            trips.append((when - sent) % 86400)
            status, sent = int(reply[1]), None
        elif text.lower().startswith("<= recv header: cacheproxy-chain:"):
            from_cache = True
        elif text.startswith("== Info: ") and _TROUBLE.search(text):
            troubles.append(text.removeprefix("== Info: "))
    error, seconds = complaint("\n".join(messages)), min(trips, default=None)
    answer = Answer(result.returncode == 0, status, seconds, result.stdout, error, from_cache)
    return answer, complaint("".join(troubles[:1]))


def _download_without_git(git: Git, url: str, timeout: float) -> Answer:
    """Git before 2.38 cannot fetch a plain file, so follow its two commonest settings."""
    import http.client
    import urllib.request

    from cacheproxy.config import trust

    proxy = git.config_for("http.proxy", url)
    ca = os.environ.get("GIT_SSL_CAINFO") or git.config_for("http.sslCAInfo", url)
    try:
        context = trust.like_git(os.path.expanduser(ca) or None)
        opener = urllib.request.build_opener(
            urllib.request.ProxyHandler({"http": proxy, "https": proxy} if proxy else None),
            urllib.request.HTTPSHandler(context=context),
        )
        started = time.monotonic()
        with opener.open(url, timeout=timeout) as response:
            body = response.read(1024**2).decode(errors="replace")
        return Answer(True, response.status, time.monotonic() - started, body)
    except (OSError, http.client.HTTPException) as error:
        return Answer(False, error=complaint(str(error)))
