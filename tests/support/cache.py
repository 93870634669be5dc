"""A cacheproxy server process, seen through its port, its log and its directory."""

import asyncio
import contextlib
import json
import os
import signal
import ssl
import sys
from pathlib import Path

import aiohttp
from prometheus_client.parser import text_string_to_metric_families

from benchmarks.constants import with_constants
from tests.support.launcher import Launcher
from tests.support.waiting import PATIENCE, until

# A new interpreter. A command from `with_constants` is forked instead; see `launcher`.
COMMAND = (sys.executable, "-m", "cacheproxy")
FORKED = with_constants({})
# One-blob misses in a row look like a walk, for which the cache would also pull the history.
NO_WALKS = ("--read-ahead", "false")


# Repacks as soon as a repository has changed, or never.
EAGERLY = {"repack.schedule.QUIET": 0.05, "repack.schedule.REST": 0}
EAGER = with_constants(EAGERLY)
NO_REPACKS = with_constants({"repack.schedule.QUIET": 1e6, "repack.schedule._AT_THE_LATEST": 1e6})
# No test needs the system's CAs, and loading them is a large part of start-up.
NO_CAS = {"SSL_CERT_FILE": os.devnull}


class Cache:
    def __init__(self, directory: Path, trust: ssl.SSLContext | None = None):
        self.directory = directory
        self.lines: list[str] = []
        self._trust = trust or True

    async def spawn(
        self, command: list[str], env: dict[str, str], launcher: Launcher | None = None
    ) -> None:
        if launcher and launcher.can_run(command):
            self.process = await launcher.run(command, env, env["HOME"])
        else:
            self.process = await asyncio.create_subprocess_exec(
                *command, env=env, cwd=env["HOME"], stderr=asyncio.subprocess.PIPE
            )
        self._reader = asyncio.create_task(self._read_log())

    async def wait_until_listening(self) -> None:
        await until(lambda: self.events("listening") or self._reader.done(), "start-up")
        assert self.events("listening"), "".join(self.lines)
        self.url = self.events("listening")[0]["url"].rstrip("/")

    async def exit_code(self) -> int:
        await asyncio.wait_for(asyncio.shield(self._reader), PATIENCE)
        return await self.process.wait()

    async def stop(self, how: signal.Signals = signal.SIGTERM) -> int:
        if self.process.returncode is None:
            with contextlib.suppress(ProcessLookupError):
                self.process.send_signal(how)
        return await self.exit_code()

    def events(self, name: str) -> list[dict]:
        records = (json.loads(line) for line in self.lines if line.startswith("{"))
        return [record for record in records if record["event"] == name]

    async def get(self, path: str) -> tuple[int, str]:
        timeout = aiohttp.ClientTimeout(PATIENCE)
        async with (
            aiohttp.ClientSession(timeout=timeout) as http,
            http.get(self.url + path, ssl=self._trust) as response,
        ):
            return response.status, await response.text()

    async def metric(self, name: str, **labels: str) -> float:
        """The sum of the samples of cacheproxy_<name> that carry these labels."""
        status, text = await self.get(f"/metrics?name[]=cacheproxy_{name}")
        assert status == 200
        # An older release sends the whole page, which is slow to parse.
        lines = [line for line in text.splitlines(True) if line.startswith(f"cacheproxy_{name}")]
        return sum(
            sample.value
            for family in text_string_to_metric_families("".join(lines))
            for sample in family.samples
            if sample.name == f"cacheproxy_{name}" and labels.items() <= sample.labels.items()
        )

    async def reaches(self, name: str, value: float, **labels: str) -> None:
        async def reached() -> bool:
            return await self.metric(name, **labels) >= value

        await until(reached, f"{name}{labels} to reach {value}")

    async def idle(self) -> None:
        """A client can have its whole reply before the server has counted it."""

        async def none_running() -> bool:
            return await self.metric("requests_in_flight") == 0

        await until(none_running, "running requests to end")

    async def objects(self) -> dict[str, float]:
        await self.idle()
        results = ("hit", "miss", "coalesced")
        return {result: await self.metric("objects_total", result=result) for result in results}

    def packs(self) -> list[Path]:
        return sorted((self.directory / "segments").rglob("*.pack"))

    def disk_usage(self) -> int:
        total = 0
        for folder, _, names in os.walk(self.directory):
            for name in names:
                with contextlib.suppress(FileNotFoundError):  # evicted meanwhile
                    total += Path(folder, name).lstat().st_size
        return total

    async def _read_log(self) -> None:
        async for line in self.process.stderr:
            self.lines.append(line.decode(errors="replace"))
