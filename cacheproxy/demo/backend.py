"""Serve bare repositories over smart HTTP with the real `git http-backend`."""

import asyncio
import contextlib
import os
import signal
import subprocess
from collections.abc import Mapping
from pathlib import Path

from aiohttp import web
from aiohttp.typedefs import Handler

from cacheproxy.demo.git import git_environment

_CHUNK = 256 * 1024
_DEFAULTS = {
    "uploadpack.allowFilter": "true",
    "uploadpack.allowAnySHA1InWant": "true",
    "http.receivepack": "true",
    "receive.autogc": "false",
    "safe.directory": "*",
}


def git_http_backend(root: Path, config: Mapping[str, str] | None = None) -> Handler:
    """A handler for a catch-all route: `/a/b.git/info/refs` is answered from `root/a/b.git`.

    `config` overrides the defaults above and, like `git -c`, each repository's own settings.
    """
    env = git_environment({**_DEFAULTS, **(config or {})})
    env |= {"GIT_PROJECT_ROOT": str(root.absolute()), "GIT_HTTP_EXPORT_ALL": "1"}
    # Web servers run the program itself; going through `git` would cost a process more.
    exec_path = subprocess.check_output(["git", "--exec-path"], env=env, text=True).strip()
    program = Path(exec_path, "git-http-backend")

    async def handle(request: web.Request) -> web.StreamResponse:
        child = await asyncio.create_subprocess_exec(
            program,
            env=env | _cgi_variables(request),
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.DEVNULL,
            limit=_CHUNK,
            start_new_session=True,  # one signal then reaches upload-pack and pack-objects too
        )
        assert child.stdin and child.stdout
        attendant = asyncio.create_task(_attend(request, child))
        try:
            response = await _read_head(child.stdout)
            with contextlib.suppress(ConnectionError):
                await response.prepare(request)
                while chunk := await child.stdout.read(_CHUNK):
                    await response.write(chunk)
                await response.write_eof()
            return response
        finally:
            attendant.cancel()
            if not child.stdout.at_eof():
                _kill(child)
            child.stdin.close()
            await child.stdout.read()  # wait() does not return while a pipe holds unread bytes
            await child.wait()

    return handle


def _cgi_variables(request: web.Request) -> dict[str, str]:
    # No length and no encoding: aiohttp has inflated the body, and git reads it to its end.
    return {
        "REQUEST_METHOD": request.method,
        "PATH_INFO": request.path,
        "QUERY_STRING": request.rel_url.raw_query_string,
        "CONTENT_TYPE": request.headers.get("Content-Type", ""),
        "REMOTE_ADDR": request.remote or "",
        "GIT_PROTOCOL": request.headers.get("Git-Protocol", ""),
    }


async def _attend(request: web.Request, child: asyncio.subprocess.Process) -> None:
    """Feed the child the request body, then end it if the client leaves."""
    assert child.stdin
    try:
        if request.content.at_eof():
            child.stdin.write(await request.read())  # a middleware may have read it already
        async for chunk in request.content.iter_any():
            child.stdin.write(chunk)
            await child.stdin.drain()
    except (ConnectionError, web.RequestPayloadError):
        pass  # git has stopped reading, or sees a short body: its own reply stands
    finally:
        child.stdin.close()
    # aiohttp reports a lost client only at the next write, and pack-objects can be long silent.
    while request.transport is not None:  # noqa: ASYNC110
        await asyncio.sleep(0.2)
    _kill(child)


async def _read_head(output: asyncio.StreamReader) -> web.StreamResponse:
    try:
        head = await output.readuntil(b"\r\n\r\n")
    except asyncio.IncompleteReadError:
        raise web.HTTPInternalServerError(text="git http-backend gave no reply\n") from None
    response = web.StreamResponse()
    for line in head.decode("latin-1").strip().split("\r\n"):
        name, _, value = line.partition(": ")
        if name == "Status":
            response.set_status(int(value[:3]))
        else:
            response.headers.add(name, value)
    return response


def _kill(child: asyncio.subprocess.Process) -> None:
    if child.returncode is None:
        with contextlib.suppress(ProcessLookupError, PermissionError):
            os.killpg(child.pid, signal.SIGKILL)
