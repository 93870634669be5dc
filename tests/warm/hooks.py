"""Deliveries as the hosts sign them, and checks of what a warm has left in a cache."""

import hmac

from tests.support.clones import settle
from tests.support.git import checked_out
from tests.support.waiting import until

SECRET = "hook-secret"
HOOKS = {"CACHEPROXY_WEBHOOK_SECRET": SECRET}


def signed(host: str, body: bytes, secret: str = SECRET) -> dict[str, str]:
    digest = hmac.new(secret.encode(), body, "sha256").hexdigest()
    return {
        "github": {"X-GitHub-Event": "push", "X-Hub-Signature-256": f"sha256={digest}"},
        "gitea": {"X-Gitea-Event": "push", "X-Gitea-Signature": digest},
        "gitlab": {"X-Gitlab-Event": "Push Hook", "X-Gitlab-Token": secret},
        "gitlab system": {"X-Gitlab-Event": "System Hook", "X-Gitlab-Token": secret},
        "bitbucket": {"X-Event-Key": "repo:push", "X-Hub-Signature": f"sha256={digest}"},
        "data center": {"X-Event-Key": "repo:refs_changed", "X-Hub-Signature": f"sha256={digest}"},
    }[host]


async def deliver(client, base, path="/repo.git", body=b"{}", host="github", headers=None) -> int:
    headers = signed(host, body) if headers is None else headers
    url = f"{base}/-/webhook{path}"
    return (await client.request("POST", url, data=body, headers=headers)).status


async def warmed(cache, count: int = 1) -> dict:
    """The log's record of that warm, once it has ended."""
    await until(lambda: len(cache.events("warmed")) >= count, f"warm number {count}")
    await settle(cache)
    return cache.events("warmed")[count - 1]


async def assert_warm(git, origin, url: str, files: dict, *options: str) -> None:
    before = len(origin.fetches)
    for kind in ("--depth=1", "--filter=blob:none"):
        assert checked_out(await git.clone(url, kind, *options)) == files
    assert origin.fetches[before:] == []
