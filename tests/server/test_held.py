"""What clients can make the server hold: connections and verdicts."""

import asyncio
import contextlib

from tests.support import wire
from tests.support.waiting import PATIENCE, until

HEALTH = b"GET /healthz HTTP/1.1\r\nHost: x\r\n\r\n"
REFS = b"GET /repo.git/info/refs?service=git-upload-pack HTTP/1.1\r\nHost: x\r\n\r\n"


async def connect(stack, cache, message=b""):
    reader, writer = await asyncio.open_connection("127.0.0.1", cache.url.rpartition(":")[2])
    stack.callback(writer.close)
    writer.write(message)
    return reader, writer


async def status_line(stack, cache, message):
    reader, _ = await connect(stack, cache, message)
    with contextlib.suppress(ConnectionError):
        return await asyncio.wait_for(reader.readline(), PATIENCE)
    return b""


async def test_git_is_told_when_max_connections_are_open(capped, repo, git):
    cache = await capped("--max-connections", "3")
    listing = ("ls-remote", f"{cache.url}/repo.git")
    with contextlib.ExitStack() as stack:
        for _ in range(3):
            assert b" 200 " in await status_line(stack, cache, REFS)
        assert "max_connections" in (await git(*listing, check=False)).stderr
        assert b" 200 " in await status_line(stack, cache, HEALTH)
        lines = await asyncio.gather(*(status_line(stack, cache, HEALTH) for _ in range(150)))
        assert b"" in lines, "far past the limit, connections are closed unanswered"

    async def served():
        return (await git(*listing, check=False)).code == 0

    await until(served, "room for a connection")


async def test_idle_connections_are_dropped_and_busy_ones_are_not(capped, repo):
    cache = await capped("--client-timeout", "1")
    post = b"POST /repo.git/git-upload-pack HTTP/1.1\r\nHost: x\r\nContent-Length: 99\r\n\r\n00"
    with contextlib.ExitStack() as stack:
        states = {"silent": b"", "mid-header": HEALTH[:-5], "served": HEALTH, "mid-body": post}
        states["second header"] = HEALTH + HEALTH[:-5]
        idle = {name: await connect(stack, cache, sent) for name, sent in states.items()}
        reader, writer = await connect(stack, cache)
        for _ in range(15):
            writer.write(HEALTH)
            await reader.readuntil(b"ok\n")
            await asyncio.sleep(0.1)
        stalled, _ = idle.pop("mid-body")
        await asyncio.wait_for(stalled.readuntil(b"stopped arriving"), PATIENCE)
        reads = {asyncio.create_task(each.read()): name for name, (each, _) in idle.items()}
        _, still_open = await asyncio.wait(reads, timeout=PATIENCE)
        assert not [reads[read] for read in still_open]


async def test_the_least_recently_used_verdict_makes_room(capped, origin, repo, client):
    cache = await capped("--max-verdicts", "3")

    async def is_held(user):
        before = len(origin.log)
        response = await client.info_refs(f"{cache.url}/repo.git", wire.basic(user, "x"))
        assert response.status == 200
        return len(origin.log) == before

    assert [await is_held(user) for user in "abcabc"] == [False] * 3 + [True] * 3
    assert [await is_held(user) for user in "adacb"] == [True, False, True, True, False]
    assert await cache.metric("verdicts") == 3
