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
    lfs_hits: int
    lfs_misses: int
    lfs_saved_bytes: int
    lfs_fetched_bytes: int

    @classmethod
    def of(cls, metrics: Metrics) -> Self:
        return cls(
            *_traffic(metrics.objects, metrics.served_bytes),
            read(metrics.served_bytes["passthrough"]),
            *_traffic(metrics.lfs_objects, metrics.lfs_served_bytes),
        )

    def since(self, earlier: "Counts") -> "Counts":
        return Counts(*(now - then for now, then in zip(self, earlier, strict=True)))

    def report(self) -> dict[str, float | None]:
        return {
            **self._asdict(),
            "object_hit_ratio": _share(self.hits, self.misses),
            "byte_hit_ratio": _share(self.saved_bytes, self.fetched_bytes),
            "lfs_object_hit_ratio": _share(self.lfs_hits, self.lfs_misses),
            "lfs_byte_hit_ratio": _share(self.lfs_saved_bytes, self.lfs_fetched_bytes),
        }


def _traffic(objects: dict[str, Counter], served: dict[str, Counter]) -> tuple[int, int, int, int]:
    # Each label is named, so that no other one can pass for a hit or a saving.
    return (
        read(objects["hit"]) + read(objects["coalesced"]),
        read(objects["miss"]),
        read(served["cache"]) + read(served["coalesced"]),
        read(served["upstream"]),
    )


def _share(part: int, rest: int) -> float | None:
    """None without traffic, which is not the same as missing everything."""
    return part / (part + rest) if part + rest else None
