"""Parsers for single values. Each raises ValueError with what it expected."""

import posixpath
import re
from dataclasses import dataclass
from ipaddress import IPv4Network, IPv6Network, ip_network
from pathlib import Path
from typing import NamedTuple
from urllib.parse import quote, unquote_to_bytes, urlsplit

from cacheproxy import log
from cacheproxy.units import format_size, parse_duration, parse_size

Network = IPv4Network | IPv6Network
# What cannot be a base URL: a name with .git, OWNER/NAME on a host without subgroups, and
# Azure DevOps' _git/NAME. Any other can be told only by asking the host.
_REPOSITORY_URL = re.compile(
    r"(https?://[^/]+)/(?:.*\.git|.*/_git/.+)|(https://(?:github\.com|bitbucket\.org))/[^/]+/.+",
    re.IGNORECASE,
)


class Address(NamedTuple):
    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


class HostRule(NamedTuple):
    name: str  # may begin with *.
    port: int | None  # None for the scheme's own


class WarmRule(NamedTuple):
    repository: str
    branch: str
    directory: str = ""  # only what a sparse checkout of it needs

    @property
    def is_pattern(self) -> bool:
        return any(char in self.repository for char in "*?[")


def address(text: str) -> Address:
    match = re.fullmatch(r"(?:(\[[0-9a-fA-F:.]+\]|[\w.-]*):)?([0-9]{1,5})", text)
    if not match or int(match[2]) > 65535:
        raise ValueError("expected HOST:PORT, such as 127.0.0.1:8080 or [::]:8080")
    host = "127.0.0.1" if match[1] is None else match[1].strip("[]") or "0.0.0.0"
    return Address(host, int(match[2]))


def host_rule(text: str) -> HostRule:
    name = r"\[[0-9a-f:.]+\]|(?:\*\.)?[\w-]+(?:\.[\w-]+)*"
    match = re.fullmatch(rf"({name})(?::([0-9]{{1,5}}))?", text.lower(), re.ASCII)
    if not match or not 0 < int(match[2] or 1) < 65536:
        raise ValueError("expected a host such as minio.example.com:9000 or *.s3.example.com")
    return HostRule(match[1].strip("[]"), int(match[2]) if match[2] else None)


def network(text: str) -> Network:
    try:
        return ip_network(text)
    except ValueError:
        raise ValueError("expected an address, or a range such as 10.0.0.0/8 or fd00::/8") from None


def proxy_url(text: str) -> str:
    try:
        parts = urlsplit(text)
        valid = parts.scheme in ("http", "https") and parts.hostname and parts.port != 0
    except ValueError:
        valid = False
    if not valid or re.search(r"\s", parts.netloc):
        raise ValueError("expected a URL that starts with https:// or http://")
    return text


def base_url(text: str) -> str:
    """One spelling for each base, because it is part of every stored repository's name."""
    parts = urlsplit(proxy_url(text))
    if "@" in parts.netloc:
        raise ValueError("leave the credentials out: each client sends its own")
    if parts.query or parts.fragment:
        raise ValueError("a base URL has no ? or # part")
    host = parts.netloc.lower().removesuffix(":443" if parts.scheme == "https" else ":80")
    path = quote(unquote_to_bytes(parts.path), safe="/~@+").rstrip("/")
    return f"{parts.scheme}://{host.encode('idna').decode()}{path}"


def origin_url(text: str) -> str:
    url = base_url(text)
    if match := _REPOSITORY_URL.fullmatch(url):
        base = next(filter(None, match.groups()))
        raise ValueError(
            f"that is one repository's URL; give the host's, such as {base}, and name the "
            "repository when you clone"
        )
    return url


def path(text: str) -> Path:
    if not text or "\0" in text:
        raise ValueError("expected a path")
    try:
        return Path(text).expanduser()
    except RuntimeError:
        raise ValueError("no such home directory") from None


def file(text: str) -> Path:
    if not path(text).is_file():
        raise ValueError("no such file")
    return path(text)


@dataclass(frozen=True)
class Size:
    least: int

    def __call__(self, text: str) -> int:
        if (value := parse_size(text)) < self.least:
            hint = "; is the unit missing?" * text[-1].isdigit()
            raise ValueError(f"must be at least {format_size(self.least)}{hint}")
        return value


@dataclass(frozen=True)
class Choice:
    words: tuple[str, ...]

    def __call__(self, text: str) -> str:
        if text.lower() not in self.words:
            raise ValueError(f"expected {', '.join(self.words[:-1])} or {self.words[-1]}")
        return text.lower()


log_level, log_format = Choice(log.LEVELS), Choice(log.FORMATS)
SWITCHES = ("true", "yes", "on", "1", "false", "no", "off", "0")


def timeout(text: str) -> float:
    if (value := parse_duration(text)) <= 0:
        raise ValueError("must be more than 0")
    return value


def switch(text: str) -> bool:
    if text.lower() not in SWITCHES:
        raise ValueError("expected true or false")
    return text.lower() in SWITCHES[:4]


def count(text: str) -> int:
    if not re.fullmatch(r"[0-9][0-9_]*", text) or int(text.replace("_", "")) < 1:
        raise ValueError("expected a whole number, 1 or more")
    return int(text.replace("_", ""))


def prefix(text: str) -> str:
    text = text.strip("/")
    if text and not re.fullmatch(r"\w[\w.-]*(/\w[\w.-]*)*", text, re.ASCII):
        raise ValueError("expected a path such as github or eu/gitlab")
    return text


def pattern(text: str) -> str:
    if not text.strip("/"):
        raise ValueError("expected a pattern such as team/*")
    return bare_name(text)


def warm_rule(text: str) -> WarmRule:
    branch = r"(?:refs/heads/)?([^:\s/][^:\s]*)"
    match = re.fullmatch(rf"/*([^:/][^:]*?)/*(?::{branch}|:(?:{branch})?:([^\0]+))?", text)
    if not match:
        raise ValueError(
            "expected a path on the origin, such as team/app.git, team/*:release/*"
            " or team/app.git:main:services/api"
        )
    return WarmRule(match[1], match[2] or match[3] or "HEAD", tracked_directory(match[4] or ""))


def tracked_directory(text: str) -> str:
    """As git's trees spell it. Empty for the top."""
    directory = posixpath.normpath(text.strip("/"))
    if directory.partition("/")[0] == "..":
        raise ValueError("expected a directory in the repository")
    return "" if directory == "." else directory


def user_name(text: str) -> str:
    if not re.fullmatch(r"[!-9;-~]+", text):
        raise ValueError("expected a user name in ASCII, with no colon or space")
    return text


def interval(text: str) -> float:
    if 0 < (value := parse_duration(text)) < 1:
        raise ValueError("must be 0, or at least 1s")
    return value


def bare_name(path: str) -> str:
    """Hosts ignore case and a .git ending, so rules about repositories must too."""
    return re.sub(r"(/?\.git|\s)+$", "", path.strip("/").casefold())


def secret(text: str) -> str:
    if not re.fullmatch(r"[ -~]+", text):
        raise ValueError("expected one line of printable ASCII")
    return text


def header_name(text: str) -> str:
    if not re.fullmatch(r"[A-Za-z0-9_-]+", text):
        raise ValueError("expected the name of an HTTP header")
    return text.lower()
