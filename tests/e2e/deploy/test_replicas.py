"""Real nginx with the chart's config, before three real replicas."""

import signal

import pytest

from tests.e2e.deploy.chart import render
from tests.support.git import checked_out
from tests.support.lfs import action_for, add_repository, counted
from tests.support.repos import KIB, MIB, noise


@pytest.fixture
async def region(node, origin):
    hot = {"hotRepositories": ["team/hot.git"]}
    return await node.deploy(render(origin=origin.url, replicaCount=3, nginx=hot))


async def busy(replicas) -> list:
    return [each for each in replicas if await each.metric("requests_total")]


async def test_repository_sticks_to_one_replica_and_survives_its_death(region, git, origin, repo):
    url, replicas = region
    for name in ("repo.git", "repo.git/", "repo.git"):
        assert checked_out(await git.clone(f"{url}/{name}", "--filter=blob:none")) == repo.files
    [owner] = await busy(replicas)
    assert await owner.objects() == {"hit": 90, "miss": 45, "coalesced": 0}

    await owner.stop(signal.SIGKILL)
    for _ in range(2):
        assert checked_out(await git.clone(f"{url}/repo.git", "--filter=blob:none")) == repo.files
    [heir] = await busy(each for each in replicas if each is not owner)
    assert await heir.objects() == {"hit": 45, "miss": 45, "coalesced": 0}


async def test_hot_repository_is_served_by_every_replica(region, git, origin):
    url, replicas = region
    repo = await origin.add("team/hot.git")
    for _ in range(20):
        work = await git.clone(f"{url}/{repo.name}", "--filter=blob:none")
        assert checked_out(work) == repo.files
        assert (await git("rev-list", "--count", "HEAD", cwd=work)).text == "3"
        if await busy(replicas) == replicas:
            break
    assert await busy(replicas) == replicas


async def test_one_conversation_about_a_hot_repository_stays_on_one_replica(region, git, origin):
    url, replicas = region
    repo = await origin.add("team/hot.git")
    await git.clone(f"{url}/{repo.name}")
    [replica] = await busy(replicas)
    await replica.reaches("requests_total", 3)


async def test_checkout_of_25000_files_and_a_large_push_get_through(region, git, origin, repo):
    url, _ = region
    wide = await origin.add("wide.git", {f"d{n % 100}/{n}": b"%d\n" % n for n in range(25_000)})
    assert checked_out(await git.clone(f"{url}/{wide.name}", "--filter=blob:none")) == wide.files

    work = await git.clone(f"{url}/{repo.name}", "--config=core.compression=0")
    commit = await git.commit(work, {"large": noise(40 * MIB)})
    await git("push", cwd=work)
    assert (await git("rev-parse", "main", cwd=repo.path)).text == commit


@pytest.mark.parametrize("name", ["assets.git", "team/hot.git"])
async def test_lfs_objects_stay_with_one_replica_and_survive_its_death(
    region, git, git_lfs, origin, name
):
    url, replicas = region
    files = {f"{n}.bin": noise(n * 100 * KIB + 1) for n in range(12)}
    repo = await add_repository(origin, files, name)
    for _ in range(2):
        for _ in range(2):
            assert checked_out(await git.clone(f"{url}/{name}")) == repo.files
            counts = {each: found for each in replicas if (found := await counted(each))}
        [(owner, count)] = counts.items()
        assert count == {"miss": 12, "hit": 12}
        assert not any([await each.metric("requests_total", code="403") for each in replicas])
        await owner.stop(signal.SIGKILL)
        replicas = [each for each in replicas if each is not owner]


async def test_lfs_hrefs_have_the_scheme_that_the_client_used(region, origin, repo, client):
    url, _ = region
    origin.lfs.add(repo.name, {"a.bin": b"a"})
    ingress = {"X-Forwarded-For": "10.0.0.1", "Host": "cache.example.com"}
    for headers, base in (
        ({}, url),
        (ingress | {"X-Forwarded-Proto": "https"}, "https://cache.example.com"),
        (ingress, origin.url),
    ):
        action = await action_for(client, f"{url}/{repo.name}", b"a", headers)
        assert action["href"].startswith(f"{base}/{repo.name}/")
