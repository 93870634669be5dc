"""A login with which to try a private repository."""

import asyncio
import subprocess
from contextlib import suppress

from cacheproxy.client.git import Git
from cacheproxy.errors import CacheproxyError
from cacheproxy.upstream.headers import Credentials
from cacheproxy.upstream.origins import Origin
from cacheproxy.warm.job import warm_credentials

_HELPER_PATIENCE = 10


async def login_for(origin: Origin, url: str) -> tuple[Credentials, str]:
    """It may be empty. The words say whose it is."""
    if token := warm_credentials(origin.settings):
        return token, "with the warm token"
    return await asyncio.to_thread(_stored, url), "with the login from your git credential helper"


def _stored(url: str) -> Credentials:
    git = Git.outside().with_env({"GIT_TERMINAL_PROMPT": "0", "GIT_ASKPASS": ""})
    with suppress(CacheproxyError, subprocess.TimeoutExpired):
        said = git.run("credential", "fill", stdin=f"url={url}\n", timeout=_HELPER_PATIENCE).stdout
        found = dict(line.split("=", 1) for line in said.splitlines() if "=" in line)
        if "password" in found:
            return Credentials.basic(found.get("username", ""), found["password"])
    return Credentials()
