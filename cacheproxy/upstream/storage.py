"""Fetches an origin's LFS hrefs, within the rules of hrefs.py. aiohttp's errors end here."""

import asyncio
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import aiohttp
from aiohttp.abc import AbstractResolver, ResolveResult
from cachetools import TTLCache
from yarl import URL

from cacheproxy.config import Settings
from cacheproxy.errors import BadHref, BadReply, UpstreamDown
from cacheproxy.protocol.lfs import Action
from cacheproxy.upstream import hrefs
from cacheproxy.upstream.headers import Headers
from cacheproxy.upstream.host import Host
from cacheproxy.upstream.hrefs import Trust
from cacheproxy.upstream.remote import REDIRECTS, Remote
from cacheproxy.upstream.session import Authorities, explain, proxy_for

_MAX_REQUESTS = 6  # for one href, with its redirects
_LOOKUP_TIMEOUT = 2.0
# A download has no keepalives, and git-lfs waits only 30 s.
SILENCE = 20.0
# What a look-up or a failed connection has shown about a server holds for so many seconds.
_KNOWN_FOR, _MAX_KNOWN = 60.0, 4096


class PublicResolver(AbstractResolver):
    """Refuses a name that has any address which is not public.

    Connections use the addresses that it has checked, so a name cannot change in between.
    """

    def __init__(self, resolver: AbstractResolver) -> None:
        self._resolver = resolver

    async def resolve(
        self, host: str, port: int = 0, family: socket.AddressFamily = socket.AF_UNSPEC
    ) -> list[ResolveResult]:
        found = await self._resolver.resolve(host, port, family)
        if not found or not all(hrefs.is_public(each["host"]) for each in found):
            raise BadHref(f"{host[:300]} is not public, and lfs_host does not list it")
        return found

    async def close(self) -> None:
        await self._resolver.close()


class Storage:
    def __init__(
        self,
        settings: Settings,
        session: aiohttp.ClientSession,
        public: aiohttp.ClientSession,
        resolver: PublicResolver,
        authorities: Authorities,
    ) -> None:
        """`public` connects by way of `resolver`."""
        self._settings, self._resolver = settings, resolver
        self._session, self._public, self._authorities = session, public, authorities
        # Why a name is refused; empty if it is not.
        self._names: TTLCache[str, str] = TTLCache(_MAX_KNOWN, _KNOWN_FOR)
        # By repository too, or one whose hrefs lead astray would stop caching for its whole host.
        self._failures: TTLCache[tuple[object, ...], str] = TTLCache(_MAX_KNOWN, _KNOWN_FOR)

    def forget_failures(self) -> None:
        self._failures.clear()

    async def check(self, remote: Remote, action: Action) -> tuple[URL, Trust]:
        """Raises BadHref for an action that is known, without a request, to be of no use."""
        url = hrefs.parse(action.href)
        if why := self._failures.get(_place(remote, url)):
            raise BadHref(why)
        trust = await self._trust_in(url, remote)
        hrefs.check_headers(action, trust, remote.credentials)
        return url, trust

    @asynccontextmanager
    async def get(
        self, remote: Remote, action: Action, headers: Headers
    ) -> AsyncIterator[aiohttp.ClientResponse]:
        """The answer at the end of any redirects, whatever its status."""
        url, trust = await self.check(remote, action)
        try:
            response = await self._follow(remote, action, url, trust, headers)
        except BadHref as error:
            self._failures[_place(remote, url)] = str(error)
            raise
        async with response:
            yield response

    async def _follow(
        self, remote: Remote, action: Action, url: URL, trust: Trust, headers: Headers
    ) -> aiohttp.ClientResponse:
        # A query is a signature, beside which storage refuses a login.
        is_at_first_server, with_login = True, not url.raw_query_string
        for _ in range(_MAX_REQUESTS):
            secret = list(action.headers) if is_at_first_server else []
            is_origin = is_at_first_server and trust is Trust.ORIGIN
            if is_origin:
                secret += hrefs.credentials_beside(
                    action, remote.credentials, with_login=with_login
                )
            response = await self._send(url, trust, [*secret, *headers])
            location = response.headers.get("Location")
            if response.status == 401 and is_origin and remote.credentials and not with_login:
                response.release()
                with_login = True
            elif response.status in REDIRECTS and location:
                response.release()
                before, url = url, hrefs.parse(location, url)
                is_at_first_server &= hrefs.server_of(url) == hrefs.server_of(before)
                trust, with_login = await self._trust_in(url, remote), not url.raw_query_string
            else:
                return response
        raise BadReply(f"{hrefs.shown(url)} redirects in a circle")

    async def _send(self, url: URL, trust: Trust, headers: Headers) -> aiohttp.ClientResponse:
        proxy = proxy_for(str(url), self._settings)
        # A proxy's own address is private, and it is the proxy that looks the name up.
        session = self._public if trust is Trust.PUBLIC and not proxy else self._session
        with _mapping_errors(url, connecting=True):
            async with asyncio.timeout(SILENCE):
                return await session.get(
                    url,
                    headers=headers,
                    allow_redirects=False,
                    proxy=proxy,
                    ssl=self._authorities.context,
                )

    async def _trust_in(self, url: URL, remote: Remote) -> Trust:
        trust = hrefs.trust_in(url, URL(remote.host.url), self._settings.lfs_host)
        if trust is Trust.PUBLIC:
            _, name, _ = hrefs.server_of(url)
            if (why := self._names.get(name)) is None:
                why = self._names[name] = await self._look_up(name)
            if why:
                raise BadHref(why)
        return trust

    async def _look_up(self, name: str) -> str:
        try:
            async with asyncio.timeout(_LOOKUP_TIMEOUT):
                await self._resolver.resolve(name)
        except BadHref as error:
            return str(error)
        except (OSError, ValueError):
            return f"{name[:300]} does not resolve here, and lfs_host does not list it"
        return ""


async def chunks(host: Host, response: aiohttp.ClientResponse) -> AsyncIterator[bytes]:
    """They count as that host's bytes. One object's fault is no outage of it, not even a parent's:
    a cache has to break off when its own source does.
    """
    while True:
        with _mapping_errors(response.url):
            async with asyncio.timeout(SILENCE):
                chunk = await response.content.readany()
        if not chunk:
            return
        host.received.inc(len(chunk))
        yield chunk


def _place(remote: Remote, url: URL) -> tuple[object, ...]:
    return remote.url, hrefs.server_of(url)


@contextmanager
def _mapping_errors(url: URL, *, connecting: bool = False) -> Iterator[None]:
    try:
        yield
    except (aiohttp.ClientError, OSError) as error:
        refused = aiohttp.ClientConnectorError | aiohttp.ClientHttpProxyError | TimeoutError
        kind = BadHref if connecting and isinstance(error, refused) else UpstreamDown
        raise kind(f"{hrefs.shown(url)} failed: {explain(error)}") from None
