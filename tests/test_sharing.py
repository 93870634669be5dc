"""The one rule for work that requests share."""

import asyncio

import pytest

from cacheproxy.errors import RemoteError, SharedWorkFailed
from cacheproxy.sharing import InFlight
from cacheproxy.tasks import Tasks


async def test_only_the_leader_sees_the_error():
    table, over = InFlight(Tasks()), asyncio.Event()
    leader = table.start(["a", "b"], "work", over.wait())
    with pytest.raises(RemoteError, match="for alice"), leader.waiting():
        raise RemoteError("for alice")
    with pytest.raises(SharedWorkFailed) as caught, table.join("b").waiting():
        raise RemoteError("for alice")
    assert "alice" not in str(caught.value) and caught.value.__suppress_context__
    over.set()
    await table.running["work"]
    assert table.join("a") is None and not table.running


async def test_work_that_ends_leaves_a_newer_claim_on_its_key():
    table, never = InFlight(Tasks()), asyncio.Event()
    for work in ("old", "new"):
        table.start(["key"], work, never.wait())
    old, new = table.running.values()
    table.stop("old")
    await asyncio.wait([old])
    assert table.join("key").work == "new"
    table.close("new")
    assert table.join("key") is None and not new.done()
    table.stop("new")
    await asyncio.wait([new])
