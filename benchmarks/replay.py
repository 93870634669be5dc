"""A copy of a repository as it was some pushes ago, and the requests that each push brings."""

import time
from pathlib import Path

from benchmarks.conversation import Fetch
from cacheproxy.demo.git import git

# In git's first request.
_HAVES = 16
# The pushes that a client has missed, besides the last, in a late fetch.
_MISSED = 4
CLONES = {
    "depth 1": ["deepen 1"],
    "depth 50": ["deepen 50"],
    "blobless": ["filter blob:none"],
    "treeless": ["filter tree:0"],
    "full": [],
}


class Replay:
    """A push is one step along the default branch's first parents."""

    def __init__(self, source: Path, path: Path, pushes: int, object_format: str):
        self.path, self._source = path, source
        self.branch = _words(source, "symbolic-ref", "HEAD")[0]
        steps = _words(source, "rev-list", "--first-parent", f"--max-count={pushes + 1}", "HEAD")
        start, *self.commits = reversed(steps)
        later = [f"--no-contains={commit}" for commit in self.commits[:1]]
        refs = _words(
            source, "for-each-ref", "--format=%(refname)", *later, "refs/heads", "refs/tags"
        )
        specs = {f"{ref}:{ref}\n" for ref in refs if ref != self.branch} | {
            f"{start}:{self.branch}\n"
        }
        git("init", "--quiet", "--bare", f"--object-format={object_format}", path)
        git("-C", path, "symbolic-ref", "HEAD", self.branch)
        git(
            "-C",
            path,
            "fetch",
            "--quiet",
            "--no-tags",
            "--stdin",
            source,
            stdin="".join(specs).encode(),
        )
        git("-C", path, "repack", "-adb", "--quiet")
        self.remember()

    def words(self, *args: str) -> list[str]:
        return _words(self.path, *args)

    def remember(self) -> None:
        """The state that fetching clients start from."""
        self._old = self.words("rev-parse", "HEAD")[0]
        # As git chooses them. An older one would make an origin with bitmaps send files whole.
        self._haves = self.words("rev-list", f"--max-count={_HAVES}", "--all")
        # Behind many newer branches, git gets to this one in a later round.
        self._haves += [self._old] * (self._old not in self._haves)

    def push(self, commit: str) -> None:
        self.remember()
        git("-C", self._source, "push", "--quiet", self.path, f"{commit}:{self.branch}")

    def commit(self, ref: str, parent: str) -> None:
        """Moves `ref` to a new commit on `parent`, whatever it was before."""
        text = b"changed at %d\n" % time.time_ns()
        stream = f"commit {ref}\ncommitter Bench <bench@example.com> {time.time():.0f} +0000\n"
        stream += f"data 7\nChange\nfrom {self.words('rev-parse', parent)[0]}\n"
        data = b"M 100644 inline benchmark.txt\ndata %d\n%b\n" % (len(text), text)
        git("-C", self.path, "fast-import", "--quiet", "--force", stdin=stream.encode() + data)

    def clones(self, revision: str | None = None) -> dict[str, Fetch]:
        """Of all branches and tags, or of one revision. A shallow clone has one branch."""
        one = self.words("rev-parse", revision or "HEAD")
        listed = self.words("rev-parse", "HEAD", "--branches", "--tags")
        every = one if revision else list(dict.fromkeys(listed))
        return {
            kind: Fetch(one if "depth" in kind else every, arguments)
            for kind, arguments in CLONES.items()
        }

    def checkout(self, revision: str = "HEAD") -> Fetch:
        entries = git("-C", self.path, "ls-tree", "-r", "-z", revision).split(b"\0")
        words = (entry.split(None, 3) for entry in entries if entry)
        blobs = sorted({each[2].decode() for each in words if each[1] == b"blob"})
        return Fetch(blobs, ["filter blob:none"], lazy=True)

    def fetches(self) -> dict[str, Fetch]:
        head = self.words("rev-parse", "HEAD")
        older = self.words(
            "rev-list", "--first-parent", f"--skip={_MISSED}", f"--max-count={_HAVES}", self._old
        )
        return {
            "fetch": Fetch(head, haves=self._haves),
            "late fetch": Fetch(head, haves=older or self._haves),
            "unshallow": Fetch(head, [f"shallow {self._old}", "deepen 2147483647"], [self._old]),
        }


def _words(repository: Path, *args: str) -> list[str]:
    return git("-C", repository, *args).decode().split()
