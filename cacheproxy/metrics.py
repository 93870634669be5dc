"""Every metric. Label values come from fixed sets or the configuration, never from a request."""

import prometheus_client as prometheus

from cacheproxy.uncached import UncachedCounts

RESULTS = ("hit", "miss", "coalesced")
LFS_SOURCES = ("cache", "coalesced", "upstream")
SOURCES = (*LFS_SOURCES, "passthrough", "read_ahead")
_BUCKETS = (0.001, 0.0025, 0.005, 0.01, 0.025, 0.05, 0.1, 0.25, 0.5, 1, 2.5, 5, 15, 60, 300)

prometheus.disable_created_metrics()  # type: ignore[no-untyped-call]


class Metrics:
    def __init__(self) -> None:
        self.registry = prometheus.CollectorRegistry(auto_describe=True)
        prometheus.ProcessCollector(registry=self.registry)
        counter, gauge, histogram = self._counter, self._gauge, self._histogram

        objects = counter("objects", "Wanted objects, by how they were found", "result")
        self.objects = {result: objects.labels(result) for result in RESULTS}
        served = counter("served_bytes", "Bytes sent to clients, by source", "source")
        self.served_bytes = {source: served.labels(source) for source in SOURCES}
        objects = counter("lfs_objects", "LFS downloads, by how they were found", "result")
        self.lfs_objects = {result: objects.labels(result) for result in RESULTS}
        served = counter("lfs_served_bytes", "LFS bytes sent to clients, by source", "source")
        self.lfs_served_bytes = {source: served.labels(source) for source in LFS_SOURCES}
        self.lfs_downloads = gauge("lfs_downloads_in_flight", "LFS objects coming from upstream")
        not_cached = counter("not_cached", "Requests passed on, and packs not kept", "reason")
        self.not_cached = UncachedCounts(not_cached)
        self.requests = counter("requests", "Git requests answered", "kind", "code")
        self.duration = histogram("request_duration_seconds", "Time to answer in full", "kind")
        self.in_flight = gauge("requests_in_flight", "Git requests being answered")
        self.connections = gauge("connections", "Client connections open")
        self.errors = counter("errors", "Requests that failed, and faults of the store", "reason")

        self.reload_successful = gauge("reload_successful", "0 if the last reload was refused")
        self.reload_successful.set(1)

        self.upstream_bytes = counter("upstream_bytes", "Bytes received", "upstream")
        self.upstream_latency = histogram(
            "upstream_latency_seconds", "Time to an upstream's response headers", "upstream"
        )
        self.upstream_errors = counter(
            "upstream_errors", "Failed upstream requests", "upstream", "reason"
        )
        self.upstream_up = gauge("upstream_up", "0 while an upstream is down", "upstream", "role")

        self.read_ahead_replies = counter("read_ahead_replies", "Replies with extras", "walk")
        self.read_ahead_objects = counter("read_ahead_objects", "Extras sent")
        self.read_ahead_fetched = counter("read_ahead_fetched_objects", "Extras from upstream")

        self.warm_runs = counter("warm_runs", "Warms that have ended", "trigger", "result")
        self.warm_objects = counter("warm_objects", "Objects that warming took from upstream")
        self.warm_bytes = counter("warm_bytes", "Bytes that warming took from upstream")
        self.warm_pending = gauge("warm_pending", "Warms queued or running")
        self.webhooks = counter("webhooks", "Webhook deliveries", "result")

        self.outage_grants = counter("outage_grants", "Requests let in under outage grace")
        self.verdicts = gauge("verdicts", "Access verdicts held in memory")

        self.store_bytes = gauge("store_bytes", "Size of the cache directory")
        self.store_max_bytes = gauge("store_max_bytes", "The configured max-size")
        self.store_objects = gauge("store_objects", "Objects stored")
        self.store_segments = gauge("store_segments", "Segments stored")
        self.lfs_store_objects = gauge("store_lfs_objects", "LFS objects stored")
        self.lfs_store_bytes = gauge("store_lfs_bytes", "The part of the store that is LFS objects")
        self.store_writable = gauge("store_writable", "0 while the disk refuses writes")
        self.git_processes = gauge("git_processes", "Git processes running")
        self.git_queue = gauge("git_queue", "Git commands waiting for their turn")
        self.histories_bytes = gauge("store_history_bytes", "The part of the store that is history")
        self.builds = gauge("builds_in_flight", "Clones and fetches being built or taken in")
        self.repacks = counter("repacks", "Repacks that have ended", "kind", "result")
        self.repacks_due = gauge("repacks_due", "Repositories about to be repacked, or being so")
        self.evictions = counter(
            "evictions", "Segments, histories, replies and LFS objects evicted"
        )
        self.evicted_bytes = counter("evicted_bytes", "Bytes evicted")

    def page(self, names: list[str]) -> bytes:
        """The samples with these names, or all, in Prometheus's text format."""
        if names:
            return prometheus.generate_latest(self.registry.restricted_registry(names))
        return prometheus.generate_latest(self.registry)

    def _counter(self, name: str, text: str, *labels: str) -> prometheus.Counter:
        return prometheus.Counter(f"cacheproxy_{name}", text, labels, registry=self.registry)

    def _gauge(self, name: str, text: str, *labels: str) -> prometheus.Gauge:
        return prometheus.Gauge(f"cacheproxy_{name}", text, labels, registry=self.registry)

    def _histogram(self, name: str, text: str, *labels: str) -> prometheus.Histogram:
        return prometheus.Histogram(
            f"cacheproxy_{name}", text, labels, registry=self.registry, buckets=_BUCKETS
        )
