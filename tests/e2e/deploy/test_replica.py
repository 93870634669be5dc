"""The real server, started from the chart's config, arguments and environment."""

import ssl

from tests.e2e.deploy.chart import render
from tests.support.git import checked_out
from tests.support.tls import shown_by
from tests.support.waiting import until


async def test_origin_alone_gives_a_cache_that_passes_its_probes(node, git, client, origin, repo):
    release = render(origin=origin.url)
    replica = await node.start_replica(release)
    for _ in range(2):
        work = await git.clone(f"{replica.git_url}/{repo.name}", "--filter=blob:none")
        assert checked_out(work) == repo.files
    assert await replica.objects() == {"hit": 45, "miss": 45, "coalesced": 0}
    assert replica.packs()

    [container] = release.pods["cache"]["spec"]["containers"]
    urls = {"git": replica.git_url, "admin": replica.url}
    for kind in ("startup", "readiness", "liveness"):
        probe = container[f"{kind}Probe"]["httpGet"]
        assert (await client.request("GET", urls[probe["port"]] + probe["path"])).status == 200
    assert (await client.request("GET", f"{replica.git_url}/metrics")).status == 404
    assert await replica.stop() == 0


async def test_secrets_give_tls_on_both_sides_and_administration(
    node, authority, git, client, start_origin
):
    tls = ssl.create_default_context(ssl.Purpose.CLIENT_AUTH)
    authority.issue_cert("127.0.0.1").configure_cert(tls)
    origin = await start_origin(tls=tls)
    repo = await origin.add()
    node.secrets["admin"] = {"token": "open-sesame"}
    release = render(
        origin=origin.url,
        replicaCount=2,
        tls={"existingSecret": "tls"},
        upstreamCA={"existingSecret": "ca", "key": "bundle"},
        admin={"existingSecret": "admin"},
    )
    url, replicas = await node.deploy(release)
    assert url.startswith("https://")
    assert checked_out(await git.clone(f"{url}/{repo.name}", "--filter=blob:none")) == repo.files

    async def status(base: str) -> int:
        headers = {"Authorization": "Bearer open-sesame"}
        target = f"{base}/-/admin/repositories"
        return (await client.request("GET", target, headers=headers, ssl=node.trust)).status

    assert [await status(each.url) for each in replicas] == [200, 200]
    assert await status(url) == 404
    probe = release.pods["cache"]["spec"]["containers"][0]["readinessProbe"]
    assert probe["httpGet"]["scheme"] == "HTTPS"


async def test_a_renewed_certificate_reaches_nginx_and_the_replicas(node, authority, origin):
    release = render(origin=origin.url, replicaCount=2, tls={"existingSecret": "tls"})
    url, replicas = await node.deploy(release)
    renewed = authority.issue_cert("127.0.0.1")
    pem = renewed.cert_chain_pems[0].bytes().decode()
    assert await shown_by(url) == node.secrets["tls"]["tls.crt"]
    node.secrets["tls"] = {"tls.crt": pem, "tls.key": renewed.private_key_pem.bytes().decode()}
    node.update_secrets()
    for replica in replicas:
        await until(lambda replica=replica: replica.events("reloaded"), "the reload")
    for each in (url, *(replica.git_url for replica in replicas), replicas[0].url):
        assert await shown_by(each) == pem


async def test_region_takes_its_misses_from_the_hub(node, client, origin, repo):
    hub, _ = await node.deploy(render(origin=origin.url, replicaCount=2))
    await client.fetch(f"{hub}/{repo.name}", repo.blobs)
    region = await node.start_replica(render(origin=origin.url, parents=[hub]))
    await client.fetch(f"{region.git_url}/{repo.name}", repo.blobs)
    assert origin.wanted == sorted(repo.blobs)
