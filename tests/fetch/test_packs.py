"""What a pack from upstream may be: the depth of its deltas, and what they inflate to."""

import hashlib
import zlib
from itertools import pairwise

import pytest

from tests.support.faults import rewrite_pack
from tests.support.repos import MIB


def varint(number):
    return bytes([number]) if number < 128 else bytes([number & 127 | 128]) + varint(number >> 7)


def entry(type_, data, base=b""):
    size = len(data)
    head = bytes([(size > 15) << 7 | type_ << 4 | size & 15])
    return head + (varint(size >> 4) if size > 15 else b"") + base + zlib.compress(data, 1)


def chain(contents):
    """A pack in which each blob is a delta on the one before, and is that one and a byte more."""
    parts = [entry(3, contents[0])]
    for old, new in pairwise(contents):
        delta = varint(len(old)) + varint(len(new))
        for at in range(0, len(old), MIB):
            size = min(MIB, len(old) - at)
            delta += b"\xff" + at.to_bytes(4, "little") + size.to_bytes(3, "little")
        base = hashlib.sha1(b"blob %d\0%b" % (len(old), old)).digest()
        parts.append(entry(7, delta + b"\1" + new[-1:], base))
    pack = b"PACK\0\0\0\2" + len(parts).to_bytes(4) + b"".join(parts)
    return pack + hashlib.sha1(pack).digest()


@pytest.mark.parametrize(
    ("limit", "value", "fits", "over"),
    [
        ("max_delta_depth", "5", range(1, 7), range(1, 8)),
        ("max_delta_depth", "300", range(1, 302), range(1, 303)),
        ("max_inflated_size", "16MiB", [16 * MIB - 1, 16 * MIB], [16 * MIB, 16 * MIB + 1]),
    ],
)
async def test_a_pack_is_kept_up_to_the_limit_and_git_is_told_past_it(
    capped, origin, git, client, limit, value, fits, over
):
    async def offer(name, sizes):
        contents = [b"x" * size for size in sizes]
        repo = await origin.add(name, {str(len(content)): content for content in contents})
        origin.always(
            rewrite_pack(lambda _: chain(contents)),
            lambda seen: name in seen.path and repo.blobs[0] in seen.wants,
        )
        return repo

    cache = await capped("--" + limit.replace("_", "-"), value)
    await offer("over.git", over)
    result = await git("clone", "--filter=blob:none", f"{cache.url}/over.git", check=False)
    assert result.code and limit in result.stderr
    assert not cache.packs()

    blobs = (await offer("fits.git", fits)).blobs
    for _ in range(2):
        await client.fetch(f"{cache.url}/fits.git", blobs)
    assert sum("fits.git" in seen.path for seen in origin.fetches) == 1
