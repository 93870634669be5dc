"""Most tests lean on the raw client's check of a pack, so it must be able to fail."""

import hashlib
import zlib

import pytest

BLOB = b"\x32" + zlib.compress(b"hi")
BLOB_ID = hashlib.sha1(b"blob 2\0hi").digest()
# A ref-delta of 4 bytes: from 2 bytes to 1, by inserting "x".
DELTA = b"\x74" + BLOB_ID + zlib.compress(b"\2\1\1x")


def pack(*entries: bytes) -> bytes:
    body = b"PACK\0\0\0\2" + len(entries).to_bytes(4) + b"".join(entries)
    return body + hashlib.sha1(body).digest()


async def test_sound_pack_yields_its_ids(client):
    ids = await client.check_pack(pack(DELTA, BLOB), "sha1", strict=True)
    assert ids == {BLOB_ID.hex(), hashlib.sha1(b"blob 1\0x").hexdigest()}


@pytest.mark.parametrize("strict", [True, False])
async def test_duplicate_or_absent_base_is_refused(client, strict):
    with pytest.raises(AssertionError, match="twice"):
        await client.check_pack(pack(BLOB, BLOB), "sha1", strict)
    with pytest.raises(AssertionError, match="unresolved delta"):
        await client.check_pack(pack(DELTA), "sha1", strict)
