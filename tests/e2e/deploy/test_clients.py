"""What a replica learns of a client through the chart's nginx: its address and its token."""

import aiohttp
import pytest

from cacheproxy.server.run import MAX_HEADER
from tests.e2e.deploy.chart import render
from tests.support import wire
from tests.support.git import checked_out
from tests.support.origin import signed_in
from tests.support.waiting import until

CLIENT, INGRESS = "127.0.0.2", "127.0.0.3"


async def logged_client(url, replicas, source, forwarded=None):
    def clients():
        events = (event for each in replicas for event in each.events("request"))
        return [event["client"] for event in events]

    before = len(clients())
    headers = {"X-Forwarded-For": forwarded} if forwarded else {}
    async with aiohttp.ClientSession(
        connector=aiohttp.TCPConnector(local_addr=(source, 0))
    ) as http:
        assert (await http.get(f"{url}/-/origins", headers=headers)).status == 200
    await until(lambda: len(clients()) > before, "the log")
    return clients()[-1]


@pytest.mark.parametrize("count", [1, 2], ids=["alone", "behind nginx"])
@pytest.mark.parametrize("proxies", [[], [INGRESS, "10.0.0.0/8", "fd00::/8"]], ids=["none", "some"])
async def test_only_a_trusted_proxy_can_name_the_client(node, origin, count, proxies):
    release = render(origin=origin.url, replicaCount=count, trustedProxies=proxies)
    if count == 1:
        replicas = [await node.start_replica(release)]
        url = replicas[0].git_url
    else:
        url, replicas = await node.deploy(release)
    for source, forwarded, expected in [
        (CLIENT, None, CLIENT),
        (CLIENT, "192.0.2.1", CLIENT),
        (CLIENT, f"192.0.2.1, {INGRESS}", CLIENT),
        (INGRESS, "junk", INGRESS),
        (INGRESS, "192.0.2.9, 192.0.2.1, 10.0.0.1", "192.0.2.1" if proxies else INGRESS),
    ]:
        assert await logged_client(url, replicas, source, forwarded) == expected, forwarded


async def test_a_replica_believes_only_the_ranges_of_nginx(node):
    replica = await node.start_replica(render(replicaCount=2, nginx={"podRanges": ["127.0.0.1"]}))
    for source, expected in [("127.0.0.1", "192.0.2.1"), (CLIENT, CLIENT)]:
        assert await logged_client(replica.git_url, [replica], source, "192.0.2.1") == expected


async def test_long_headers_and_odd_names_get_through(node, origin, git, client):
    token, repo = "t" * 7_000, await origin.add("c#/100%.git")
    fits = {"Authorization": "x" * (MAX_HEADER - len("Authorization"))}
    for login in (wire.basic("ci", token), fits):
        origin.grant(repo.name, login)
    front, _ = await node.deploy(render(origin=origin.url, replicaCount=2))
    url = f"{front}/c%23/100%25.git"

    assert (await client.info_refs(url, fits)).status == 200
    for length in (MAX_HEADER + 1, 2 * MAX_HEADER):
        assert (await client.info_refs(url, {"Authorization": "x" * length})).status == 400

    origin.reply_headers["Set-Cookie"] = "a=".ljust(63 * 1024, "x")
    assert checked_out(await git.clone(signed_in(url, "ci", token))) == repo.files
    push = f"{url}/info/refs?service=git-receive-pack"
    assert (await client.request("GET", push, headers=fits, max_field_size=2**16)).status == 200
    origin.reply_headers["Set-Cookie"] = "a=".ljust(64 * 1024, "x")
    assert (await client.request("GET", push, headers=fits)).status == 502
