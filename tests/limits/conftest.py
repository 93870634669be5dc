"""Every limit is tried on a server that cannot take much memory."""

import pytest

from tests.support.cache import COMMAND


@pytest.fixture
def capped(origin, start_cache):
    async def start(*flags, mebibytes=384):
        cap = f'ulimit -S -d {mebibytes * 1024} && exec "$@"'
        return await start_cache(origin.url, *flags, command=("sh", "-c", cap, "sh", *COMMAND))

    return start
