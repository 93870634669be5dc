"""Runs the user's git, and reads its config."""

import os
import signal
import subprocess
import sys
from collections.abc import Iterable, Mapping
from contextlib import suppress
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

from cacheproxy.errors import CacheproxyError, UsageError
from cacheproxy.gitconfig.entries import Entries

NO_GIT = "git is not installed, or not on PATH"


@dataclass(frozen=True)
class Git:
    env: Mapping[str, str] = field(default_factory=dict)  # on top of the process's own
    directory: Path | None = None

    @classmethod
    def outside(cls) -> "Git":
        """Blind to whatever repository the current directory is in, as `git clone` is."""
        return cls({"GIT_DIR": os.devnull})

    @classmethod
    def here(cls) -> "Git":
        found = cls().run("rev-parse", "--git-dir")
        if found.returncode:
            raise UsageError(f"run this in a clone: {complaint(found.stderr)}")
        return cls()

    def at(self, repository: Path) -> "Git":
        """In a work tree or a git directory, whatever repository the environment names."""
        top = repository.absolute()
        inside = top / ".git" if (top / ".git").exists() else top
        return Git({**self.env, "GIT_DIR": str(inside), "GIT_WORK_TREE": str(top)}, top)

    def with_config(self, entries: Iterable[tuple[str, str]]) -> "Git":
        """Through the environment, which other users cannot read as they can a command line."""
        env = dict(self.env)
        count = int((os.environ | env).get("GIT_CONFIG_COUNT") or 0)
        for key, value in entries:
            env |= {f"GIT_CONFIG_KEY_{count}": key, f"GIT_CONFIG_VALUE_{count}": value}
            count += 1
        return replace(self, env=env | {"GIT_CONFIG_COUNT": str(count)})

    def with_env(self, env: Mapping[str, str]) -> "Git":
        return replace(self, env={**self.env, **env})

    def run(
        self, *args: str, stdin: str = "", timeout: float | None = None
    ) -> subprocess.CompletedProcess[str]:
        """Without a terminal, so that nothing can prompt. May raise TimeoutExpired."""
        try:
            process = subprocess.Popen(
                ["git", *args],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.PIPE,
                env=os.environ | dict(self.env),
                cwd=self.directory,
                start_new_session=True,
            )
        except FileNotFoundError:
            raise UsageError(NO_GIT) from None
        with process:
            try:
                # As bytes, since on Windows text would end its lines in a way that git refuses.
                output = process.communicate(stdin.encode(errors="surrogateescape"), timeout)
            except BaseException:
                kill(process)
                raise
        stdout, stderr = (each.decode(errors="surrogateescape") for each in output)
        return subprocess.CompletedProcess(args, process.returncode, stdout, stderr)

    def in_the_open(self, *args: str) -> int:
        """With the user's terminal, for its progress and its prompts. Returns the exit status."""
        try:
            process = subprocess.Popen(
                ["git", *args], env=os.environ | dict(self.env), cwd=self.directory
            )
        except FileNotFoundError:
            raise UsageError(NO_GIT) from None
        # Git cleans up after itself when it is stopped, so pass the signal on and wait for it.
        previous = signal.signal(signal.SIGTERM, lambda *_: process.terminate())
        try:
            while process.returncode is None:
                with suppress(KeyboardInterrupt):  # the terminal sends it to git as well
                    process.wait()
        finally:
            signal.signal(signal.SIGTERM, previous)
        return process.returncode if process.returncode >= 0 else 128 - process.returncode

    def __call__(self, *args: str, ok: tuple[int, ...] = (0,)) -> str:
        result = self.run(*args)
        if result.returncode not in ok:
            raise CacheproxyError(f"git {args[0]} failed: {complaint(result.stderr)}")
        return result.stdout.removesuffix("\n")

    def config(self, *scope: str) -> Entries:
        """Section and variable names come in lower case."""
        listed = self("config", *scope, "--null", "--get-regexp", ".", ok=(0, 1))
        parts = (entry.partition("\n") for entry in listed.split("\0") if entry)
        return [(key, value if has_value else "true") for key, has_value, value in parts]

    def config_for(self, key: str, url: str) -> str:
        return self("config", "--get-urlmatch", key, url, ok=(0, 1))

    def url_of(self, remote: str) -> str:
        """Where git really goes for a remote's name or a URL, after `insteadOf`."""
        return self("ls-remote", "--get-url", "--", remote)

    def common_directory(self) -> Path:
        """The git directory that all of the repository's work trees share."""
        return Path(self.directory or "", self("rev-parse", "--git-common-dir"))

    def version(self) -> tuple[int, ...]:
        return tuple(map(int, self("version").split()[2].split(".")[:2]))


def kill(process: "subprocess.Popen[Any]") -> None:
    """With its children, since it is one of those that holds the connection."""
    if sys.platform == "win32":
        subprocess.run(["taskkill", "/F", "/T", "/PID", str(process.pid)], capture_output=True)
    else:
        with suppress(ProcessLookupError):
            os.killpg(process.pid, signal.SIGKILL)


def values_of(entries: Entries, key: str) -> list[str]:
    section, _, variable = key.rpartition(".")
    return [value for name, value in entries if name == f"{section}.{variable.lower()}"]


def is_true(value: str) -> bool:
    return value.lower() not in ("", "0", "false", "no", "off")


def complaint(stderr: str) -> str:
    lines = (line.removeprefix("fatal: ").removeprefix("error: ") for line in stderr.splitlines())
    return printable(" ".join(filter(None, map(str.strip, lines))))


def printable(text: str) -> str:
    """A server's words must not steer the terminal."""
    return "".join(char if char.isprintable() else "?" for char in text)


def say(message: str) -> None:
    print(f"cacheproxy: {message}", file=sys.stderr)
