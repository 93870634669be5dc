"""Whether and how one repository can be cached, from a few small requests to its origin."""

import asyncio
import zlib
from collections.abc import AsyncIterator
from contextlib import aclosing
from dataclasses import dataclass

from cacheproxy.check.findings import Finding, fault, ok, warning
from cacheproxy.check.logins import login_for
from cacheproxy.check.upstreams import unreachable
from cacheproxy.client.address import without_secrets
from cacheproxy.config import OriginSettings, Settings
from cacheproxy.errors import (
    BadReply,
    CacheproxyError,
    LoginPage,
    NotFound,
    ProtocolError,
    Refusal,
    RemoteError,
    UpstreamDown,
    UsageError,
)
from cacheproxy.protocol import pack, refs
from cacheproxy.protocol.objects import BLOB, COMMIT, OID_SIZE, TREE, parse_oid, tree_entries
from cacheproxy.protocol.request import Request, lazy_fetch
from cacheproxy.protocol.response import PackfileReader, shallow_info
from cacheproxy.units import format_size
from cacheproxy.upstream.headers import Credentials
from cacheproxy.upstream.origins import Origin, Origins, admits
from cacheproxy.upstream.remote import REDIRECTS, Remote

PATIENCE = 60.0
_ENOUGH = 4096  # of an object, for a commit's tree or a tree's first entries
_ORIGINS_FAULT = "see to the origin; git cannot use it this way either"


@dataclass
class Repository:
    origin: Origin
    path: str
    was_found: bool = False

    @property
    def url(self) -> str:
        return f"{self.origin.host.url}/{self.path}"

    @classmethod
    def named(cls, name: str, origins: Origins) -> "Repository":
        try:
            return cls(*origins.find(name))
        except NotFound:
            places = (f"{o.host.url}/PATH or /{o.settings.prefix}/PATH" for o in origins.all)
            ways = ", ".join(places).replace(" //", " /")
            raise UsageError(f"{without_secrets(name)}: name a repository as {ways}") from None
        except ProtocolError as error:
            raise UsageError(f"{without_secrets(name)}: {error}") from None


async def examine(repository: Repository, settings: Settings) -> AsyncIterator[Finding]:
    try:
        async with asyncio.timeout(PATIENCE):
            remote, login = await _discover(repository)
            repository.was_found = True
            yield ok(f"the origin lets it be read {login}")
            if remote.path != repository.path:
                yield ok(f"it has moved to {remote.url}, and the cache follows")
            if not all(
                admits(repository.origin.settings, p) for p in (repository.path, remote.path)
            ):
                yield _ruled_out(repository.origin.settings)
                return
            async for finding in _abilities(remote, settings):
                yield finding
            for parent in repository.origin.parents:
                if parent.role == "parent":  # a sibling must not get the warm token
                    yield await _at_parent(Remote(parent, remote.path, remote.credentials))
    except TimeoutError:
        yield fault(f"the origin did not finish within {PATIENCE:.0f} s", _ORIGINS_FAULT)
    except Refusal as refusal:
        yield _refused(refusal, repository)
    except UpstreamDown as error:
        yield unreachable(error)
    except RemoteError as error:
        yield fault(f"the origin says: {error}", "check the path, and that it may be read")
    except LoginPage as error:
        yield fault(str(error), "check the path; a gateway must let Git's smart HTTP through")
    except CacheproxyError as error:
        yield fault(
            str(error), "check warm_token_file" if isinstance(error, UsageError) else _ORIGINS_FAULT
        )


async def _discover(repository: Repository) -> tuple[Remote, str]:
    """As git does: without a login first."""
    host, path = repository.origin.host, repository.path
    try:
        return await Remote(host, path, Credentials()).discover(), "without a login"
    except Refusal as refusal:
        if refusal.status != 401:
            raise
        credentials, whose = await login_for(repository.origin, repository.url)
        if not credentials:
            raise
    try:
        return await Remote(host, path, credentials).discover(), whose
    except Refusal as refusal:
        raise _LoginRefused(refusal, whose) from None


class _LoginRefused(Refusal):
    def __init__(self, refusal: Refusal, whose: str) -> None:
        super().__init__(refusal.status, refusal.headers, b"")
        self.whose = whose


def _ruled_out(settings: OriginSettings) -> Finding:
    rules = f"allow = {list(settings.allow)}, deny = {list(settings.deny)}"
    return fault("allow or deny rules it out, so clients get 403", f"change one: {rules}")


