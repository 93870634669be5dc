"""A clone's promisor remotes, as git sees them."""

from dataclasses import dataclass

from cacheproxy.client.git import Git, is_true, values_of
from cacheproxy.gitconfig.entries import Entries

LAST = "extensions.partialClone"
# On each remote that attach made: the URL of the origin that it was made for.
MARK = "cacheproxyFor"
NOT_PARTIAL = "this is not a partial clone, so git has no missing files to ask a cache for"


@dataclass(frozen=True)
class Promisors:
    config: Entries
    order: list[str]
    last: str | None  # the one that is moved to the end

    @classmethod
    def read(cls, git: Git) -> "Promisors":
        config, order = git.config(), []
        for key, value in config:
            name, _, variable = key.removeprefix("remote.").rpartition(".")
            promises = variable == "promisor" and is_true(value)
            if key.startswith("remote.") and (promises or variable == "partialclonefilter"):
                order.append(name)
        last = git("config", "--local", "--get", LAST, ok=(0, 1)) or None
        order = [name for name in dict.fromkeys(order) if name and name != last]
        return cls(config, [*order, last] if last else order, last)

    def get(self, remote: str, variable: str) -> str:
        return ["", *values_of(self.config, f"remote.{remote}.{variable}")][-1]

    @property
    def origin(self) -> str | None:
        """The promisor that was cloned from. One that is named by its URL never was."""
        own = [name for name in self.order if self.get(name, "url") and not self.get(name, MARK)]
        likely = [name for name in own if not self.skipped(name)] or own
        return next((name for name in ("origin", self.last, *likely) if name in likely), None)

    def skipped(self, remote: str) -> bool:
        """Whether `git fetch --all` leaves it out."""
        return is_true(self.get(remote, "skipFetchAll") or self.get(remote, "skipDefaultUpdate"))
