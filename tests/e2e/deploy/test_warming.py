"""Warming as the chart sets it up, with real replicas and real nginx."""

import pytest

from tests.e2e.deploy.chart import CHART, ORIGIN, helm, render
from tests.support.origin import BOB
from tests.support.waiting import until
from tests.warm.hooks import SECRET, assert_warm, deliver, warmed


async def test_single_replica_warms_at_once_with_the_secrets_token(node, origin, repo):
    origin.grant(repo.name, BOB)
    node.secrets["git"] = {"pat": "bob-secret"}
    warm = {"repositories": ["repo.git"], "token": {"existingSecret": "git", "key": "pat"}}
    release = render(origin=origin.url, warm=warm, config={"warm_user": "bob"})
    assert (await warmed(await node.start_replica(release)))["result"] == "ok"


async def test_only_a_repositorys_own_replica_warms_it(node, git, client, origin):
    repos = [await origin.add(f"team/{n}.git", {"file": b"%d" % n}) for n in range(5)]
    node.secrets["hook"] = {"secret": SECRET}
    warm = {"repositories": [r.name for r in repos], "webhook": {"existingSecret": "hook"}}
    url, replicas = await node.deploy(render(origin=origin.url, replicaCount=3, warm=warm))
    for number, repo in enumerate(repos):
        path = repo.name.removesuffix(".git") if number % 2 else repo.name
        assert await deliver(client, url, f"/{path}") == 202

    def triggers() -> list[str]:
        return [event["trigger"] for each in replicas for event in each.events("warmed")]

    await until(lambda: triggers().count("webhook") == len(repos), "every warm")
    for repo in repos:
        await assert_warm(git, origin, f"{url}/{repo.name}", repo.files)
    assert "schedule" not in triggers()


@pytest.mark.parametrize(
    "config",
    [
        {"warm_token": "x"},
        {"webhook_secret": "x"},
        {"origins": [{"origin": "https://b.example.com", "prefix": "b", "warm_token": "x"}]},
    ],
)
def test_secrets_are_kept_out_of_the_config_map(config):
    result = helm("template", "test", CHART, values={"origin": ORIGIN, "config": config})
    assert result.returncode and "use warm" in result.stderr