def _refused(refusal: Refusal, repository: Repository) -> Finding:
    what = f"the origin answers HTTP {refusal.status}"
    schemes = {v.split(" ")[0].lower() for n, v in refusal.headers if "authenticate" in n.lower()}
    if refusal.status in REDIRECTS:
        return fault(f"{what}, to outside its base URL", "set origin to the URL that it leads to")
    if refusal.status == 429:
        return fault(f"{what}: too many requests", "try again later")
    if isinstance(refusal, _LoginRefused):
        return fault(f"{what} {refusal.whose}", "check the path, and that this login may read it")
    if refusal.status != 401:
        return fault(what, "check the path: it is what follows the origin's URL in a clone URL")
    if not schemes:  # those that log in a connection have been left out
        return fault(
            f"{what}, and offers no login that can cross a cache, as NTLM and Negotiate cannot",
            "let the origin take tokens or passwords by Basic authentication",
        )
    return fault(
        f"{what}: the repository is private, or is not there",
        f"store a login for {repository.origin.host.url} in git's credential helper, or set "
        "CACHEPROXY_WARM_TOKEN, and check again; the cache itself needs neither",
    )


async def _abilities(remote: Remote, settings: Settings) -> AsyncIterator[Finding]:
    server = remote.server
    if not (tip := await _tip(remote)):
        yield warning("it has no branches yet", "check again after the first push")
        return
    yield ok(f"the origin speaks protocol v{server.version}, with {server.object_format} ids")
    if not settings.cache_clones:
        yield warning("clones and fetches pass through", "turn cache_clones on")
    elif await _is_shallow(remote, tip):
        yield warning(
            "the origin's own repository is shallow, so clones and fetches pass through",
            "run git fetch --unshallow there",
        )
    else:
        most = format_size(settings.max_size // 3)
        if settings.max_clone_objects:
            most += f" and {settings.max_clone_objects:,} objects"
        yield ok(f"clones and fetches are cached, up to {most} each")
    if "shallow" not in (each.decode("latin-1") for each in server.features):
        yield warning("the origin offers no shallow clones", "clone without --depth")
    if not server.filters:
        yield warning(
            "the origin offers no filters, so git turns a partial clone into a full one",
            "allow them on the origin; for stock git, set uploadpack.allowFilter",
        )
        return
    try:
        await _fetch_by_id(remote, tip)
        yield ok("partial clones and their lazy fetches are cached")
    except (Refusal, RemoteError) as error:
        yield warning(
            f"the origin refuses a lazy fetch ({error}), so partial clones cannot check out",
            "allow it on the origin; for stock git, set uploadpack.allowAnySHA1InWant",
        )


async def _tip(remote: Remote) -> bytes | None:
    object_format = remote.server.object_format
    reader, tip = refs.RefReader(object_format), None
    request = refs.request(object_format, refs.HEAD, refs.BRANCHES)
    # To its end, where a v0 origin says that it is shallow.
    async with aclosing(remote.command(request)) as chunks:
        async for chunk in chunks:
            with remote.blaming_host():
                tip = tip or next((ref.oid for ref in reader.feed(chunk)), None)
    return tip


async def _is_shallow(remote: Remote, tip: bytes) -> bool:
    """A shallow origin says so in any reply, and this one's pack is empty."""
    object_format, reader = remote.server.object_format, PackfileReader()
    request = Request("fetch", object_format, wants=[tip], haves=[tip], arguments=[b"done"])
    async with aclosing(remote.pack(request, reader)) as pieces:
        async for _ in pieces:
            if reader.in_pack:
                break
    return bool(shallow_info(bytes(reader.preamble), object_format)[0])


async def _fetch_by_id(remote: Remote, tip: bytes) -> None:
    """Goes from the commit down to a file. Each download is broken off at its first object."""
    object_format = remote.server.object_format
    request = lazy_fetch([tip], object_format)
    request.arguments[:0] = [b"deepen 1"] * (b"shallow" in remote.server.features)
    for _ in range(8):
        kind, start = await _first_object(remote, request)
        if kind == COMMIT:
            oid = parse_oid(start.partition(b"\n")[0].removeprefix(b"tree "), object_format)
        elif kind == TREE and (entries := list(tree_entries(start, OID_SIZE[object_format]))):
            oid = max(entries, key=lambda entry: entry[0] == BLOB)[1]
        else:
            return
        request = lazy_fetch([oid], object_format)


async def _first_object(remote: Remote, request: Request) -> tuple[int, bytes]:
    data, oid_size = b"", OID_SIZE[request.object_format]
    async with aclosing(remote.pack(request)) as pieces:
        async for piece in pieces:
            if len(data := data + piece) > 2 * _ENOUGH:
                break
    try:
        if not pack.parse_header(data):
            raise RemoteError("it sends an empty pack")
        header = pack.parse_entry_header(entry := data[pack.HEADER_SIZE :], oid_size)
        return header.type, zlib.decompressobj().decompress(entry[header.length :], _ENOUGH)
    except (ProtocolError, zlib.error):
        raise BadReply(f"{remote.host.title} sent a bad pack") from None


async def _at_parent(parent: Remote) -> Finding:
    try:
        await parent.discover()
    except CacheproxyError as error:
        return warning(
            f"{parent.host.title} does not serve it: {error}",
            f"make {parent.url} the same repository; until then, misses go past it",
        )
    return ok(f"{parent.host.title} serves it too")
