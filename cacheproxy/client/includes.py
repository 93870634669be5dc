"""Files of ours that the global or the system config includes, each on some conditions."""

import hashlib
import os
import re
from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path

from cacheproxy.client import address
from cacheproxy.client.git import Git
from cacheproxy.errors import CacheproxyError
from cacheproxy.gitconfig import helpers
from cacheproxy.gitconfig.entries import Entries, render

_CONDITION = "includeIf.hasconfig:remote.*.url:"
_WRITTEN = re.compile(r".*[/.]cacheproxy/clones-[0-9a-f]{16}(-submodules)?\.gitconfig")
# As the lines in the manual and on the status page name them.
_FETCHED = re.compile(r".*/\.?cacheproxy(-rewrite)?\.gitconfig")
# In our folder, if git made its config file for our sake.
_MADE_CONFIG = "made-config"


@dataclass(frozen=True)
class Includes:
    git: Git
    scope: str  # --global or --system

    def listed(self) -> list[tuple[str, Path]]:
        """Each of our keys, with the file that it names."""
        return [
            (key, Path(value))
            for key, value in dict.fromkeys(self.git.config(self.scope))
            if re.fullmatch(r"include(if\..*)?\.path", key)
            and (_WRITTEN.fullmatch(value) or _was_fetched(value))
        ]

    def add(
        self,
        url: str,
        helper: str,
        entries: Entries,
        patterns: Iterable[str],
        in_submodules: Iterable[str] = (),
    ) -> None:
        """Includes a helper and `entries` where a remote's URL matches a pattern."""
        file = self._folder() / f"{_name(url)}.gitconfig"
        program = file.with_suffix(".sh")
        entries = [*helpers.in_file(helper, program.as_posix()), *entries]
        # Conditions can be combined only by one included file that includes another.
        inner = file.with_name(f"{_name(url)}-submodules.gitconfig")
        wanted = [(each, file) for each in patterns] + [(each, inner) for each in in_submodules]
        note = f"Written by `cacheproxy attach {self.scope}`."
        existed = self.git.run("config", self.scope, "--list").returncode == 0
        try:
            self._write(program, f"# {note}\n{helpers.program(helper)}")
            covers = ("cacheproxy.covers", address.without_secrets(url))
            self._write(file, render([covers, *entries], note))
            if in_submodules:
                self._write(
                    inner, render([("includeIf.gitdir:**/modules/**.path", file.name)], note)
                )
            self._unset(url)
            for pattern, path in dict.fromkeys(wanted):
                key = f"{_CONDITION}{pattern}.path"
                self.git("config", self.scope, "--add", key, path.as_posix())
            if not existed:
                self._write(file.parent / _MADE_CONFIG, "")
                self._share(self._config(), 0o644)
        except OSError as error:
            hint = "; --system needs an administrator's rights" * (self.scope == "--system")
            raise CacheproxyError(f"cannot write {file}: {error.strerror}{hint}") from None

    def remove(self, url: str | None) -> bool:
        """Without a URL, all. Returns whether there were any."""
        files = self._unset(url)
        for file in files:
            with suppress(OSError):  # nothing includes it any more
                file.expanduser().unlink()
                if _WRITTEN.fullmatch(file.as_posix()):
                    file.with_suffix(".sh").unlink()
        if self.listed():
            return bool(files)
        for folder in {file.parent for file in files if _WRITTEN.fullmatch(file.as_posix())}:
            with suppress(OSError):
                (folder / _MADE_CONFIG).unlink()
                if not (config := self._config()).stat().st_size:
                    config.unlink()
            with suppress(OSError):  # it may hold more
                folder.rmdir()
        return bool(files)

    def _unset(self, url: str | None) -> set[Path]:
        found = [(k, f) for k, f in self.listed() if url is None or f.name.startswith(_name(url))]
        for key, file in found:
            self.git("config", self.scope, "--fixed-value", "--unset-all", key, file.as_posix())
        return {file for _, file in found}

    def _write(self, file: Path, text: str) -> None:
        """All at once, since any git may be reading it."""
        file.parent.mkdir(parents=True, exist_ok=True)
        self._share(file.parent, 0o755)
        draft = file.with_suffix(f".{os.getpid()}")
        try:
            draft.write_bytes(text.encode(errors="surrogateescape"))
            self._share(draft, 0o644)
            draft.replace(file)
        finally:
            draft.unlink(missing_ok=True)

    def _share(self, path: Path, mode: int) -> None:
        """Whatever the umask: git stops at a system config that its user cannot read."""
        if self.scope == "--system":
            path.chmod(mode)

    def _folder(self) -> Path:
        if self.scope == "--system":
            config = self._config()
            return config.with_name(f"{config.name}.cacheproxy")
        home = os.environ.get("XDG_CONFIG_HOME") or Path.home() / ".config"
        return Path(home, "cacheproxy").absolute()

    def _config(self) -> Path:
        """Before 2.42, git names the file only to an editor."""
        editing = self.git.with_env({"GIT_EDITOR": "printf %s"})
        return Path(editing("config", self.scope, "--edit")).absolute()


def _was_fetched(path: str) -> bool:
    """The user may have a file of their own by such a name."""
    if not _FETCHED.fullmatch(path):
        return False
    try:
        text = Path(path).expanduser().read_bytes()
    except OSError:
        return True  # only the include is left
    return not text or text.partition(b"\n")[0].endswith(b"/-/gitconfig.")


def escaped(url: str) -> str:
    """As a pattern that matches this alone."""
    return re.sub(r"[\\*?\[\]]", r"\\\g<0>", url)


def _name(url: str) -> str:
    return f"clones-{hashlib.sha256(os.fsencode(address.stem(url))).hexdigest()[:16]}"
