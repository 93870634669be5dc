"""A working day: after each push, the first request of every kind."""

import contextlib
import sys
import time
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace

from benchmarks.cases.requests import misses
from benchmarks.conversation import Answer, Fetch, Talker
from benchmarks.replay import CLONES, Replay
from benchmarks.report import CACHE, MIRROR, ORIGIN, Row, Target
from benchmarks.rig import Rig, disk_used, in_turn
from cacheproxy.demo import DemoError
from cacheproxy.demo.cache import Cache

_FASTER_THAN_THE_MIRROR = {"depth 1": 4, "depth 50": 4, "blobless": 1, "full": 2}
_NEVER_SLOWER = Target("at most", 1.1, ORIGIN)
_ONE_FETCH_A_PUSH = Target("at most", 1.2, ORIGIN)
_BRANCHES = 20
Answers = dict[str, Answer]  # by column


class Day:
    def __init__(self, rig: Rig, replay: Replay, cache: Cache):
        self.rig, self.replay, self.cache = rig, replay, cache
        self.name = rig.publish(replay.path)
        self.urls = rig.columns(cache, self.name)
        self.talker = Talker(rig.object_format, lambda: rig.origin.traffic().total)
        self.wan = {CACHE: 0, ORIGIN: 0}
        self.hit_seconds = 0.0  # of the last checkout, or of its repeat if it had misses
        self.talker.ask(self.urls[CACHE], replay.clones()["full"])
        rig.await_idle(cache)

    def ask_all(self, requests: dict[str, Fetch], verify: bool) -> dict[str, Answers]:
        """The cache first and without a pause, then the baselines once it is idle."""
        rig, answers, packs = self.rig, dict[str, Answers](), []
        before = rig.origin.traffic().total
        for kind, fetch in requests.items():
            missed = misses(self.cache)
            answers[kind] = {CACHE: (answer := self.talker.ask(self.urls[CACHE], fetch))}
            self.wan[CACHE] -= answer.listing_bytes
            if verify and not fetch.haves:
                packs.append((self.talker.pack, fetch.wants))
            if fetch.lazy:
                if misses(self.cache) > missed:
                    answer = self.talker.ask(self.urls[CACHE], fetch)
                    self.wan[CACHE] -= answer.listing_bytes
                self.hit_seconds = answer.fetch_seconds
        rig.await_idle(self.cache)
        self.wan[CACHE] += rig.settled_traffic().total - before
        for pack, wants in packs:
            rig.checker.check_pack(pack, wants, partial=True)
        for kind, fetch in requests.items():
            before = rig.origin.traffic().total
            direct = answers[kind][ORIGIN] = self.talker.ask(self.urls[ORIGIN], fetch)
            if kind == "fetch":
                self.wan[ORIGIN] += rig.origin.traffic().total - before - direct.listing_bytes
            answers[kind][MIRROR] = self.talker.ask(self.urls[MIRROR], fetch)
            # What a fetch leaves out depends on whether the server has bitmaps.
            if not fetch.haves and answers[kind][CACHE].objects != direct.objects:
                raise DemoError(f"the cache's {kind} pack has other objects than the origin's")
        return answers

    def count_wan(self, column: str, requests: Iterable[Fetch]) -> None:
        before = self.rig.origin.traffic().total
        for fetch in requests:
            self.wan[column] -= self.talker.ask(self.urls[column], fetch).listing_bytes
        self.rig.await_idle(self.cache)
        self.wan[column] += self.rig.settled_traffic().total - before

    def requests(self, number: int) -> dict[str, Fetch]:
        """Each kind comes first in its turn. A checkout follows its blobless clone."""
        requests = {}
        for kind, fetch in in_turn(self.replay.clones() | self.replay.fetches(), number):
            requests[kind] = fetch
            if kind == "blobless":
                requests["checkout"] = self.replay.checkout()
        return requests


@contextlib.contextmanager
def _open_day(rig: Rig, pushes: int) -> Iterator[Day]:
    with rig.scratch() as scratch, rig.cache() as cache:
        replay = Replay(rig.git_dir, scratch / "origin.git", pushes, rig.object_format)
        yield Day(rig, replay, cache)


def working_day(rig: Rig) -> list[Row]:
    answers: dict[str, list[Answers]] = defaultdict(list)
    leading: dict[str, list[Answers]] = defaultdict(list)
    hits: dict[str, list[float]] = defaultdict(list)
    with _open_day(rig, rig.effort.pushes) as day, rig.cache() as lazy, rig.cache() as shallow:
        replay = day.replay
        if not replay.commits:
            raise DemoError("the repository has only one commit")
        others = {
            "checkouts": (lazy, replay.checkout),
            "shallow clones": (shallow, _shallow(replay)),
        }
        for cache, fill in others.values():
            _time_checkout(day, cache, fill())
        for number, commit in enumerate(replay.commits):
            print(f"push {number + 1} of {len(replay.commits)}", file=sys.stderr)
            replay.push(commit)
            requests = day.requests(number)
            for kind, answer in day.ask_all(requests, commit == replay.commits[-1]).items():
                answers[kind].append(answer)
            leading[first := next(iter(requests))].append(answers[first][-1])
            hits["a full clone"].append(day.hit_seconds * 1000)
            for name, (cache, fill) in others.items():
                hits[name].append(_time_checkout(day, cache, fill()))
        time.sleep(rig.effort.rest_seconds)
        disk = disk_used(day.cache.directory) / answers["full"][-1][ORIGIN].size
    mirror = [each[MIRROR].fetch_seconds * 1000 for each in answers["checkout"]]
    twelve = Target("at least", 12, MIRROR, speedup=True)
    wan = {column: [size / 1e3] for column, size in day.wan.items()}
    return [
        *_against_the_mirror(answers, leading),
        *(
            Row(f"checkout request, filled by {name}", "ms", {CACHE: times, MIRROR: mirror}, twelve)
            for name, times in hits.items()
        ),
        *(row for kind, each in answers.items() for row in _against_the_origin(kind, each)),
        Row("WAN bytes for the day", "kB", wan, _ONE_FETCH_A_PUSH),
        Row("disk after the day", "x the origin's pack", {CACHE: [disk]}, Target("at most", 2)),
    ]


