"""All that a clone or a fetch leaves behind, in a form that can be compared."""

from pathlib import Path

from tests.support.git import Git


async def snapshot(git: Git, work: Path) -> dict[str, set[str]]:
    """None of these commands fetches lazily, so looking changes nothing."""

    async def lines(*args: str) -> set[str]:
        return set((await git(*args, cwd=work)).text.splitlines())

    git_dir = work / ".git" if (work / ".git").exists() else work

    def file(name: str) -> set[str]:
        path = git_dir / name
        text = path.read_text() if path.exists() else ""
        return {line.partition("\t")[0] for line in text.splitlines()}

    fsck = await git("fsck", "--no-dangling", "--no-progress", cwd=work, check=False)
    walk = ("rev-list", "--objects", "--no-object-names", "--missing=print", "--all")
    return {
        "refs": await lines("for-each-ref", "--format=%(refname) %(objectname) %(symref)"),
        "HEAD": file("HEAD"),
        "FETCH_HEAD": file("FETCH_HEAD"),
        "shallow": file("shallow"),
        "reachable": await lines(*walk, *sorted(file("FETCH_HEAD"))),
        "present": await lines("cat-file", "--batch-all-objects", "--batch-check=%(objectname)"),
        "fsck": {fsck.text, fsck.stderr} if fsck.code else set(),
    }


def differences(direct: dict[str, set[str]], cached: dict[str, set[str]]) -> dict:
    return {
        part: {
            "lacks": sorted(direct[part] - cached[part]),
            "extra": sorted(cached[part] - direct[part]),
        }
        for part in direct
        if direct[part] != cached[part]
    }
