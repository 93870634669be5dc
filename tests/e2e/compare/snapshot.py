"""All that a clone or a fetch leaves behind, in a form that can be compared."""

import os
from pathlib import Path

from tests.support.git import Git

Snapshot = dict[str, set[str]]
# Above this many objects, equal ids must do: a check of the whole repository takes minutes.
_FSCK_UP_TO = 10_000


async def snapshot(git: Git, work: Path) -> Snapshot:
    """None of these commands fetches lazily, so looking changes nothing."""

    async def lines(*args: str) -> set[str]:
        return set(map(str.rstrip, (await git(*args, cwd=work)).text.splitlines()))

    git_dir = work / ".git" if (work / ".git").exists() else work

    def file(name: str) -> set[str]:
        path = git_dir / name
        text = path.read_text() if path.exists() else ""
        return {line.partition("\t")[0] for line in text.splitlines()}

    if not file("HEAD"):
        return {}
    refs = await lines("for-each-ref", "--format=%(refname) %(objectname) %(symref)")
    named = {line.split()[1] for line in refs} | file("FETCH_HEAD")
    check = "--batch-check=%(objecttype) %(objectname)"
    objects = await lines("cat-file", "--batch-all-objects", "--unordered", check)
    # An origin adds tags even for a client that listed none, and so can give them no ref.
    objects = {line for line in objects if not line.startswith("tag ") or line[4:] in named}
    faults = set()
    if len(objects) + len(refs) <= _FSCK_UP_TO:
        fsck = await git("fsck", "--no-dangling", "--no-progress", cwd=work, check=False)
        faults = {fsck.text, fsck.stderr} if fsck.code else set()
    return {
        "refs": refs,
        "HEAD": file("HEAD"),
        "FETCH_HEAD": file("FETCH_HEAD"),
        "shallow": file("shallow"),
        "objects": objects,
        "files": _files(work) if git_dir != work else set(),
        "lfs": {path.name for path in git_dir.glob("lfs/objects/*/*/*")},
        "fsck": faults,
    }


def differences(direct: Snapshot, cached: Snapshot, *, read_ahead: str = "") -> list[str]:
    """`cached` may have more objects of the type `read_ahead`."""
    found = []
    for part in sorted(direct.keys() | cached.keys()):
        ours, theirs = cached.get(part, set()), direct.get(part, set())
        extra = ours - theirs
        if read_ahead and part == "objects":
            extra = {line for line in extra if not line.startswith(f"{read_ahead} ")}
        for word, items in (("lacks", theirs - ours), ("has extra", extra)):
            if items:
                found.append(f"{part} {word} {len(items)}, such as {sorted(items)[:3]}")
    return found


def _files(work: Path) -> set[str]:
    found = set()
    for folder, folders, names in os.walk(work):
        folders[:] = [name for name in folders if name != ".git"]
        paths = (Path(folder, name) for name in names)
        found |= {f"{path.relative_to(work)} {path.lstat().st_size}" for path in paths}
    return found
