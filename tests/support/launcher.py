"""Runs `python -c CODE ARGUMENTS` in a fork of a process that has imported the server already.

Those imports take half a second, which is most of a typical test. What they make is shared
between the forks, such as the hash seed, and sees nothing of a fork's own environment.
"""

import asyncio
import contextlib
import os
import pickle
import signal
import socket
import subprocess
import sys
from pathlib import Path

_MAX_ORDER = 1 << 17


class Forked:
    """The part of `asyncio.subprocess.Process` that tests use."""

    def __init__(self, pid: int, stderr: asyncio.StreamReader, reports: asyncio.StreamReader):
        self.pid, self.stderr = pid, stderr
        self._exit = asyncio.create_task(reports.read())

    @property
    def returncode(self) -> int | None:
        return int(self._exit.result()) if self._exit.done() else None

    def send_signal(self, number: signal.Signals) -> None:
        os.kill(self.pid, number)

    async def wait(self) -> int:
        return int(await asyncio.shield(self._exit))


class Launcher:
    def __init__(self, env: dict[str, str]):
        """`env` holds for the imports alone."""
        self._orders, theirs = socket.socketpair(type=socket.SOCK_SEQPACKET)
        with theirs:
            # Without -P, this folder's modules would hide others of the same name.
            self._process = subprocess.Popen(
                [sys.executable, "-P", __file__], stdin=theirs, env=env
            )

    @staticmethod
    def can_run(command: list[str]) -> bool:
        return command[:2] == [sys.executable, "-c"]

    async def run(self, command: list[str], env: dict[str, str], cwd: str | Path) -> Forked:
        (stderr, stderr_end), (reports, reports_end) = await _pipe(), await _pipe()
        order = pickle.dumps((command[2], command[3:], env, cwd))
        socket.send_fds(self._orders, [order], [stderr_end, reports_end])
        os.close(stderr_end)
        os.close(reports_end)
        return Forked(int(await reports.readline()), stderr, reports)

    def close(self) -> None:
        self._orders.close()
        self._process.wait()


async def _pipe() -> tuple[asyncio.StreamReader, int]:
    (ours, theirs), reader = os.pipe(), asyncio.StreamReader()
    await asyncio.get_running_loop().connect_read_pipe(
        lambda: asyncio.StreamReaderProtocol(reader), os.fdopen(ours, "rb")
    )
    return reader, theirs


def _fork_for_each_order() -> bytes:
    """Returns only in a process that is to carry one out."""
    orders = socket.socket(fileno=0)
    signal.signal(signal.SIGCHLD, signal.SIG_IGN)  # which leaves no zombies
    while True:
        order, ends, *_ = socket.recv_fds(orders, _MAX_ORDER, 2)
        if not order:
            sys.exit()
        stderr, reports = ends
        if not os.fork():
            break
        os.close(stderr)
        os.close(reports)
    orders.close()
    os.set_inheritable(os.open(os.devnull, os.O_RDONLY), True)  # takes the place of stdin
    signal.signal(signal.SIGCHLD, signal.SIG_DFL)
    if pid := os.fork():
        os.close(stderr)
        _report(pid, reports)
    os.dup2(stderr, 2)
    os.close(stderr)
    os.close(reports)
    return order


def _report(pid: int, reports: int) -> None:
    """Only a parent learns an exit code, so each server has one that passes it on."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # after Ctrl-C, the test's teardown still asks
    with contextlib.suppress(BrokenPipeError):
        os.write(reports, b"%d\n" % pid)
        os.write(reports, b"%d" % os.waitstatus_to_exitcode(os.waitpid(pid, 0)[1]))
    os._exit(0)


if __name__ == "__main__":
    import cacheproxy.cli
    import cacheproxy.server.run  # noqa: F401

    code, sys.argv[1:], variables, directory = pickle.loads(_fork_for_each_order())
    os.environ.clear()
    os.environ.update(variables)
    os.chdir(directory)
    exec(code, {"__name__": "__main__"})
