"""A `git` for the cache's PATH, which holds chosen commands at their start."""

import os
import shutil
from pathlib import Path

from tests.support.waiting import PATIENCE

_SCRIPT = """\
#!/bin/sh
if [ -e "{home}/hold" ] && read -r word < "{home}/hold"; then
  case "$*" in *"$word"*)
    : > "{home}/held-$$"
    n=0
    while [ ! -e "{home}/open" ] && [ ! -e "{home}/open-$$" ] && [ $((n += 1)) -lt {rounds} ]
    do "{sleep}" 0.1; done
    ulimit -d > "{home}/held-$$"
  esac
fi
exec "{git}" "$@"
"""


class HeldGit:
    def __init__(self, home: Path):
        self._home = home
        home.mkdir()
        programs = {name: shutil.which(name) for name in ("git", "sleep")}
        (home / "git").write_text(_SCRIPT.format(home=home, rounds=PATIENCE * 10, **programs))
        (home / "git").chmod(0o755)
        self.env = {"PATH": f"{home}{os.pathsep}{os.environ['PATH']}"}

    def hold(self, word: str) -> None:
        (self._home / "hold").write_text(word + "\n")

    def move_on_to(self, word: str) -> None:
        """Releases those that are held, and holds others."""
        held = list(self._home.glob("held-*"))
        self.hold(word)
        for path in held:
            path.with_name(path.name.replace("held", "open")).touch()

    def hold_no_more(self) -> None:
        (self._home / "hold").unlink(missing_ok=True)

    def release(self) -> None:
        self.hold_no_more()
        (self._home / "open").touch()

    @property
    def held(self) -> int:
        return len(list(self._home.glob("held-*")))

    @property
    def memory_limits(self) -> set[str]:
        """Of the released commands, in KiB."""
        return {path.read_text().strip() for path in self._home.glob("held-*")}
