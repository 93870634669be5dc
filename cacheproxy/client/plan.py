"""Which caches to use, in what order, and the config that makes each one a promisor."""

import math
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

from cacheproxy.client import address, probe
from cacheproxy.client.git import Git, say
from cacheproxy.client.mapping import locate
from cacheproxy.errors import BadReply, NotFound, UpstreamDown, UsageError
from cacheproxy.gitconfig import helpers
from cacheproxy.gitconfig.credentials import credential_config
from cacheproxy.gitconfig.entries import Entries
from cacheproxy.gitconfig.places import Location, gets_login, is_safe
from cacheproxy.gitconfig.scripts import script

# A cache may be silent for 3 s over the origin's verdict and 1 s more until its first keepalive,
# and curl's running average takes a further second to notice 5 bytes.
LOW_SPEED_LIMIT, LOW_SPEED_TIME = 1, 6
_SAMPLES = 3


@dataclass(frozen=True)
class Wishes:
    caches: Sequence[str]
    nearest: bool = False
    allow_http: bool = False
    http_url: str | None = None
    lfs: bool = False
    timeout: float = probe.LOOKUP_TIMEOUT

    def __post_init__(self) -> None:
        for cache in self.caches:
            base = address.cache_base(cache)
            if self.lfs and not gets_login(base, self.allow_http):
                # It cannot fall back, so without the login every private repository would fail.
                raise UsageError(
                    f"--lfs: {base} is plain HTTP; use https://, or --allow-http-credentials"
                )
        if self.http_url is not None and not address.parse(self.http_url).root:
            raise UsageError("--http-url takes a URL that starts with https:// or http://")


def choose(git: Git, origin_url: str, wishes: Wishes, *, group: bool = False) -> list[Location]:
    """Leaves out a cache that cannot be asked: a guessed prefix could misdirect a credential."""

    def consider(cache: str) -> tuple[float, Location] | str:
        try:
            location = locate(
                cache, wishes.http_url or origin_url, git, group=group, timeout=wishes.timeout
            )
        except (UpstreamDown, BadReply, NotFound) as error:
            return str(error)
        return _latency(git, cache) if wishes.nearest else 0, location

    with ThreadPoolExecutor() as pool:
        results = list(pool.map(consider, dict.fromkeys(map(address.cache_base, wishes.caches))))
    usable = []
    for result in results:
        if isinstance(result, str):
            say(f"leaving a cache out: {result}")
        else:
            usable.append(result)
    usable.sort(key=lambda each: each[0])
    if wishes.nearest:
        for seconds, location in usable:
            say(f"{location.cache} is {seconds * 1000:.1f} ms away")
    if usable:
        _forget_failures(git)
    return [location for _, location in usable]


def _forget_failures(git: Git) -> None:
    """Or the helpers would leave out, for a while yet, a cache that has just answered."""
    forget = f'!{script("memory")}_retry_after=0; load_memory && rm -f "$_folder/memory"'
    git.with_config([("alias.cacheproxy-forget", forget)]).run("cacheproxy-forget")


def _latency(git: Git, cache: str) -> float:
    times = (probe.download(git, f"{cache}/healthz").seconds for _ in range(_SAMPLES))
    return min((seconds for seconds in times if seconds is not None), default=math.inf)


def promisor_config(name: str, locations: Sequence[Location], wishes: Wishes) -> Entries:
    """For the first of these caches, whose helper goes on to the others by itself.

    Without the remote's `url`, which a conditional include may not hold.
    """
    location = locations[0]
    return [
        (f"remote.{name}.promisor", "true"),
        # Or the first lazy fetch writes it, and that alone would keep the remote a promisor.
        (f"remote.{name}.partialCloneFilter", "blob:none"),
        (f"remote.{name}.skipFetchAll", "true"),
        (f"http.{location.url}.lowSpeedLimit", str(LOW_SPEED_LIMIT)),
        (f"http.{location.url}.lowSpeedTime", str(LOW_SPEED_TIME)),
        *credential_config(location, allow_http=wishes.allow_http),
        (f"cacheproxy.{location.url}.origin", location.origin),
        *route(location.url, locations, wishes),
    ]


def route(url: str, locations: Sequence[Location], wishes: Wishes) -> Entries:
    return helpers.route(url, locations, nearest=wishes.nearest, allow_http=wishes.allow_http)


def announce(git: Git, locations: Sequence[Location], wishes: Wishes, what: str = "files") -> None:
    order = " or " if wishes.nearest else ", then "
    nearest = ", whichever is nearest" * (wishes.nearest and len(locations) > 1)
    say(f"{what} come from {order.join(each.url for each in locations)}{nearest}, then the origin")
    for each in locations:
        if not gets_login(each.url, wishes.allow_http):
            say(
                f"{each.cache} is plain HTTP, so it gets no credential and can serve only a "
                "public repository; use https://, or --allow-http-credentials"
            )
            continue
        how = "" if is_safe(each.url) else ", unencrypted"
        say(f"for a private repository, {each.cache} gets your login for {each.origin}{how}")
        header = git.config_for("http.extraHeader", each.origin)
        basic = header.lower().replace(" ", "").startswith("authorization:basic")
        if header and not basic and header != git.config_for("http.extraHeader", each.url):
            say(
                "the origin's http.extraHeader is not a Basic login, so it is not handed over; "
                f"if it is your credential, set http.{each.url}.extraHeader too"
            )
