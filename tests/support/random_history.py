"""A bare repository that changes as a busy project's does, the same way for the same seed."""

import random
from dataclasses import dataclass, field
from pathlib import Path

from tests.support.git import Git

_HOUR = 3600


@dataclass
class _Commit:
    name: str  # a fast-import mark, or the id of a commit that was there before
    parent: "_Commit | None" = None
    files: dict[str, bytes] = field(default_factory=dict)  # only those written here


class RandomHistory:
    def __init__(self, git: Git, path: Path, seed: object, nested_tags: bool = True):
        self._nested_tags = nested_tags
        self._git, self._path, self._random = git, path, random.Random(str(seed))
        self._branches: dict[str, _Commit] = {}
        self._others: list[str] = []  # tags and pull requests
        self._contents: list[bytes] = []
        self._stream: list[str | bytes] = []
        self._serial = 0

    async def start(self) -> None:
        """Builds on the commit at HEAD, and leaves every kind of change in the history."""
        self._main = (await self._run("symbolic-ref", "HEAD")).text
        tip, date = (await self._run("log", "-1", "--format=%H %ct")).text.split()
        self._branches[self._main], self._date, self._width = _Commit(tip), int(date), len(tip)
        for _ in range(2):
            for change in self._changes:
                change()
                self._commit(self._main)
        self._tag()
        self._pull_request()
        await self._import()

    async def change(self, pull_request: bool = False) -> None:
        for change in self._random.choices(self._changes, k=3):
            change()
        if pull_request:
            self._pull_request()
        self._commit(self._main)
        await self._import()

    @property
    def _changes(self):
        return [
            self._branch,
            self._push,
            self._pull_request,
            self._tag,
            self._merge,
            self._light_tag,
            self._delete,
            self._branch,
            self._nested_tag,
            self._force_push,
            self._blob_tag,
        ]

    def _push(self) -> None:
        self._commit(self._any_branch())

    def _branch(self) -> None:
        self._commit(f"refs/heads/topic-{self._next()}", self._any_commit())

    def _merge(self) -> None:
        others = [tip for ref, tip in self._branches.items() if ref != self._main]
        self._commit(self._main, merged=self._random.sample(others, min(len(others), 2)))

    def _force_push(self) -> None:
        ref = self._any_branch()
        self._commit(ref, self._branches[ref].parent)

    def _pull_request(self) -> None:
        self.last_pull_request = ref = f"refs/pull/{self._next()}/head"
        self._others.append(ref)
        self._commit(ref, self._any_commit())
        del self._branches[ref]

    def _delete(self) -> None:
        # The first few stay, so that there is always a tag and a pull request to ask for.
        if refs := [*list(self._branches)[2:], *self._others[2:]]:
            ref = self._random.choice(refs)
            if not self._branches.pop(ref, None):
                self._others.remove(ref)
            self._stream += [f"reset {ref}", f"from {'0' * self._width}"]

    def _light_tag(self) -> None:
        self._others.append(ref := f"refs/tags/light-{self._next()}")
        self._stream += [f"reset {ref}", f"from {self._any_commit().name}"]

    def _tag(self, target: str | None = None, prefix: str = "release") -> str:
        mark = self._next()
        self._others.append(f"refs/tags/{prefix}-{mark}")
        self._stream += [f"tag {prefix}-{mark}", f"mark :{mark}"]
        self._stream += [f"from {target or self._any_commit().name}", f"tagger {self._who()}"]
        self._data(b"Tag")
        return f":{mark}"

    def _nested_tag(self) -> None:
        self._tag(self._tag() if self._nested_tags else None, "nested")

    def _blob_tag(self) -> None:
        mark = self._next()
        self._stream += ["blob", f"mark :{mark}"]
        self._data(self._content())
        self._tag(f":{mark}", "key")

    def _commit(self, ref: str, parent: _Commit | None = None, merged=()) -> None:
        parent = parent or self._branches[ref]
        commit = self._branches[ref] = _Commit(f":{self._next()}", parent, dict(parent.files))
        self._stream += [f"commit {ref}", f"mark {commit.name}", f"committer {self._who()}"]
        self._data(b"Change")
        self._stream.append(f"from {parent.name}")
        self._stream += [f"merge {other.name}" for other in merged]
        for _ in range(self._random.randint(1, 3)):
            self._edit(commit.files)

    def _edit(self, files: dict[str, bytes]) -> None:
        pick = self._random
        old = pick.choice(list(files)) if files else None
        new = f"{pick.choice(['', 'a/', 'a/b/', 'c/d/e/'])}file-{self._next()}"
        match pick.choice(["add", "add", "edit", "edit", "rename", "delete", "submodule"]):
            case "edit" if old:
                self._write(files, old, files[old] + b"line %d\n" % self._serial)
            case "rename" if old:
                files[new] = files.pop(old)
                self._stream.append(f"R {old} {new}")
            case "delete" if old:
                del files[old]
                self._stream.append(f"D {old}")
            case "submodule":
                oid = pick.randbytes(self._width // 2).hex()
                self._stream.append(f"M 160000 {oid} modules/{pick.randrange(3)}")
            case _:
                self._write(files, new, self._content())

    def _write(self, files: dict[str, bytes], name: str, content: bytes) -> None:
        files[name] = content
        self._stream.append(f"M {self._random.choice([644, 644, 755])} inline {name}")
        self._data(content)

    def _content(self) -> bytes:
        """At times an old one, so that a blob is reachable by unrelated paths."""
        if self._contents and self._random.random() < 0.2:
            return self._random.choice(self._contents)
        size = self._random.choice([0, 40, 1023, 1024, 3000])  # either side of blob:limit=1k
        self._contents.append(self._random.randbytes(size).hex("\n", 20).encode()[:size])
        return self._contents[-1]

    def _any_branch(self) -> str:
        return self._random.choice(list(self._branches))

    def _any_commit(self) -> _Commit:
        commit = self._branches[self._any_branch()]
        for _ in range(self._random.randrange(4)):
            commit = commit.parent or commit
        return commit

    def _who(self) -> str:
        self._date += _HOUR
        return f"Test <test@example.invalid> {self._date} +0000"

    def _next(self) -> int:
        self._serial += 1
        return self._serial

    def _data(self, content: bytes) -> None:
        self._stream.append(b"data %d\n%b" % (len(content), content))

    async def _import(self) -> None:
        lines = [line.encode() if isinstance(line, str) else line for line in self._stream]
        self._stream = []
        marks = self._path / "marks"
        options = (f"--import-marks-if-exists={marks}", f"--export-marks={marks}")
        await self._run(
            "fast-import", "--quiet", "--force", *options, stdin=b"\n".join(lines) + b"\n"
        )

    async def _run(self, *args, **options):
        return await self._git(*args, cwd=self._path, **options)
