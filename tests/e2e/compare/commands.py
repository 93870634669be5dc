"""What is run on both sides. Each step is a git command line, run in the work directory."""

from dataclasses import dataclass


@dataclass(frozen=True)
class Command:
    steps: tuple[str, ...]
    start: tuple[str, ...] = ()  # makes the clone that the steps need; the origin then moves on
    origin_only: bool = False  # only the origin can answer it, so it must show as not cached
    walks: bool = False  # read-ahead may leave more blobs than were asked for
    walks_for_submodules: bool = False  # and likewise trees, if there are any
    stops_early: bool = False  # before it has used all that was read ahead for it
    flags: tuple[str, ...] = ()  # for the cache
    needs: tuple[str, ...] = ()  # what an origin may lack, and then refuse it for


def _clone(options: str = "") -> tuple[str, ...]:
    return (f"clone {options} {{url}} .",)


def _in_clone(options: str, *steps: str, **traits) -> Command:
    return Command(steps, _clone(options), **traits)


_INIT = ("init --object-format={format} .", "remote add origin {url}")
_ACTION = "fetch --no-tags --prune --no-recurse-submodules"
_ACTION_CHECKOUT = "checkout --force -B job refs/remotes/origin/{main}"
_ACTION_SHALLOW = (f"{_ACTION} --depth=1 origin +{{head}}:refs/remotes/origin/{{main}}",)
_ACTION_JOB = (*_ACTION_SHALLOW, _ACTION_CHECKOUT)
_ACTION_ALL = "origin +refs/heads/*:refs/remotes/origin/* +refs/tags/*:refs/tags/*"
_RUNNER_JOB = (
    "fetch origin --no-recurse-submodules +{head}:refs/pipelines/1"
    " +refs/heads/{main}:refs/remotes/origin/{main} --depth 20 --prune --quiet",
    "checkout -f -q {head}",
)
_BLOBLESS, _TREELESS = "--filter=blob:none", "--filter=tree:0"
_NO_READ_AHEAD = ("--read-ahead", "false")
_LOG = "log -p --full-index --no-decorate --no-abbrev"

COMMANDS = {
    "clone": Command(_clone()),
    "clone-no-tags": Command(_clone("--bare --no-tags")),
    "clone-one-branch": Command(_clone("--bare --single-branch --branch={branch}")),
    "clone-mirror": Command(_clone("--mirror")),
    "clone-blobless": Command(_clone(_BLOBLESS)),
    "clone-treeless": Command(_clone(_TREELESS)),
    "clone-blob-limit": Command(_clone("--bare --filter=blob:limit=1k")),
    "clone-depth-1": Command(_clone("--depth=1")),
    "clone-depth-2": Command(_clone("--depth=2")),
    "clone-depth-20": Command(_clone("--depth=20")),
    "clone-depth-50": Command(_clone("--depth=50")),
    "clone-depth-1-no-tags": Command(_clone("--depth=1 --no-tags")),
    "clone-depth-1-tag": Command(_clone("--depth=1 --branch={tag}")),
    "clone-depth-2-all": Command(_clone("--bare --depth=2 --no-single-branch")),
    "clone-depth-20-all": Command(_clone("--bare --depth=20 --no-single-branch")),
    "clone-depth-20-blobless": Command(_clone(f"--depth=20 {_BLOBLESS}")),
    "clone-depth-2-treeless": Command(_clone(f"--depth=2 {_TREELESS}")),
    "clone-since": Command(_clone("--shallow-since={date}"), needs=("deepen-since",)),
    "clone-exclude": Command(
        _clone("--bare --shallow-exclude={tag}"), origin_only=True, needs=("deepen-not",)
    ),
    "clone-other-filter": Command(_clone("--bare --filter=tree:1"), origin_only=True),
    "list-refs": Command((*_INIT, "ls-remote --symref origin")),
    "fetch": _in_clone("", "fetch --prune origin"),
    "fetch-tags": _in_clone("--no-tags", "fetch --force --prune --tags origin"),
    "fetch-mirror": _in_clone("--mirror", "fetch --prune origin"),
    "fetch-pull-request": _in_clone("--bare", "fetch origin +{pull}:refs/wanted"),
    "fetch-blobless": _in_clone(_BLOBLESS, "fetch origin", "checkout --detach {head}"),
    "fetch-treeless": _in_clone(
        _TREELESS, "fetch origin", "checkout --detach {head}", walks_for_submodules=True
    ),
    "fetch-into-shallow": _in_clone("--depth=2", "fetch origin"),
    "fetch-depth-1": _in_clone("--depth=1", "fetch --depth=1 origin"),
    "fetch-depth-50": _in_clone("--depth=2", "fetch --depth=50 origin"),
    "fetch-since": _in_clone(
        "--depth=1", "fetch --shallow-since={date} origin", needs=("deepen-since",)
    ),
    "fetch-deepen": _in_clone(
        "--depth=10", "fetch --deepen=3 origin", origin_only=True, needs=("deepen-relative",)
    ),
    "fetch-unshallow": _in_clone("--depth=1", "fetch --unshallow origin"),
    "fetch-by-id": Command((*_INIT, "fetch origin {head}")),
    "fetch-by-id-blobless": Command((*_INIT, f"fetch {_BLOBLESS} origin {{head}}")),
    "checkout-old": _in_clone(_BLOBLESS, "checkout --detach {old}"),
    "checkout-sparse": Command((*_clone(f"{_BLOBLESS} --sparse"), "sparse-checkout add {folder}")),
    "blame": Command((*_clone(_BLOBLESS), "blame -l -- {file}"), walks=True),
    "log-path": Command((*_clone(_BLOBLESS), f"{_LOG} -- {{file}}"), walks=True),
    "log-patches": Command((*_clone(_BLOBLESS), f"{_LOG} -40"), walks=True, stops_early=True),
    "log-patches-unread": Command((*_clone(_BLOBLESS), f"{_LOG} -40"), flags=_NO_READ_AHEAD),
    "blame-unread": _in_clone(_BLOBLESS, "blame -l -- {file}", flags=_NO_READ_AHEAD),
    "actions-checkout": Command((*_INIT, *_ACTION_JOB)),
    "actions-checkout-again": Command(_ACTION_JOB, (*_INIT, *_ACTION_JOB)),
    "actions-checkout-all": Command((*_INIT, f"{_ACTION} {_ACTION_ALL}", _ACTION_CHECKOUT)),
    "actions-checkout-sparse": Command(
        (
            *_INIT,
            _ACTION_SHALLOW[0].replace("--depth", f"{_BLOBLESS} --depth"),
            "sparse-checkout set {folder}",
            _ACTION_CHECKOUT,
        ),
    ),
    "gitlab-runner": Command((*_INIT, *_RUNNER_JOB)),
    "gitlab-runner-again": Command(_RUNNER_JOB, (*_INIT, *_RUNNER_JOB)),
}
