"""Git's output is handed on in whole lines, and in few parts."""

import pytest

from cacheproxy.store.listing import AT_ONCE, whole_lines

LINE = b"0123456789abcdef0123456789abcdef01234567 a/b\n"


async def parts_of(text, **options):
    async def pieces():
        for start in range(0, len(text), 4096):
            yield text[start : start + 4096]

    return [part async for part in whole_lines(pieces(), **options)]


@pytest.mark.parametrize(("share", "count"), [(0, 0), (0.9, 1), (1.1, 2), (3.5, 4)])
async def test_small_pieces_are_gathered(share, count):
    text = LINE * int(share * AT_ONCE / len(LINE))
    parts = await parts_of(text + b"cut off")
    assert b"".join(parts) == text and len(parts) == count
    assert all(part.endswith(b"\n") for part in parts)


async def test_a_line_longer_than_a_part_stays_whole():
    assert await parts_of(line := b"x" * 2 * AT_ONCE + b"\n") == [line]


async def test_a_reader_that_stops_early_gets_each_piece_at_once():
    parts = await parts_of(LINE * 200, eagerly=True)
    assert b"".join(parts) == LINE * 200 and len(parts) == 3