def thin_day(rig: Rig) -> list[Row]:
    """The same requests, from an origin without bitmaps. With them, git sends loose files whole."""
    with _open_day(rig, rig.effort.pushes) as day:
        day.replay.words("config", "pack.useBitmaps", "false")
        for number, commit in enumerate(day.replay.commits):
            day.replay.push(commit)
            requests = day.requests(number)
            day.count_wan(CACHE, requests.values())
            day.count_wan(ORIGIN, [requests["fetch"]])
    wan = {column: [size / 1e3] for column, size in day.wan.items()}
    return [Row("WAN bytes for the day, without bitmaps", "kB", wan, _ONE_FETCH_A_PUSH)]


def upheavals(rig: Rig) -> list[Row]:
    """Changes that make the stored base less useful, or useless."""
    rows = []
    with _open_day(rig, 0) as day:
        replay = day.replay
        line = replay.words("rev-list", "--first-parent", "HEAD")

        def measure(event: str, requests: dict[str, Fetch]) -> None:
            answers = list(day.ask_all(requests, verify=True).values())
            rows.append(_worst(f"{event}, worst time", "ms", answers, _milliseconds, _NEVER_SLOWER))
            rows.append(_worst_size(event, answers))

        old = line[len(line) // 10]
        measure("an old commit", replay.clones(old) | {"checkout": replay.checkout(old)})
        for number in range(_BRANCHES):
            replay.commit(f"refs/heads/bench-{number}", line[number * 5 % len(line)])
        measure(f"{_BRANCHES} new branches", replay.clones())
        for number in range(_BRANCHES):
            replay.commit(branch := f"refs/heads/bench-{number}", branch)
        tips = {n: replay.clones(f"bench-{n}")["depth 1"] for n in range(_BRANCHES)}
        measure("a push to each", {f"depth 1 of {n}": tip for n, tip in tips.items()})
        replay.words("update-ref", "-d", "refs/heads/bench-0")
        measure("a deleted branch", replay.clones())
        for number in range(1, _BRANCHES):  # or they would still reach the old tip
            replay.words("update-ref", "-d", f"refs/heads/bench-{number}")
        replay.remember()
        replay.commit(replay.branch, line[min(3, len(line) - 1)])
        # The last round of their negotiation, since the server may not be ready in the first.
        fetches = {
            k: replace(f, arguments=[*f.arguments, "done"]) for k, f in replay.fetches().items()
        }
        measure("a force-push", replay.clones("HEAD") | fetches)
    return rows


def _shallow(replay: Replay) -> Callable[[], Fetch]:
    return lambda: replay.clones()["depth 1"]


def _time_checkout(day: Day, cache: Cache, fill: Fetch) -> float:
    """Milliseconds, in a cache that sees one kind of request besides."""
    url = f"{cache.url}/{day.name}"
    day.talker.ask(url, fill)
    seconds = day.talker.ask(url, day.replay.checkout()).fetch_seconds
    day.rig.await_idle(cache)
    return seconds * 1000


def _against_the_mirror(
    answers: dict[str, list[Answers]], leading: dict[str, list[Answers]]
) -> Iterator[Row]:
    def request(answer: Answer) -> float:
        return answer.fetch_seconds * 1000

    for kind in CLONES:
        factor = _FASTER_THAN_THE_MIRROR.get(kind)
        target = Target("at least", factor, MIRROR, speedup=True) if factor else None
        yield Row(f"{kind} request", "ms", _samples(answers[kind], request), target, MIRROR)
        if leading[kind]:
            samples = _samples(leading[kind], request)
            yield Row(f"{kind} request, when it brings the push", "ms", samples, None, MIRROR)
        yield _worst(f"{kind} request, worst", "ms", answers[kind], request, None, MIRROR)


def _against_the_origin(kind: str, answers: list[Answers]) -> Iterator[Row]:
    yield Row(f"{kind}, in all", "ms", _samples(answers, _milliseconds), _NEVER_SLOWER)
    yield _worst(f"{kind}, in all, worst", "ms", answers, _milliseconds, _NEVER_SLOWER)
    yield _worst_size(kind, answers)


def _milliseconds(answer: Answer) -> float:
    return answer.seconds * 1000


def _samples(answers: list[Answers], figure: Callable[[Answer], float]) -> dict[str, list[float]]:
    return {column: [figure(each[column]) for each in answers] for column in answers[0]}


def _worst_size(name: str, answers: list[Answers]) -> Row:
    target = Target("at most", 1.15, ORIGIN)
    return _worst(f"{name}, worst pack", "kB", answers, lambda each: each.size / 1e3, target)


def _worst(
    name: str,
    unit: str,
    answers: list[Answers],
    figure: Callable[[Answer], float],
    target: Target | None,
    baseline: str = ORIGIN,
) -> Row:
    worst = max(answers, key=lambda each: figure(each[CACHE]) / figure(each[baseline]))
    return Row(name, unit, _samples([worst], figure), target, baseline)
