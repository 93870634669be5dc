"""The cases, by the names that `--only` takes. A case is a function from the rig to its rows."""

from collections.abc import Callable

from benchmarks.cases import (
    checkouts,
    clones,
    crowd,
    day,
    helpers,
    lfs,
    memory,
    monorepo,
    requests,
    scale,
    static,
    tiers,
    tokens,
    walks,
    warming,
)
from benchmarks.report import Row
from benchmarks.rig import Rig

CASES: dict[str, Callable[[Rig], list[Row]]] = {
    "day": day.working_day,
    "thin-day": day.thin_day,
    "upheavals": day.upheavals,
    "tree": requests.whole_tree,
    "blob": requests.one_blob,
    "throughput": requests.throughput,
    "checkout": checkouts.warm,
    "cold": checkouts.cold,
    "helpers": helpers.lazy_fetches,
    "away": helpers.cache_away,
    "job-bytes": helpers.job_bytes,
    "tiers": tiers.second_office,
    "clones": clones.each_kind,
    "intake": clones.during_intake,
    "stampede": clones.stampede,
    "blame": walks.blame,
    "blame-cold": walks.blame_from_nothing,
    "log": walks.log,
    "webhook": warming.after_push,
    "first-job": warming.first_job,
    "memory": memory.big_blob,
    "scale": scale.stores,
    "crowd": crowd.busy,
    "tokens": tokens.new_tokens,
    "static": static.beside_nginx,
    "lfs-large": lfs.large_object,
    "lfs-small": lfs.small_objects,
    "monorepo": monorepo.monorepo,
}
# The monorepo takes hours, and is the same whichever repository is given.
BY_DEFAULT = [name for name in CASES if name != "monorepo"]
