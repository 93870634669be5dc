"""Runs git on both sides, and says where the cache did worse than the origin."""

import itertools
import os
import shlex
import shutil
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import NamedTuple

import pytest

from tests.e2e.compare import repositories
from tests.e2e.compare.snapshot import Snapshot, differences, snapshot
from tests.support.cache import COMMAND, Cache
from tests.support.clones import settle, troubles
from tests.support.git import Git, clean_environment, run
from tests.support.origin import Origin, is_listing

WAN_RATIO, WAN_SLACK, PACK_RATIO = 1.1, 20_000, 1.15
# What reading ahead may cost a walk that stops before it has used its last window.
OVERSHOOT = 3
# A command hangs if it takes this many times as long as direct, and over a minute.
_HANG = 10
# Seconds. Background work grows with the repository, not the command, and yields to other tests.
_BACKGROUND = 900 if os.environ.get("COMPARE") else 60
# In v0, git overlooks objects that it has just unpacked, and then follows fewer tags than in v2.
_SETTINGS = ("fetch.unpackLimit=1", "transfer.bundleURI=true")


class Fault(NamedTuple):
    state: str
    kind: str  # result, wan, warm, pack or log
    text: str


@dataclass
class Outcome:
    work: Path
    codes: list[int] = field(default_factory=list)
    stdout: list[bytes] = field(default_factory=list)
    stderr: str = ""
    seconds: float = 0
    pack_bytes: int = 0
    wan_bytes: int = 0
    asked: int = 0  # requests to the origin, besides ref listings
    not_cached: float = 0
    left: Snapshot = field(default_factory=dict, repr=False)

    @property
    def failed(self) -> bool:
        return any(self.codes)


