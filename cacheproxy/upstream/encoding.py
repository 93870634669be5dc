"""Answers that an upstream has compressed."""

import zlib
from collections.abc import AsyncIterator, Mapping

_PIECE = 256 * 1024


def is_gzip(headers: Mapping[str, str]) -> bool:
    return headers.get("Content-Encoding", "").lower() in ("gzip", "x-gzip")


async def inflate(chunks: AsyncIterator[bytes]) -> AsyncIterator[bytes]:
    """In bounded pieces, however much a chunk inflates to."""
    inflater = zlib.decompressobj(zlib.MAX_WBITS | 16)
    async for chunk in chunks:
        while piece := inflater.decompress(chunk, _PIECE):
            chunk = inflater.unconsumed_tail
            yield piece
