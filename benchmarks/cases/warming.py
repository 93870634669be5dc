"""The first jobs after a push, from a cache that a webhook has warmed."""

import hashlib
import hmac
import secrets
import shutil
import time
import urllib.request
from collections import defaultdict

from benchmarks.cases.clones import KINDS, commit_one_change
from benchmarks.conversation import Talker
from benchmarks.replay import Replay
from benchmarks.report import CACHE, ORIGIN, REPEAT, Row, Samples, Target
from benchmarks.rig import Rig, in_turn, wait_while
from cacheproxy.demo import DemoError
from cacheproxy.demo.cache import Cache
from cacheproxy.demo.git import git

_NAME = "first checkout after a push and its webhook"


def after_push(rig: Rig) -> list[Row]:
    secret, fetched = secrets.token_hex(16), 0.0
    seconds: Samples = defaultdict(list)
    with rig.scratch() as scratch:
        repo, work, file = rig.writable_copy(scratch), scratch / "work", scratch / "secret"
        file.write_text(secret)
        name = rig.publish(repo)
        with rig.cache(f"--warm={name}", f"--webhook-secret-file={file}") as cache:
            _await_warm(rig, cache)
            urls = rig.columns(cache, name)
            for number in range(min(rig.effort.rounds, 3)):
                commit_one_change(repo)
                _deliver(f"{cache.url}/-/webhook/{name}", secret)
                _await_warm(rig, cache)
                for column, url in in_turn({c: urls[c] for c in (CACHE, ORIGIN)}, number):
                    start = time.perf_counter()
                    git("clone", "--quiet", "--filter=blob:none", url, work)
                    seconds[column].append(time.perf_counter() - start)
                    if git("-C", work, "rev-parse", "HEAD") != git("-C", repo, "rev-parse", "HEAD"):
                        raise DemoError(f"{url} did not show the push")
                    shutil.rmtree(work)
            rig.await_idle(cache)
            # Over all rounds, and nothing but these checkouts has asked this cache.
            for result in ("miss", "coalesced"):
                fetched += cache.metric("cacheproxy_objects_total", result=result)
    return [
        Row(f"{_NAME}, from upstream", "objects", {CACHE: [fetched]}, Target("at most", 0)),
        Row(_NAME, "s", dict(seconds), Target("at most", 1, ORIGIN)),
    ]


def first_job(rig: Rig) -> list[Row]:
    """Whole conversations, each with a new token."""
    secret, talker = secrets.token_hex(16), Talker(rig.object_format, lambda: 0)
    times: dict[str, Samples] = defaultdict(lambda: defaultdict(list))
    with rig.scratch() as scratch:
        replay = Replay(rig.git_dir, scratch / "origin.git", rig.effort.rounds, rig.object_format)
        (file := scratch / "secret").write_text(secret)
        name = rig.publish(replay.path)
        with rig.cache(
            f"--warm={name}", "--warm-history", f"--webhook-secret-file={file}"
        ) as cache:
            _await_warm(rig, cache)
            for commit in replay.commits:
                replay.push(commit)
                _deliver(f"{cache.url}/-/webhook/{name}", secret)
                _await_warm(rig, cache)
                for kind in KINDS:
                    for column in (CACHE, REPEAT):
                        answer = talker.ask(f"{cache.url}/{name}", replay.clones()[kind])
                        times[kind][column].append(answer.seconds * 1000)
                        rig.await_idle(cache)
    target = Target("at most", 1.1, REPEAT)
    return [
        Row(f"first {kind} clone after a push and its webhook", "ms", dict(samples), target)
        for kind, samples in times.items()
    ]


def _deliver(url: str, secret: str) -> None:
    body = b"{}"
    signature = hmac.new(secret.encode(), body, hashlib.sha256).hexdigest()
    headers = {"X-GitHub-Event": "push", "X-Hub-Signature-256": f"sha256={signature}"}
    opener = urllib.request.build_opener(urllib.request.ProxyHandler({}))
    opener.open(urllib.request.Request(url, body, headers), timeout=30).close()


def _await_warm(rig: Rig, cache: Cache) -> None:
    failure = "the cache never finished warming"
    wait_while(lambda: cache.metric("cacheproxy_warm_pending"), failure, 600, 0.05)
    rig.await_idle(cache)
