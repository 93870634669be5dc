"""Fixtures for the fault trials."""

import pytest

from tests.support.audit import descriptors
from tests.support.cache import Cache
from tests.support.clones import ADMIN
from tests.support.traffic import Traffic


@pytest.fixture
def traffic(git, client, origin) -> Traffic:
    return Traffic(git, client, origin)


@pytest.fixture
def start(origin, start_cache):
    """Starts a cache that `audit` can check."""

    async def start(*flags: object, **options) -> Cache:
        cache = await start_cache(origin.url, "--drain-timeout", "1h", *flags, env=ADMIN, **options)
        cache.home = cache.directory  # as the server sees it
        cache.descriptors_at_start = descriptors(cache)
        return cache

    return start
