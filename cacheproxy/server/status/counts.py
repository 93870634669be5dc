"""Reads the metrics back, so that the page and Prometheus cannot disagree."""

from typing import NamedTuple, Self

from prometheus_client import Counter, Gauge

from cacheproxy.metrics import Metrics


def read(metric: Counter | Gauge, **labels: str) -> int:
    """The sum of the series that carry these labels."""
    samples = (sample for family in metric.collect() for sample in family.samples)
    return int(sum(each.value for each in samples if labels.items() <= each.labels.items()))


class Counts(NamedTuple):
    hits: int
    misses: int
    saved_bytes: int
    fetched_bytes: int
    passthrough_bytes: int

    @classmethod
    def of(cls, metrics: Metrics) -> Self:
        # Each label is named, so that no other one can pass for a hit or a saving.
        objects, served = metrics.objects, metrics.served_bytes
        return cls(
            read(objects["hit"]) + read(objects["coalesced"]),
            read(objects["miss"]),
            read(served["cache"]) + read(served["coalesced"]),
            read(served["upstream"]),
            read(served["passthrough"]),
        )

    def since(self, earlier: "Counts") -> "Counts":
        return Counts(*(now - then for now, then in zip(self, earlier, strict=True)))

    def report(self) -> dict[str, float | None]:
        return {
            **self._asdict(),
            "object_hit_ratio": _share(self.hits, self.misses),
            "byte_hit_ratio": _share(self.saved_bytes, self.fetched_bytes),
        }


def _share(part: int, rest: int) -> float | None:
    """None without traffic, which is not the same as missing everything."""
    return part / (part + rest) if part + rest else None
