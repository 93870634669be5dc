"""What caches tell each other, so that those which name each other neither circle nor deadlock.

A request's Via header lists the caches it has passed. An answer's Chain header, repeated in its
keepalives, lists the caches that its sender may wait for. A cache that finds itself in the first
answers with hits only; in the second, it asks that parent for hits only.
"""

import re
from collections.abc import Mapping, Sequence

from cacheproxy.protocol.request import Request

VIA = "Cacheproxy-Via"
CHAIN = "Cacheproxy-Chain"
HITS_ONLY = ("Cache-Control", "only-if-cached")
# Says that the wants are commits, which the request of a blobless clone does not show.
HISTORY = ("Cacheproxy-Wants", "history")
# The digest of the tags that the client was shown. A parent that knows it need not list them.
TAGS = "Cacheproxy-Tags"
# Which haves a ref listing named, by their places in the request. A parent sees no listings.
LISTED = "Cacheproxy-Listed"
# With how many of the haves to ask the origin first. A parent gets them all, as it may be behind.
FIRST_ROUND = "Cacheproxy-First-Round"
CHAIN_MESSAGE = b"cacheproxy-chain "
MAX_HOPS = 16
_MAX_IDS = 64
_MAX_PLACES = 512  # well within the 8 KiB that servers allow a header


def parse_ids(text: str) -> tuple[str, ...]:
    return tuple(re.findall(r"[0-9a-f]{16}", text)[:_MAX_IDS])


def parse_via(headers: Mapping[str, str], own_id: str) -> tuple[tuple[str, ...], bool]:
    """The caches that a request has passed, and whether it is to get hits only."""
    via = parse_ids(headers.get(VIA, ""))
    return via, headers.get(HITS_ONLY[0]) == HITS_ONLY[1] or own_id in via or len(via) >= MAX_HOPS


def parse_first_round(text: str, request: Request) -> int:
    """Zero unless a pull could have sent it, since any client can set the header."""
    is_plain = request.version == 2 and not (request.deepens or request.shallows)
    if not (is_plain and b"done" in request.arguments and re.fullmatch(r"[0-9]{1,4}", text)):
        return 0
    return int(text) if int(text) < len(request.haves) else 0


def format_places(places: Sequence[int]) -> str:
    return ",".join(map(str, places[:_MAX_PLACES]))


def parse_places(text: str) -> set[int]:
    return set(map(int, re.findall(r"[0-9]{1,4}", text)[:_MAX_PLACES]))
