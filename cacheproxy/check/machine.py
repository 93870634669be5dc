"""Git, the cache directory and the ports, which a running server may be using."""

import errno
import getpass
import http.client
import os
import re
import shutil
import socket
import ssl
import tempfile
from collections.abc import Iterator
from contextlib import closing, suppress
from pathlib import Path

from cacheproxy.check.findings import Finding, fault, ok, warning
from cacheproxy.client.git import Git
from cacheproxy.config import Settings
from cacheproxy.config.values import Address
from cacheproxy.errors import CacheproxyError, UsageError
from cacheproxy.store.directory import check_format, is_locked
from cacheproxy.units import format_size
from cacheproxy.upstream import peers

OLDEST_GIT = (2, 32)
_NETWORK_FILE_SYSTEMS = ("nfs", "nfs4", "cifs", "smb3")
_LOOPBACK_FOR = {"0.0.0.0": "127.0.0.1", "::": "::1"}
_PATIENCE = 3
_HELD = "is in use by a running cacheproxy"
_DIRECTORY_FIXES: dict[int | None, str] = {
    errno.EACCES: "give it to the user who runs the server, and run check as that user",
    errno.ENOSPC: "free some space, and set max_size below the disk's size",
    errno.EDQUOT: "raise the quota, or set max_size below it",
}


def examine(settings: Settings) -> Iterator[Finding]:
    yield _git()
    root = settings.cache_dir.absolute()
    try:
        yield from _directory(root, settings.max_size)
    except UsageError as error:
        what, _, fix = str(error).rpartition("; ")
        yield fault(what, fix)
    except OSError as error:
        yield fault(
            f"cache_dir: {_user()} cannot write in {root}: {error.strerror}",
            _DIRECTORY_FIXES.get(error.errno, "name a directory on a writable, local disk"),
        )
    yield (port := _port("listen", settings.listen))
    with suppress(OSError):
        if settings.listen.port and is_locked(root) != port.what.endswith(_HELD):
            yield warning(
                "a running server has either this directory or this port, but not both",
                "a second server needs its own of each; a restart of that one is fine",
            )
    if (admin := settings.admin_listen) and _collide(admin, settings.listen):
        yield fault("admin_listen has the same port as listen", "give it another port")
    elif admin:
        yield _port("admin_listen", admin)


def _collide(one: Address, other: Address) -> bool:
    is_wide = "0.0.0.0" in (one.host, other.host) and ":" not in one.host + other.host
    return one.port == other.port != 0 and (one.host == other.host or is_wide)


def _git() -> Finding:
    needed = "install git {}.{} or later".format(*OLDEST_GIT)
    try:
        version = Git.outside().version()
    except CacheproxyError as error:
        return fault(str(error), needed)
    name = f"git {'.'.join(map(str, version))}"
    return ok(name) if version >= OLDEST_GIT else fault(f"{name} is too old", needed)


def _directory(root: Path, max_size: int) -> Iterator[Finding]:
    nearest = next(each for each in (root, *root.parents) if each.exists())
    state = "will be created"
    if nearest == root:
        check_format(root)
        for each in root.iterdir():
            if each.name != "lost+found" and not os.access(each, os.R_OK | os.W_OK):
                raise PermissionError(errno.EACCES, f"{each.name} is not theirs")
        state = "is in use by a running server" if is_locked(root) else "is writable"
    with tempfile.TemporaryFile(dir=nearest, buffering=0) as file:
        file.write(b"\0")
    free = shutil.disk_usage(nearest).free
    yield ok(f"cache_dir: {root} {state}; {format_size(free)} free")
    if (kind := _file_system(nearest)) in _NETWORK_FILE_SYSTEMS:
        yield fault(f"cache_dir is on {kind}, where SQLite is not safe", "use a local disk")
    needed = max_size * 1.1  # the directory may pass its limit by a tenth
    if free < needed and (room := free + _size_of(root)) < needed:
        yield warning(
            f"max_size is {format_size(max_size)}, so the disk will fill up before the cache does",
            f"free some space, or set max_size to {format_size(room * 0.9)} or less",
        )


def _size_of(root: Path) -> int:
    total = 0
    for folder, _, names in os.walk(root):
        for name in names:
            with suppress(OSError):  # evicted meanwhile
                total += os.lstat(os.path.join(folder, name)).st_size
    return total


def _file_system(path: Path) -> str:
    device = path.stat().st_dev
    line = rf"^\d+ \d+ {os.major(device)}:{os.minor(device)} .*? - (\S+)"
    with suppress(OSError):
        mounts = Path("/proc/self/mountinfo").read_text(errors="replace")
        if found := re.search(line, mounts, re.MULTILINE):
            return found[1]
    return ""


def _user() -> str:
    try:
        return f"user {getpass.getuser()}"
    except (KeyError, OSError):  # a container's user may have no name
        return f"user {os.getuid()}"


def _port(key: str, address: Address) -> Finding:
    name = f"{key}: {address}"
    try:
        family, *_, place = socket.getaddrinfo(*address, type=socket.SOCK_STREAM)[0]
        # It never listens, so a server that starts meanwhile can still have the port.
        with socket.socket(family) as trial:
            trial.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
            trial.bind(place)
    except PermissionError:
        return warning(
            f"{name} needs a privilege that {_user()} lacks",
            "use a port from 1024, or give the server CAP_NET_BIND_SERVICE",
        )
    except OSError as error:
        if error.errno != errno.EADDRINUSE:
            return fault(f"{name}: {error.strerror}", "name an address of this machine, or :PORT")
        if _is_cache(address):
            return ok(f"{name} {_HELD}")
        return fault(f"{name} is in use by another program", "stop that, or choose another port")
    return ok(f"{name} is free")


def _is_cache(address: Address) -> bool:
    host, port = _LOOPBACK_FOR.get(address.host, address.host), address.port
    # Nothing secret is sent, and the certificate is for another name.
    anyone = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    anyone.check_hostname, anyone.verify_mode = False, ssl.CERT_NONE
    for connection in (
        http.client.HTTPConnection(host, port, timeout=_PATIENCE),
        http.client.HTTPSConnection(host, port, timeout=_PATIENCE, context=anyone),
    ):
        with closing(connection), suppress(OSError, http.client.HTTPException):
            connection.request("GET", "/healthz")
            return peers.CHAIN in connection.getresponse().headers
    return False
