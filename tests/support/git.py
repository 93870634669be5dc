"""Real git, cut off from the configuration of the machine and its user."""

import asyncio
import os
import signal
from dataclasses import dataclass
from pathlib import Path

CONFIG = """\
[user]
name = Test
email = test@example.invalid
[init]
defaultBranch = main
templateDir =
[core]
fsync = none
[gc]
auto = 0
[maintenance]
auto = false
"""


def clean_environment(home: Path) -> dict[str, str]:
    """An allow-list, since GIT_SSL_CAINFO, proxy variables and the like override a test's flags."""
    return {"PATH": os.environ["PATH"], "HOME": str(home), "LC_ALL": "C"}


@dataclass
class Result:
    code: int
    stdout: bytes
    stderr: str

    @property
    def text(self) -> str:
        return self.stdout.decode().strip()


async def run(
    *command, cwd: Path, env=None, stdin: bytes = b"", check: bool = True, patience: float = 60
) -> Result:
    pipe = asyncio.subprocess.PIPE
    process = await asyncio.create_subprocess_exec(
        *map(str, command),
        cwd=cwd,
        env=env,
        stdin=pipe,
        stdout=pipe,
        stderr=pipe,
        start_new_session=True,
    )
    try:
        stdout, stderr = await asyncio.wait_for(process.communicate(stdin), patience)
    finally:
        if process.returncode is None:
            # The whole group: given a bad pack, git can go on spawning lazy fetches.
            os.killpg(process.pid, signal.SIGKILL)
            await process.wait()
    result = Result(process.returncode, stdout, stderr.decode(errors="replace"))
    assert result.code == 0 or not check, f"{command} failed:\n{result.stderr}"
    return result


class Git:
    def __init__(self, home: Path):
        self.home = home
        self._clones = 0
        home.mkdir()
        (home / ".gitconfig").write_text(CONFIG)
        self._env = clean_environment(home) | {
            "GIT_CONFIG_NOSYSTEM": "1",
            "GIT_TERMINAL_PROMPT": "0",
            "GIT_CEILING_DIRECTORIES": str(home.parent),
            "TMPDIR": str(home.parent),  # where the remote helpers remember failures
        }

    async def __call__(self, *args, cwd: Path | None = None, env=None, **options) -> Result:
        env = self._env | (env or {})
        return await run("git", *args, cwd=cwd or self.home, env=env, **options)

    async def clone(self, url: str, *options: str) -> Path:
        self._clones += 1
        work = self.home / f"clone-{self._clones}"
        await self("clone", *options, url, work)
        return work

    async def commit(self, work: Path, files: dict[str, bytes]) -> str:
        for name, content in files.items():
            (work / name).write_bytes(content)
        await self("add", ".", cwd=work)
        await self("commit", "-m", "Change", cwd=work)
        return (await self("rev-parse", "HEAD", cwd=work)).text


def checked_out(work: Path) -> dict[str, bytes]:
    paths = (path.relative_to(work) for path in work.rglob("*") if path.is_file())
    return {str(path): (work / path).read_bytes() for path in paths if path.parts[0] != ".git"}
