"""The document at /-/stats. Anyone may read it, so nothing in it comes from a Git request."""

import time
from dataclasses import dataclass

from cacheproxy import __version__
from cacheproxy.config import Settings
from cacheproxy.metrics import Metrics
from cacheproxy.server.load import Load
from cacheproxy.server.status.counts import Counts, read
from cacheproxy.server.status.timeline import POINTS, RECENT, Timeline
from cacheproxy.uncached import explained
from cacheproxy.upstream.host import Host
from cacheproxy.upstream.origins import Origins


@dataclass(frozen=True)
class Sources:
    settings: Settings
    metrics: Metrics
    origins: Origins
    timeline: Timeline
    load: Load


def report(sources: Sources) -> dict[str, object]:
    metrics, timeline = sources.metrics, sources.timeline
    step, points = timeline.points()
    reasons = timeline.recent_reasons()
    started = time.time() - timeline.uptime
    return {
        "version": __version__,
        "region": sources.settings.region or None,
        "uptime_seconds": int(timeline.uptime),
        "draining": sources.load.draining,
        "reload_failed": not read(metrics.reload_successful),
        "recent": {"seconds": RECENT, **timeline.recent().report()},
        "total": {
            **Counts.of(metrics).report(),
            "requests": read(metrics.requests),
            "errors": read(metrics.errors),
            "outage_grants": read(metrics.outage_grants),
        },
        "not_cached": [
            {**explained(reason), "recent": reasons[reason], "total": count}
            for reason, count in metrics.not_cached.worst_first()
        ],
        "store": {
            "bytes": read(metrics.store_bytes),
            "max_bytes": read(metrics.store_max_bytes),
            "objects": read(metrics.store_objects),
            "lfs_objects": read(metrics.lfs_store_objects),
            "lfs_bytes": read(metrics.lfs_store_bytes),
            "evicted_bytes": read(metrics.evicted_bytes),
            "writable": bool(read(metrics.store_writable)),
        },
        "origins": [
            {
                "prefix": origin.settings.prefix,
                "url": origin.host.url,
                "upstreams": [_upstream(host, metrics) for host in (*origin.parents, origin.host)],
            }
            for origin in sources.origins.all
        ],
        "timeline": {
            "step_seconds": step,
            "span_seconds": step * POINTS,
            "points": [{"time": round(started + at), **counts.report()} for at, counts in points],
        },
    }


def _upstream(host: Host, metrics: Metrics) -> dict[str, object]:
    health = host.health
    return {
        "url": host.url,
        "role": host.role,
        "state": _state(host),
        "error": health.error,  # the cache's own words, never the upstream's
        "received_bytes": read(metrics.upstream_bytes, upstream=host.url),
    }


def _state(host: Host) -> str:
    if host.health.error:
        return "down"
    if host.health.paused()[0]:
        return "paused"
    # A host is probed only once it has failed, so silence so far says nothing.
    return "up" if host.health.answered_at else "untried"
