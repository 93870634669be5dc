# Prometheus rules for cacheproxy; docs/monitoring.md explains them.
# `region` is a target label. Caches without one count as a single region.
# Results and sources are named one by one, so that no other value can pass for a hit.
groups:
  - name: cacheproxy.records
    rules:
      - record: region:cacheproxy_object_hit_ratio:rate5m
        expr: |
          sum by (region) (rate(cacheproxy_objects_total{result=~"hit|coalesced"}[5m]))
          / (sum by (region) (rate(cacheproxy_objects_total{result=~"hit|coalesced|miss"}[5m])) > 0)
      - record: region:cacheproxy_object_hit_ratio:rate1h
        expr: |
          sum by (region) (rate(cacheproxy_objects_total{result=~"hit|coalesced"}[1h]))
          / (sum by (region) (rate(cacheproxy_objects_total{result=~"hit|coalesced|miss"}[1h])) > 0)
      - record: region:cacheproxy_object_hit_ratio:rate1d
        expr: |
          sum by (region) (rate(cacheproxy_objects_total{result=~"hit|coalesced"}[1d]))
          / (sum by (region) (rate(cacheproxy_objects_total{result=~"hit|coalesced|miss"}[1d])) > 0)
      - record: region:cacheproxy_byte_hit_ratio:rate5m
        expr: |
          sum by (region) (rate(cacheproxy_served_bytes_total{source=~"cache|coalesced"}[5m]))
          / (sum by (region) (rate(cacheproxy_served_bytes_total{source=~"cache|coalesced|upstream"}[5m])) > 0)
      - record: region:cacheproxy_byte_hit_ratio:rate1h
        expr: |
          sum by (region) (rate(cacheproxy_served_bytes_total{source=~"cache|coalesced"}[1h]))
          / (sum by (region) (rate(cacheproxy_served_bytes_total{source=~"cache|coalesced|upstream"}[1h])) > 0)
      - record: region:cacheproxy_wan_saved_bytes:rate5m
        expr: sum by (region) (rate(cacheproxy_served_bytes_total{source=~"cache|coalesced"}[5m]))
      - record: region:cacheproxy_wan_saved_bytes:increase1d
        expr: sum by (region) (increase(cacheproxy_served_bytes_total{source=~"cache|coalesced"}[1d]))
      - record: region:cacheproxy_lfs_object_hit_ratio:rate5m
        expr: |
          sum by (region) (rate(cacheproxy_lfs_objects_total{result=~"hit|coalesced"}[5m]))
          / (sum by (region) (rate(cacheproxy_lfs_objects_total{result=~"hit|coalesced|miss"}[5m])) > 0)
      - record: region:cacheproxy_lfs_object_hit_ratio:rate1h
        expr: |
          sum by (region) (rate(cacheproxy_lfs_objects_total{result=~"hit|coalesced"}[1h]))
          / (sum by (region) (rate(cacheproxy_lfs_objects_total{result=~"hit|coalesced|miss"}[1h])) > 0)
      - record: region:cacheproxy_lfs_byte_hit_ratio:rate5m
        expr: |
          sum by (region) (rate(cacheproxy_lfs_served_bytes_total{source=~"cache|coalesced"}[5m]))
          / (sum by (region) (rate(cacheproxy_lfs_served_bytes_total{source=~"cache|coalesced|upstream"}[5m])) > 0)
      - record: region:cacheproxy_lfs_byte_hit_ratio:rate1h
        expr: |
          sum by (region) (rate(cacheproxy_lfs_served_bytes_total{source=~"cache|coalesced"}[1h]))
          / (sum by (region) (rate(cacheproxy_lfs_served_bytes_total{source=~"cache|coalesced|upstream"}[1h])) > 0)
      - record: region:cacheproxy_lfs_wan_saved_bytes:rate5m
        expr: sum by (region) (rate(cacheproxy_lfs_served_bytes_total{source=~"cache|coalesced"}[5m]))
      - record: region:cacheproxy_lfs_wan_saved_bytes:increase1d
        expr: sum by (region) (increase(cacheproxy_lfs_served_bytes_total{source=~"cache|coalesced"}[1d]))

  - name: cacheproxy.alerts
    rules:
      - alert: CacheproxyHitRatioFalling
        # Against the region's own day, because a good ratio differs from one team to the next.
        expr: |
          region:cacheproxy_object_hit_ratio:rate1h < 0.7 * region:cacheproxy_object_hit_ratio:rate1d
          and sum by (region) (increase(cacheproxy_objects_total{result=~"hit|coalesced|miss"}[1h])) > 1000
        for: 30m
        labels:
          severity: warning
        annotations:
          summary: The hit ratio{{ with $labels.region }} in {{ . }}{{ end }} fell to {{ $value | humanizePercentage }}.
          action: >-
            If evictions rose too, raise max_size. Otherwise look for a replica that lost its volume
            or a large repository that is new here; both pass as the cache fills.

      - alert: CacheproxyOriginDown
        # An average, so that an origin which answers now and then does not restart the clock.
        expr: avg_over_time(cacheproxy_upstream_up{role="origin"}[2m]) < 0.5
        for: 2m
        labels:
          severity: critical
        annotations:
          summary: "{{ $labels.instance }} cannot use the origin {{ $labels.upstream }}."
          action: >-
            Read the reason in the log's upstream_down event, and check the origin and the way to it.
            Do not restart the cache, which would forget whom it may still serve.

      - alert: CacheproxyParentDown
        expr: avg_over_time(cacheproxy_upstream_up{role=~"parent|sibling"}[5m]) < 0.5
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot use the {{ $labels.role }} {{ $labels.upstream }}."
          action: >-
            Misses go to the next upstream meanwhile. Read the reason in the log's upstream_down
            event; repair that upstream, or raise parent_timeout if it is only slow.

      - alert: CacheproxyServingUnderOutageGrace
        expr: sum by (region) (rate(cacheproxy_outage_grants_total[5m])) > 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: Callers{{ with $labels.region }} in {{ . }}{{ end }} are let in without the origin's word.
          action: >-
            Restore the origin before outage_grace ends. Revocations do not arrive until then; if one
            cannot wait, set that to 0 and reload, which locks everybody out.

      - alert: CacheproxyEvictionChurn
        expr: rate(cacheproxy_evicted_bytes_total[30m]) * 6 * 3600 > cacheproxy_store_max_bytes
        for: 1h
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} replaces its whole store in under 6 hours."
          action: >-
            Raise max_size or the volume's size, add replicas, or deny the repositories that are
            read only once.

      - alert: CacheproxyErrors
        # Leaves out the clients' own mistakes, and the store's faults, which have their own alerts.
        expr: |
          sum by (region) (rate(cacheproxy_errors_total{reason!~"bad_request|too_large|disk|damaged"}[5m]))
          / sum by (region) (rate(cacheproxy_requests_total[5m])) > 0.05
        for: 10m
        labels:
          severity: critical
        annotations:
          summary: "{{ $value | humanizePercentage }} of requests{{ with $labels.region }} in {{ . }}{{ end }} fail."
          action: >-
            Split cacheproxy_errors_total by reason, and read the error field of the log's request
            events. For busy, raise upstream_concurrency; for upstream_down, check the origin.

      - alert: CacheproxyStoreNotWritable
        expr: cacheproxy_store_writable == 0
        for: 5m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} cannot write to its disk, and keeps no misses."
          action: >-
            Read the log's disk_fault event. Free or grow the volume, or set max_size below its size.

      - alert: CacheproxyStoreDamaged
        # The series begins at 1 with the first fault, a step that increase() cannot see.
        expr: |
          increase(cacheproxy_errors_total{reason="damaged"}[30m]) > 0
          or (
            cacheproxy_errors_total{reason="damaged"}
            unless last_over_time(cacheproxy_errors_total{reason="damaged"}[1d] offset 30m)
          )
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} found damaged data in its store."
          action: >-
            The cache drops it and fetches it again. If this recurs, check the disk, and that nothing
            else writes to cache_dir.

      - alert: CacheproxyReloadFailed
        expr: cacheproxy_reload_successful == 0
        for: 10m
        labels:
          severity: warning
        annotations:
          summary: "{{ $labels.instance }} refused new settings or a new certificate, and runs on the old."
          action: >-
            Read the log's reload_failed event, and mend the file before a restart, which would fail.

      - alert: CacheproxyDown
        # Finds caches by what they last exported, so that the job may have any name.
        expr: up == 0 and on (job, instance) last_over_time(cacheproxy_store_max_bytes[1d])
        for: 5m
        labels:
          severity: critical
        annotations:
          summary: Prometheus cannot scrape the cache {{ $labels.instance }}.
          action: >-
            Check the process and the last lines of its log. Attached clones fall back on the origin;
            those that have the cache as their remote fail, and so do LFS downloads after --lfs.
