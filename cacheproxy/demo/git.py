"""Run git untouched by the user's configuration, so that results are the same everywhere."""

import contextlib
import os
import signal
import subprocess
from collections.abc import Mapping
from pathlib import Path

from cacheproxy.demo import DemoError


def git_environment(config: Mapping[str, str] | None = None) -> dict[str, str]:
    """An environment in which `config` is all the configuration outside the repository."""
    config = config or {}
    env = {
        "PATH": os.environ.get("PATH", os.defpath),
        "HOME": os.devnull,
        "LC_ALL": "C",
        "GIT_CONFIG_NOSYSTEM": "1",
        "GIT_CONFIG_GLOBAL": os.devnull,
        "GIT_TERMINAL_PROMPT": "0",
        "GIT_CONFIG_COUNT": str(len(config)),
    }
    # A relocated git needs these to find its own parts.
    for name in ("GIT_EXEC_PATH", "LD_LIBRARY_PATH", "DEVELOPER_DIR", "TMPDIR"):
        if name in os.environ:
            env[name] = os.environ[name]
    for number, (key, value) in enumerate(config.items()):
        env[f"GIT_CONFIG_KEY_{number}"] = key
        env[f"GIT_CONFIG_VALUE_{number}"] = value
    return env


def git(
    *args: str | Path,
    stdin: bytes = b"",
    timeout: float = 1800,
    variables: Mapping[str, str] | None = None,
) -> bytes:
    """Run one git command and return its output."""
    command = ["git", *map(str, args)]
    env = git_environment({"gc.auto": "0", "maintenance.auto": "false"}) | dict(variables or {})
    pipe = subprocess.PIPE
    try:
        child = subprocess.Popen(
            command, stdin=pipe, stdout=pipe, stderr=pipe, env=env, start_new_session=True
        )
    except FileNotFoundError:
        raise DemoError("git is not on PATH") from None
    with child:
        try:
            output, errors = child.communicate(stdin, timeout)
        except subprocess.TimeoutExpired:
            raise DemoError(f"`{' '.join(command)}` took over {timeout:g} s") from None
        finally:
            # Left alone, git's own children would write into directories about to be removed.
            if child.returncode is None:
                with contextlib.suppress(ProcessLookupError, PermissionError):
                    os.killpg(child.pid, signal.SIGKILL)
    if child.returncode:
        reason = "; ".join(errors.decode(errors="replace").splitlines()[-3:])
        raise DemoError(f"`{' '.join(command)}` failed: {reason}")
    return output