class Sides:
    """`caches` is a chain, with the one that clients use first."""

    def __init__(self, git: Git, origin: Origin, caches: list[Cache], name: str, protocol: int = 2):
        self.git, self.origin, self.caches, self.protocol = git, origin, caches, protocol
        self.urls = {"direct": f"{origin.url}/{name}", "cached": f"{caches[0].url}/{name}"}
        self.faults: list[Fault] = []
        self.asks_anyway = lambda seen: False  # besides ref listings, when the cache is warm
        self._numbers = itertools.count()
        self._env: dict[str, dict[str, str]] = {"direct": {}, "cached": {}}

    async def attach(self, *flags: str) -> None:
        """The cached side then has the origin's URL too, and a system config of its own."""
        env = {"GIT_CONFIG_SYSTEM": str(self.git.home / "system"), "GIT_CONFIG_NOSYSTEM": "0"}
        attach = ("attach", "--cache", self.caches[0].url, "--system", self.origin.url, *flags)
        await run(*COMMAND, *attach, cwd=self.git.home, env=clean_environment(self.git.home) | env)
        await self.git("config", "--global", "cacheproxy.connectTimeout", "60")
        self.urls["cached"], self._env["cached"] = self.urls["direct"], env

    async def direct(self, steps: Sequence[str], start: Path | None = None) -> Outcome:
        outcome = await self._run("direct", steps, start, 1800)
        if "expected 'packfile', received 'shallow-info'" in outcome.stderr:
            # Git's server garbles the answer to want-ref with a depth.
            discard(outcome)
            outcome = await self._run(
                "direct", steps, start, 1800, "http.extraHeader=Without-Want-Ref: 1"
            )
        assert not outcome.left.get("fsck"), outcome.left["fsck"]
        return outcome

    async def compare(
        self,
        state: str,
        direct: Outcome,
        steps: Sequence[str],
        start: Path | None = None,
        *,
        warm: bool = False,
        origin_only: bool = False,
        read_ahead: str = "",
        stops_early: bool = False,
    ) -> Outcome:
        """Runs through the cache what gave `direct`, and notes the faults."""
        cached = await self._run("cached", steps, start, max(60, _HANG * direct.seconds))
        print(
            f"{state}: {cached.seconds:.1f} s (direct {direct.seconds:.1f}), WAN "
            f"{cached.wan_bytes:,} ({direct.wan_bytes:,}), packs {cached.pack_bytes:,} "
            f"({direct.pack_bytes:,}), {cached.asked} asked, {cached.not_cached:g} not cached"
        )

        def fault(kind: str, text: str) -> None:
            self.faults.append(Fault(state, kind, text))

        if cached.codes != direct.codes:
            told = f"direct: {direct.stderr[-500:]}\ncached: {cached.stderr[-500:]}"
            fault("result", f"exit {cached.codes}, and direct {direct.codes}\n{told}")
        elif cached.stdout != direct.stdout:
            fault("result", "other output")
        for difference in differences(direct.left, cached.left, read_ahead=read_ahead):
            fault("result", difference)
        if (
            cached.wan_bytes
            > (OVERSHOOT if stops_early else WAN_RATIO) * direct.wan_bytes + WAN_SLACK
        ):
            fault("wan", f"{cached.wan_bytes:,} bytes, and direct {direct.wan_bytes:,}")
        if cached.pack_bytes > (OVERSHOOT if stops_early else PACK_RATIO) * direct.pack_bytes:
            fault("pack", f"{cached.pack_bytes:,} bytes, and direct {direct.pack_bytes:,}")
        if warm and cached.asked and not direct.failed:
            if not origin_only:
                fault("warm", f"{cached.asked} requests besides ref listings")
            elif cached.not_cached < cached.asked:
                fault("warm", f"{cached.asked} passed on, {cached.not_cached:g} counted")
        for cache in self.caches:
            for event in await troubles(cache):
                if event["event"] != "not_local":
                    fault("log", str(event))
            print(*(line for line in cache.lines if '"event": "not_' in line), sep="", end="")
            cache.lines[:] = [line for line in cache.lines if "Traceback" in line]
        return cached

    def judge(self) -> None:
        """At the end, so that a cost hides no wrong result."""
        if self.faults:
            pytest.fail("\n".join(": ".join(fault) for fault in self.faults), pytrace=False)

    async def _run(
        self, side: str, steps: Sequence[str], start: Path | None, patience: float, *settings: str
    ) -> Outcome:
        """In a new directory, or a copy of `start`. It stops at the first step that fails."""
        outcome, url = Outcome(self.git.home / f"{side}-{next(self._numbers)}"), self.urls[side]
        if start:
            repositories.copy(start, outcome.work)
            await self.git("remote", "set-url", "origin", url, cwd=outcome.work)
        else:
            outcome.work.mkdir()
        packs = outcome.work.with_suffix(".packs")
        packs.touch()
        settings = (f"protocol.version={self.protocol}", *_SETTINGS, *settings)
        config = [word for setting in settings for word in ("-c", setting)]
        env = self._env[side] | {"GIT_TRACE_PACKFILE": str(packs)}
        options = {"cwd": outcome.work, "env": env, "check": False}
        counted, started = await self._not_cached(), time.monotonic()
        self.origin.log.clear()
        for step in steps:
            words = shlex.split(step.replace("{url}", url))
            try:
                result = await self.git(*config, *words, patience=patience, **options)
            except TimeoutError:
                raise AssertionError(f"git {step} hangs ({side})") from None
            outcome.codes.append(result.code)
            outcome.stdout.append(result.stdout.replace(bytes(outcome.work), b"WORK"))
            outcome.stderr = result.stderr
            if result.code:
                break
        outcome.seconds = time.monotonic() - started
        # What the cache goes on to fetch in the background counts too.
        await settle(*self.caches, patience=_BACKGROUND)
        outcome.wan_bytes = sum(seen.size for seen in self.origin.log)
        outcome.asked = sum(
            not (is_listing(seen) or self.asks_anyway(seen)) for seen in self.origin.log
        )
        outcome.not_cached = await self._not_cached() - counted
        outcome.pack_bytes = packs.stat().st_size
        packs.unlink()
        outcome.left = await snapshot(self.git, outcome.work)
        return outcome

    async def _not_cached(self) -> float:
        return await self.caches[0].metric("not_cached_total")


def discard(*outcomes: Outcome) -> None:
    for outcome in outcomes:
        shutil.rmtree(outcome.work)
