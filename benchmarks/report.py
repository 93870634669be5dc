"""Measurements, the targets that judge them, and the table that shows both."""

import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass, replace
from typing import Any, Literal

CACHE, ORIGIN, MIRROR, OTHER = "cacheproxy", "origin", "mirror", "other"
SMALL, NGINX, REPEAT, OWN_URL = "small store", "nginx", "repeat", "cache's URL"

Samples = dict[str, list[float]]


class Skipped(Exception):
    """A case needs something that this machine lacks."""


@dataclass(frozen=True)
class Target:
    """A bound on the ratio to `baseline` or, without one, on the cache's own figure."""

    bound: Literal["at least", "at most"]
    limit: float
    baseline: str | None = None
    # For times: state how many times faster the cache is, not what fraction it takes.
    speedup: bool = False
    # The larger figure over the smaller, whichever column has it.
    either_way: bool = False
    # How much more than the baseline, in the row's unit.
    difference: bool = False


@dataclass(frozen=True)
class Row:
    name: str
    unit: str
    samples: Samples
    target: Target | None
    beside: str | None = None  # the baseline of a row without a target

    @property
    def baseline(self) -> str | None:
        return self.target.baseline if self.target else self.beside

    def median(self, column: str) -> float:
        return statistics.median(self.samples[column])

    @property
    def result(self) -> float:
        if self.baseline is None:
            return self.median(CACHE)
        if self.target and self.target.difference:
            return self.median(CACHE) - self.median(self.baseline)
        ratio = self.median(CACHE) / self.median(self.baseline)
        if self.target and self.target.either_way:
            return max(ratio, 1 / ratio)
        return 1 / ratio if self.target and self.target.speedup else ratio

    @property
    def met(self) -> bool:
        if not self.target:
            return True
        if self.target.bound == "at least":
            return self.result >= self.target.limit
        return self.result <= self.target.limit

    def as_json(self) -> dict[str, Any]:
        medians = {column: self.median(column) for column in self.samples}
        # Before Python 3.12, asdict cannot copy a defaultdict.
        fields = asdict(replace(self, samples=dict(self.samples)))
        return fields | {"medians": medians, "result": self.result, "met": self.met}


def markdown(rows: Sequence[Row]) -> str:
    columns = [CACHE, ORIGIN, MIRROR]
    further = (OTHER, SMALL, NGINX, REPEAT, OWN_URL)
    columns += (c for c in further if any(c in row.samples for row in rows))
    table = [["case", *columns, "result", "target", "verdict"]]
    for row in rows:
        figures = [_figure(row.median(c), row.unit) if c in row.samples else "" for c in columns]
        table.append([row.name, *figures, _result(row), *_judgement(row)])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in table)


def _result(row: Row) -> str:
    if not row.baseline:
        return _figure(row.result, row.unit)
    if row.target and row.target.difference:
        return f"{_figure(row.result, row.unit)} more"
    if row.target and row.target.either_way:
        return f"{row.result:.2f}x apart"
    relation = "faster than" if row.target and row.target.speedup else "the"
    return f"{row.result:.2f}x {relation} {row.baseline}".replace(f"the {NGINX}", f"{NGINX}'s")


def _judgement(row: Row) -> tuple[str, str]:
    if not (target := row.target):
        return "none", ""
    is_ratio = target.baseline and not target.difference
    limit = f"{target.limit:g}x" if is_ratio else f"{target.limit:g} {row.unit}"
    return f"{target.bound} {limit}", "met" if row.met else "**missed**"


def _figure(value: float, unit: str) -> str:
    decimals = 0 if value >= 100 else 1 if value >= 10 else 2
    return f"{value:,.{decimals}f} {unit}"
