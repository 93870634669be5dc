"""Steps that the tests of the client commands share."""

import re
from pathlib import Path

from tests.support.clones import settle
from tests.support.origin import ALICE

PAGE = (Path(__file__).parents[2] / "docs/clients.md").read_text()
PATIENT = "[cacheproxy]\nconnectTimeout = 20\n"


def with_usual_timeout(git) -> None:
    config = git.home / ".gitconfig"
    config.write_text(config.read_text().replace(PATIENT, ""))


async def with_login_in_a_header(git, origin, repo) -> None:
    origin.grant(repo.name, ALICE)
    header = f"Authorization: {ALICE['Authorization']}"
    await git("config", "--global", f"http.{origin.url}.extraHeader", header)


def lines_under(heading: str) -> str:
    return re.search(rf"## {heading}\n.*?```sh\n(.*?)```", PAGE, re.DOTALL)[1]


def fetching_lines(heading: str, cache_url: str, origin_url: str) -> str:
    """The manual's lines that fetch a cache's config, for these servers."""
    lines = lines_under(heading).replace("https://cache.example.com", cache_url)
    lines = lines.replace("https://*git.example.com", origin_url.replace("://", "://*"))
    return lines.replace("git.example.com", "127.0.0.1")


def script(path: Path, body: str) -> str:
    path.parent.mkdir(exist_ok=True)
    path.write_text(f"#!/bin/sh\n{body}\n")
    path.chmod(0o755)
    return str(path)


async def served(cache) -> float:
    return sum((await cache.objects()).values())


async def from_now(origin, cache) -> None:
    """Empties the origin's log of all that earlier commands caused."""
    await settle(cache)
    origin.log.clear()


def asked_directly(origin) -> list:
    """The fetches that reached the origin from git itself."""
    return [seen for seen in origin.fetches if "cacheproxy" not in seen.headers["User-Agent"]]


def notes(result) -> list[str]:
    """All that a command said, but for git's reports of its progress."""
    chatter = ("Cloning into", "From ", " ", "Already on", "Submodule ")
    return [line for line in result.stderr.splitlines() if not line.startswith(chatter)]


async def with_submodules(git, origin, name: str, urls: dict[str, tuple]):
    """A repository whose submodules are given as path: (URL, repository)."""
    text = "".join(f'[submodule "{p}"]\npath = {p}\nurl = {url}\n' for p, (url, _) in urls.items())
    repo = await origin.add(name, {"docs/top.txt": name.encode(), ".gitmodules": text.encode()})
    stream = "commit refs/heads/main\ncommitter T <t@example.invalid> 1100000000 +0000\ndata 0\n"
    stream += "from main^0\n"
    for path, (_, inner) in urls.items():
        stream += f"M 160000 {(await git('rev-parse', 'main', cwd=inner.path)).text} {path}\n"
        repo.files |= {f"{path}/{file}": content for file, content in inner.files.items()}
    await git("fast-import", "--quiet", cwd=repo.path, stdin=stream.encode())
    return repo


def files_in(work: Path) -> dict[str, bytes]:
    paths = (path.relative_to(work) for path in work.rglob("*") if path.is_file())
    return {str(path): (work / path).read_bytes() for path in paths if ".git" not in path.parts}
