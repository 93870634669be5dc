"""Answers that an upstream has compressed."""

import zlib
from collections.abc import AsyncIterator, Callable, Mapping

from cacheproxy.errors import BadReply, CacheproxyError

# As git and git-lfs ask. Ref listings shrink to a third where the host compresses them.
ACCEPT_GZIP = ("Accept-Encoding", "gzip")
_PIECE = 256 * 1024


def is_gzip(headers: Mapping[str, str]) -> bool:
    return headers.get("Content-Encoding", "").lower() in ("gzip", "x-gzip")


async def inflate(
    chunks: AsyncIterator[bytes],
    sender: str,
    blame: Callable[[CacheproxyError], CacheproxyError] = lambda error: error,
) -> AsyncIterator[bytes]:
    """In bounded pieces, however much a chunk inflates to."""
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 16)
    try:
        async for chunk in chunks:
            while piece := inflater.decompress(chunk, _PIECE):
                chunk = inflater.unconsumed_tail
                yield piece
    except zlib.error:
        raise blame(BadReply(f"{sender} sent bad gzip")) from None
