"""A read-only Git host in a process of its own, reachable both directly and through a relay.

The child prints its two ports, answers each line of its input with the relay's byte counts, and
exits when its input closes, so it cannot outlive its parent. Repositories in the folder `private`
need a login, and take any.
"""

import asyncio
import contextlib
import subprocess
import sys
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from cacheproxy.demo import DemoError
from cacheproxy.demo.processes import stop

_AddRoutes = Callable[[Any, Path], None]  # given aiohttp's application, and the root


@dataclass(frozen=True)
class Link:
    rtt: float = 0.08
    bits_per_second: float = 100e6

    def __str__(self) -> str:
        return f"{self.rtt * 1000:g} ms and {self.bits_per_second / 1e6:g} Mbit/s"


@dataclass(frozen=True)
class Traffic:
    """Bytes over the relay: `up` to the origin, `down` from it."""

    up: int
    down: int

    @property
    def total(self) -> int:
        return self.up + self.down

    def __sub__(self, earlier: "Traffic") -> "Traffic":
        return Traffic(self.up - earlier.up, self.down - earlier.down)


class Origin:
    def __init__(self, child: subprocess.Popen[str]):
        self._child = child
        near, far = self._read_numbers()
        self.near_url = f"http://127.0.0.1:{near}"
        self.far_url = f"http://127.0.0.1:{far}"

    def traffic(self) -> Traffic:
        """What `far_url` has carried so far."""
        print(file=self._child.stdin, flush=True)
        return Traffic(*self._read_numbers())

    def _read_numbers(self) -> list[int]:
        assert self._child.stdout
        line = self._child.stdout.readline().strip()
        if not line[:1].isdigit():
            raise DemoError(f"the origin stopped: {line or 'no reason given'}")
        return [int(word) for word in line.split()]


@contextlib.contextmanager
def start_origin(root: Path, link: Link, port: int = 0, module: str = __name__) -> Iterator[Origin]:
    """Serve the repositories under `root`; `port` is that of the distant side.

    Another `module` calls `main` with further routes.
    """
    arguments = map(str, (root, link.rtt, link.bits_per_second, port))
    with subprocess.Popen(
        [sys.executable, "-m", module, *arguments],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        start_new_session=True,  # Ctrl-C is for the parent, which stops things in order
    ) as child:
        try:
            yield Origin(child)
        finally:
            # A clean exit also ends any git that the child is still running.
            with contextlib.suppress(subprocess.TimeoutExpired):
                child.communicate(timeout=5)
            stop(child)


async def _serve(root: Path, link: Link, port: int, add_routes: _AddRoutes) -> None:
    # Only the child needs these, and aiohttp is slow to import.
    from aiohttp import web

    from cacheproxy.demo.backend import git_http_backend
    from cacheproxy.demo.relay import Relay

    app = web.Application()
    config = {"http.receivepack": "false", "http.maxRequestBuffer": "256m"}
    backend = git_http_backend(root, config)

    async def handle(request: web.Request) -> web.StreamResponse:
        if request.path.startswith("/private/") and "Authorization" not in request.headers:
            return web.Response(status=401, headers={"WWW-Authenticate": 'Basic realm="origin"'})
        return await backend(request)

    add_routes(app, root)
    app.router.add_route("*", "/{path:.*}", handle)
    runner = web.AppRunner(app, access_log=None, shutdown_timeout=1)
    await runner.setup()
    try:
        await web.TCPSite(runner, "127.0.0.1", 0, backlog=1024).start()
        near = runner.addresses[0][1]
        async with Relay(
            near, rtt=link.rtt, bits_per_second=link.bits_per_second, port=port
        ) as relay:
            print(near, relay.port, flush=True)
            while await asyncio.to_thread(sys.stdin.readline):
                print(relay.bytes_up, relay.bytes_down, flush=True)
    except OSError as error:
        print(error.strerror, flush=True)
    finally:
        await runner.cleanup()


def main(add_routes: _AddRoutes = lambda *_: None) -> None:
    root, rtt, bits, port = sys.argv[1:]
    asyncio.run(_serve(Path(root), Link(float(rtt), float(bits)), int(port), add_routes))


if __name__ == "__main__":
    main()
