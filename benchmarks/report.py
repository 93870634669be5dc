"""Measurements, the targets that judge them, and the table that shows both."""

import statistics
from collections.abc import Sequence
from dataclasses import asdict, dataclass
from typing import Any, Literal

CACHE, ORIGIN, MIRROR, OTHER = "cacheproxy", "origin", "mirror", "other"

Samples = dict[str, list[float]]


@dataclass(frozen=True)
class Target:
    """A bound on the ratio to `baseline` or, without one, on the cache's own figure."""

    bound: Literal["at least", "at most"]
    limit: float
    baseline: str | None = None
    # For times: state how many times faster the cache is, not what fraction it takes.
    speedup: bool = False


@dataclass(frozen=True)
class Row:
    name: str
    unit: str
    samples: Samples
    target: Target

    def median(self, column: str) -> float:
        return statistics.median(self.samples[column])

    @property
    def result(self) -> float:
        if self.target.baseline is None:
            return self.median(CACHE)
        ratio = self.median(CACHE) / self.median(self.target.baseline)
        return 1 / ratio if self.target.speedup else ratio

    @property
    def met(self) -> bool:
        if self.target.bound == "at least":
            return self.result >= self.target.limit
        return self.result <= self.target.limit

    def as_json(self) -> dict[str, Any]:
        medians = {column: self.median(column) for column in self.samples}
        return asdict(self) | {"medians": medians, "result": self.result, "met": self.met}


def markdown(rows: Sequence[Row]) -> str:
    columns = [CACHE, ORIGIN, MIRROR]
    if any(OTHER in row.samples for row in rows):
        columns.append(OTHER)
    table = [["case", *columns, "result", "target", "verdict"]]
    for row in rows:
        figures = [_figure(row.median(c), row.unit) if c in row.samples else "" for c in columns]
        target = row.target
        if target.baseline:
            relation = "faster than" if target.speedup else "the"
            result, limit = f"{row.result:.2f}x {relation} {target.baseline}", f"{target.limit:g}x"
        else:
            result, limit = _figure(row.result, row.unit), f"{target.limit:g} {row.unit}"
        verdict = "met" if row.met else "**missed**"
        table.append([row.name, *figures, result, f"{target.bound} {limit}", verdict])
    widths = [max(map(len, column)) for column in zip(*table, strict=True)]
    table.insert(1, ["-" * width for width in widths])
    return "\n".join(f"| {' | '.join(map(str.ljust, line, widths))} |" for line in table)


def _figure(value: float, unit: str) -> str:
    decimals = 0 if value >= 100 else 1 if value >= 10 else 2
    return f"{value:,.{decimals}f} {unit}"
