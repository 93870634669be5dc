"""Real nginx with the chart's config, before stand-ins that record what it sends them."""

import asyncio
import string
from functools import partial

import pytest
from aiohttp import web

from tests.e2e.deploy.chart import render
from tests.support.waiting import PATIENCE

ROUTES = [
    "info/refs?service=git-upload-pack",
    "git-upload-pack",
    "git-receive-pack",
    "git-upload-archive",
    "info/lfs/objects/batch",
    "gitlab-lfs/objects/0123",
]


class Front:
    def __init__(self):
        self.url = ""
        self.replicas: list[str] = []
        self.seen: list[tuple[int, web.BaseRequest]] = []

    async def answer(self, request: web.BaseRequest) -> web.StreamResponse:
        return web.Response(headers={"Cacheproxy-Chain": "abc"})

    async def handle(self, number: int, request: web.BaseRequest) -> web.StreamResponse:
        self.seen.append((number, request))
        return await self.answer(request)


@pytest.fixture
async def front(node) -> Front:
    front = Front()
    for number in range(3):
        runner = web.ServerRunner(web.Server(partial(front.handle, number)), shutdown_timeout=0.05)
        await runner.setup()
        node.running.push_async_callback(runner.cleanup)
        await web.TCPSite(runner, "127.0.0.1", 0).start()
        front.replicas.append(f"http://127.0.0.1:{runner.addresses[0][1]}")
    front.url = await node.start_nginx(render(replicaCount=3), front.replicas)
    return front


async def test_every_route_and_spelling_of_a_repository_meets_one_replica(front, client):
    for number in range(5):
        front.seen.clear()
        for name in (
            f"g/r{number}",
            f"g/r{number}.git",
            f"g/%72{number}.git/",
            f"g/r{number}/.git",
            f"G/R{number}.GIT",
            f"g/%52{number}",
        ):
            for route in ROUTES:
                await client.request("GET", f"{front.url}/{name}/{route}")
        assert len(front.seen) == 6 * len(ROUTES)
        assert len({replica for replica, _ in front.seen}) == 1


async def test_forty_capitals_meet_the_replica_of_the_name_without_any(front, client):
    for number in range(10):
        name = f"{string.ascii_uppercase}/{number}-{string.ascii_uppercase[:14]}"
        for spelling in (name.lower(), name, name.title()):
            await client.info_refs(f"{front.url}/{spelling}")
    replicas = [replica for replica, _ in front.seen]
    assert replicas[::3] == replicas[1::3] == replicas[2::3] and len(set(replicas)) > 1


async def test_further_replica_takes_repositories_and_moves_no_others(front, node, client):
    smaller = await node.start_nginx(render(replicaCount=2), front.replicas)
    moves = set()
    for number in range(100):
        for url in (smaller, front.url):
            await client.info_refs(f"{url}/r{number}.git")
        moves.add(tuple(replica for replica, _ in front.seen[-2:]))
    assert {after for _, after in moves} == {0, 1, 2}
    assert {after for before, after in moves if before != after} == {2}


async def test_uri_and_headers_pass_unchanged(front, client):
    headers = {"Cacheproxy-Via": "def", "My_Token": "secret", "Host": "cache.example.com:81"}
    for target in ("//a/%2e%2e/b%2Fc.git/git-upload-pack", "/a%20b/./info/lfs/x?token=%2F"):
        response = await client.request("GET", front.url + target, headers=headers)
        assert response.headers["Cacheproxy-Chain"] == "abc"
        _, request = front.seen.pop()
        assert request.raw_path == target
        assert {name: request.headers[name] for name in headers} == headers


async def test_neither_request_nor_reply_is_held_back(front, client):
    arrived, read = asyncio.Event(), asyncio.Event()

    async def body():
        yield b"first"
        await asyncio.wait_for(arrived.wait(), PATIENCE)
        yield b"second"

    async def answer(request):
        await request.content.readexactly(5)
        arrived.set()
        await request.content.read()
        response = web.StreamResponse()
        response.content_length = 9  # even a buffering nginx passes chunks on
        await response.prepare(request)
        await response.write(b"0005\1")
        await read.wait()
        await response.write(b"0000")
        return response

    front.answer = answer
    async with client.http.post(f"{front.url}/r.git/git-receive-pack", data=body()) as response:
        assert await response.content.readexactly(5) == b"0005\1"
        read.set()


@pytest.mark.parametrize(
    ("route", "status", "tries"), [("git-upload-pack", 200, 2), ("git-receive-pack", 502, 1)]
)
async def test_fetch_is_sent_again_but_a_push_is_not(front, client, route, status, tries):
    async def die_once(request):
        body = await request.read()
        if len(front.seen) == 1:
            request.transport.abort()
        return web.Response(status=200 if body == b"0000" else 400)

    front.answer = die_once
    # One write, because nginx can repeat only a body that came whole with its headers.
    reader, writer = await asyncio.open_connection(*front.url.split("//")[1].split(":"))
    writer.write(f"POST /r/{route} HTTP/1.0\r\nHost: a\r\nContent-Length: 4\r\n\r\n0000".encode())
    reply = await asyncio.wait_for(reader.read(), PATIENCE)
    writer.close()
    assert (int(reply.split()[1]), len(front.seen)) == (status, tries)


async def test_replicas_own_502_reaches_the_client_and_moves_nothing(front, client):
    async def origin_is_down(_):
        return web.Response(status=502, text="the origin is down")

    front.answer = origin_is_down
    for _ in range(3):
        response = await client.request("POST", f"{front.url}/r.git/git-upload-pack")
        assert await response.text() == "the origin is down"
    assert [replica for replica, _ in front.seen] == [front.seen[0][0]] * 3
