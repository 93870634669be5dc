"""A server with other values for its constants, so that a small repository crosses thresholds."""

import sys

# Those that a monorepo crosses. A generated one of 1,000 files is past each of these.
LOWERED: dict[str, object] = {
    "protocol.ids.MANY": 300,
    "protocol.ids.STEP": 64,
    "git.runner.HEAVY": 2000,
    "repack.schedule.LARGE": 3000,
    "store.listing.AT_ONCE": 4096,
    "store.scratch.IN_MEMORY": 16 * 1024,
    "store.catalogue.ROWS_AT_ONCE": 100,
    "store.store.ROWS_IN_ONE_GO": 200,
    "server.limits.BODY_ROOM": 20 * 1024,
    "ahead.changes.MAX_FILES": 210,
    "warm.job.BATCH": 20,
}


def with_constants(values: dict[str, object], code: str = "") -> tuple[str, ...]:
    """A command in place of `cacheproxy`, for names such as `repack.job.MERGE_AT`.

    `code` runs before the server starts.
    """
    lines = ["import sys", "import cacheproxy.server.run", "from cacheproxy.cli import main"]
    for name, value in values.items():
        # Read first, which fails if it has been renamed.
        lines += [f"cacheproxy.{name}", f"cacheproxy.{name} = {value!r}"]
    return sys.executable, "-c", "\n".join([*lines, code, "sys.exit(main())"])
