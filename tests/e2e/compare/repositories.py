"""The repositories that are compared on, and the names in them that commands need."""

import os
import random
import shutil
from collections import Counter
from functools import partial
from pathlib import Path

from tests.support.git import Git
from tests.support.repos import build, similar_files

_START = 1_500_000_000


class _Stream:
    """Input for fast-import."""

    def __init__(self):
        self.parts: list[bytes] = []
        self.marks = 0

    def commit(self, ref: str, parents: list[int], files: dict[str, bytes]) -> int:
        self.marks += 1
        head = f"commit {ref}\nmark :{self.marks}\ncommitter {self._who()}\ndata 7\nChange\n"
        head += "".join(f"{'merge' if n else 'from'} :{mark}\n" for n, mark in enumerate(parents))
        self.parts.append(head.encode())
        for name, content in files.items():
            self.parts.append(b"M 644 inline %b\ndata %d\n" % (name.encode(), len(content)))
            self.parts.append(content + b"\n")
        return self.marks

    def tag(self, name: str, mark: int) -> None:
        self.parts.append(f"tag {name}\nfrom :{mark}\ntagger {self._who()}\ndata 0\n".encode())

    def _who(self) -> str:
        return f"Test <test@example.invalid> {_START + 600 * self.marks} +0000"


def _merge_heavy(stream: _Stream, merges: int) -> list[int]:
    """Topics that fork from all over the last 30 merges. Returns the commits of main's own line."""
    pick = random.Random(0)
    lines = {
        f"src/part{n % 4}/file{n}.txt": [pick.randbytes(30).hex() for _ in range(100)]
        for n in range(60)
    }

    def edited(names) -> dict[str, bytes]:
        for name in names:
            lines[name][pick.randrange(100)] = pick.randbytes(30).hex()
        return {name: "\n".join(lines[name]).encode() for name in names}

    main = [stream.commit("refs/heads/main", [], edited(list(lines)))]
    for number in range(merges):
        topic, changes = pick.choice(main[-30:]), {}
        for _ in range(pick.randint(1, 3)):
            changes |= (files := edited(pick.sample(list(lines), 2)))
            topic = stream.commit(f"refs/heads/topic-{number % 3}", [topic], files)
        main.append(stream.commit("refs/heads/main", [main[-1], topic], changes))
        if number % 10 == 0:
            stream.tag(f"v{number}", main[-1])
    return main


async def _import(git: Git, path: Path, stream: _Stream, object_format: str = "sha1") -> None:
    await git("init", "--bare", "--template=", f"--object-format={object_format}", path)
    await git("fast-import", "--quiet", "--force", cwd=path, stdin=b"".join(stream.parts))
    await git("repack", "-adfq", "--threads=1", cwd=path)
    await git("pack-refs", "--all", cwd=path)


async def merges(git: Git, path: Path, object_format: str = "sha1") -> None:
    _merge_heavy(stream := _Stream(), 120)
    await _import(git, path, stream, object_format)


async def tiny(git: Git, path: Path, object_format: str = "sha1") -> None:
    history = [similar_files(version=n) for n in range(3)]
    await build(git, path.parent, path.name, history, object_format)


async def many_tips(git: Git, path: Path, count: int = 10_000) -> None:
    """Branches and annotated tags, each on a commit that no other ref reaches."""
    main = _merge_heavy(stream := _Stream(), 60)
    for n in range(count):
        ref = "refs/heads/scratch" if n % 2 else f"refs/heads/tip-{n}"
        mark = stream.commit(ref, [main[n % len(main)]], {"note": b"%d\n" % n})
        if n % 2:
            stream.tag(f"build-{n}", mark)
    await _import(git, path, stream)


async def many_refs(git: Git, path: Path) -> None:
    """300,000 refs, most of them for reviews."""
    await merges(git, path)
    names = [f"refs/changes/{n % 100:02}/{n}/1" for n in range(290_000)]
    await add_refs(git, path, names + [f"refs/tags/build-{n}" for n in range(10_000)])


async def add_refs(git: Git, path: Path, names: list[str]) -> None:
    """Straight into packed-refs: git would first write a file for each."""
    commits = (await git("rev-list", "HEAD", cwd=path)).text.split()
    listed = (await git("for-each-ref", "--format=%(refname) %(objectname)", cwd=path)).text
    refs = dict(map(str.split, listed.splitlines()))
    refs |= {name: commits[n % len(commits)] for n, name in enumerate(names)}
    (path / "packed-refs").write_text("".join(f"{oid} {name}\n" for name, oid in refs.items()))
    await git("pack-refs", "--all", cwd=path)


GENERATED = {
    "merges": merges,
    "sha256": partial(merges, object_format="sha256"),
    "many-tips": many_tips,
    "many-refs": many_refs,
}
_MAKERS = GENERATED | {"tiny": tiny, "tiny-sha256": partial(tiny, object_format="sha256")}


async def make(git: Git, name: str, path: Path) -> dict[str, str]:
    """`name` is that of a generated repository, or the path of a real one."""
    if name in _MAKERS:
        await _MAKERS[name](git, path)
    else:
        await git("clone", "--mirror", Path(name).absolute(), path, patience=600)
    return await _lasting_names(git, path)


def copy(source: Path, target: Path) -> None:
    """Git never changes a file of objects, so those can be shared."""

    def link_or_copy(old: str, new: str) -> None:
        shared = "objects" in Path(old).relative_to(source).parts[:2]
        (os.link if shared else shutil.copy2)(old, new)

    shutil.copytree(source, target, symlinks=True, copy_function=link_or_copy)


async def _lasting_names(git: Git, path: Path) -> dict[str, str]:
    """Those that pushes do not change."""

    async def lines(*args: str) -> list[str]:
        return (await git(*args, cwd=path)).text.splitlines()

    line = await lines("rev-list", "--first-parent", "--max-count=12", "HEAD")
    files = set(await lines("ls-tree", "-r", "--name-only", "HEAD"))
    changed = Counter(await lines("log", "--format=", "--name-only", "--no-renames"))
    # Enough versions for a walk, and few enough for the origin to serve one by one.
    file = min(sorted(files & changed.keys()), key=lambda name: abs(changed[name] - 25))
    await git("tag", "--force", "-m", "Old", "compare-old", line[-1], cwd=path)
    await git("branch", "--force", "compare-old-branch", line[len(line) // 2], cwd=path)
    return {
        "format": (await lines("rev-parse", "--show-object-format"))[0],
        "main": (await lines("symbolic-ref", "--short", "HEAD"))[0],
        "branch": "compare-old-branch",
        "tag": "compare-old",
        "old": line[-1],
        "date": "@" + (await lines("log", "-1", "--format=%ct", line[-1]))[0],
        "file": file,
        "folder": os.path.dirname(max(sorted(files), key=lambda name: name.count("/"))) or "none",
    }
