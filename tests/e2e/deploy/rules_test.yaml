# promtool test rules tests/e2e/deploy/rules_test.yaml
# Alerts are mostly checked through ALERTS, so that rewording advice does not break a test.
rule_files: [../../../helm/cacheproxy/files/rules.yaml]
evaluation_interval: 1m

tests:
  - name: ratios and savings add up replicas, per region, and count nothing but hits
    interval: 1m
    input_series:
      - {series: 'cacheproxy_objects_total{region="eu",instance="a",result="hit"}', values: 0+240x10}
      - {series: 'cacheproxy_objects_total{region="eu",instance="b",result="coalesced"}', values: 0+120x10}
      - {series: 'cacheproxy_objects_total{region="eu",instance="b",result="miss"}', values: 0+120x10}
      - {series: 'cacheproxy_objects_total{region="eu",instance="b",result="read_ahead"}', values: 0+999x10}
      - {series: 'cacheproxy_objects_total{result="hit"}', values: 0+60x10}
      - {series: 'cacheproxy_objects_total{result="miss"}', values: 0+180x10}
      - {series: 'cacheproxy_objects_total{region="idle",result="hit"}', values: 5x10}
      - {series: 'cacheproxy_served_bytes_total{region="eu",source="cache"}', values: 0+360x10}
      - {series: 'cacheproxy_served_bytes_total{region="eu",source="coalesced"}', values: 0+120x10}
      - {series: 'cacheproxy_served_bytes_total{region="eu",source="upstream"}', values: 0+480x10}
      - {series: 'cacheproxy_served_bytes_total{region="eu",source="passthrough"}', values: 0+999x10}
      - {series: 'cacheproxy_served_bytes_total{region="eu",source="read_ahead"}', values: 0+999x10}
    promql_expr_test:
      - expr: round(100 * region:cacheproxy_object_hit_ratio:rate5m)
        eval_time: 10m
        exp_samples: &objects [{labels: '{region="eu"}', value: 75}, {labels: '{}', value: 25}]
      - {expr: 'round(100 * region:cacheproxy_object_hit_ratio:rate1h)', eval_time: 10m, exp_samples: *objects}
      - {expr: 'round(100 * region:cacheproxy_object_hit_ratio:rate1d)', eval_time: 10m, exp_samples: *objects}
      - expr: round(100 * region:cacheproxy_byte_hit_ratio:rate5m)
        eval_time: 10m
        exp_samples: &bytes [{labels: '{region="eu"}', value: 50}]
      - {expr: 'round(100 * region:cacheproxy_byte_hit_ratio:rate1h)', eval_time: 10m, exp_samples: *bytes}
      - expr: round(region:cacheproxy_wan_saved_bytes:rate5m)
        eval_time: 10m
        exp_samples: [{labels: '{region="eu"}', value: 8}]
      - expr: round(region:cacheproxy_wan_saved_bytes:increase1d)
        eval_time: 10m
        exp_samples: [{labels: '{region="eu"}', value: 4800}]

  - name: LFS has ratios and savings of its own
    interval: 1m
    input_series:
      - {series: 'cacheproxy_lfs_objects_total{region="eu",result="hit"}', values: 0+60x10}
      - {series: 'cacheproxy_lfs_objects_total{region="eu",result="coalesced"}', values: 0+60x10}
      - {series: 'cacheproxy_lfs_objects_total{region="eu",result="miss"}', values: 0+180x10}
      - {series: 'cacheproxy_lfs_served_bytes_total{region="eu",source="cache"}', values: 0+420x10}
      - {series: 'cacheproxy_lfs_served_bytes_total{region="eu",source="coalesced"}', values: 0+120x10}
      - {series: 'cacheproxy_lfs_served_bytes_total{region="eu",source="upstream"}', values: 0+60x10}
    promql_expr_test:
      - expr: round(100 * region:cacheproxy_lfs_object_hit_ratio:rate5m)
        eval_time: 10m
        exp_samples: &lfs_objects [{labels: '{region="eu"}', value: 40}]
      - {expr: 'round(100 * region:cacheproxy_lfs_object_hit_ratio:rate1h)', eval_time: 10m, exp_samples: *lfs_objects}
      - expr: round(100 * region:cacheproxy_lfs_byte_hit_ratio:rate5m)
        eval_time: 10m
        exp_samples: &lfs_bytes [{labels: '{region="eu"}', value: 90}]
      - {expr: 'round(100 * region:cacheproxy_lfs_byte_hit_ratio:rate1h)', eval_time: 10m, exp_samples: *lfs_bytes}
      - expr: round(region:cacheproxy_lfs_wan_saved_bytes:rate5m)
        eval_time: 10m
        exp_samples: [{labels: '{region="eu"}', value: 9}]
      - expr: round(region:cacheproxy_lfs_wan_saved_bytes:increase1d)
        eval_time: 10m
        exp_samples: [{labels: '{region="eu"}', value: 5400}]
      - {expr: region:cacheproxy_wan_saved_bytes:rate5m, eval_time: 10m, exp_samples: []}

  - name: a falling ratio alerts, but not a steadily low one, nor a few objects
    interval: 1m
    input_series:
      - {series: 'cacheproxy_objects_total{region="falls",result="hit"}', values: 0+90x240 21600x120}
      - {series: 'cacheproxy_objects_total{region="falls",result="miss"}', values: 0+10x240 2500+100x120}
      - {series: 'cacheproxy_objects_total{region="low",result="hit"}', values: 0+10x360}
      - {series: 'cacheproxy_objects_total{region="low",result="miss"}', values: 0+90x360}
      - {series: 'cacheproxy_objects_total{region="quiet",result="hit"}', values: 0+9x240 2160x120}
      - {series: 'cacheproxy_objects_total{region="quiet",result="miss"}', values: 0+1x240 250+10x120}
    promql_expr_test:
      - {expr: &firing 'ALERTS{alertstate="firing"}', eval_time: 270m, exp_samples: []}
      - expr: &names count without (alertstate, severity) (ALERTS{alertstate="firing"})
        eval_time: 330m
        exp_samples: [{labels: '{alertname="CacheproxyHitRatioFalling",region="falls"}', value: 1}]

  - name: dead and flapping upstreams alert, but a blip does not
    interval: 30s
    input_series:
      - {series: 'cacheproxy_upstream_up{role="origin",upstream="dead"}', values: 1x4 0x40}
      - {series: 'cacheproxy_upstream_up{role="origin",upstream="flaps"}', values: 0 0 0 0 1 0 0 0 0 1 0 0 0 0 1 0 0 0 0 1 0 0 0 0 1 0 0 0 0 1 0}
      - {series: 'cacheproxy_upstream_up{role="origin",upstream="blip"}', values: 1x27 0 0 0}
      - {series: 'cacheproxy_upstream_up{role="parent",upstream="dead"}', values: 1x4 0x40}
      - {series: 'cacheproxy_upstream_up{role="sibling",upstream="dead"}', values: 1x4 0x40}
      - {series: 'cacheproxy_upstream_up{role="parent",upstream="blip"}', values: 1x22 0x8}
    promql_expr_test:
      - expr: *names
        eval_time: 15m
        exp_samples:
          - {labels: '{alertname="CacheproxyOriginDown",role="origin",upstream="dead"}', value: 1}
          - {labels: '{alertname="CacheproxyOriginDown",role="origin",upstream="flaps"}', value: 1}
          - {labels: '{alertname="CacheproxyParentDown",role="parent",upstream="dead"}', value: 1}
          - {labels: '{alertname="CacheproxyParentDown",role="sibling",upstream="dead"}', value: 1}

  - name: outage grace alerts while it goes on, and reads well with and without a region
    interval: 1m
    input_series:
      - {series: 'cacheproxy_outage_grants_total{region="eu"}', values: 0+3x15 45x15}
      - {series: cacheproxy_outage_grants_total, values: 0+3x15 45x15}
    alert_rule_test:
      - {alertname: CacheproxyServingUnderOutageGrace, eval_time: 25m, exp_alerts: []}
      - alertname: CacheproxyServingUnderOutageGrace
        eval_time: 10m
        exp_alerts:
          - exp_labels: {severity: warning, region: eu}
            exp_annotations:
              summary: Callers in eu are let in without the origin's word.
              action: &action >-
                Restore the origin before outage_grace ends. Revocations do not arrive until then;
                if one cannot wait, set that to 0 and reload, which locks everybody out.
          - exp_labels: {severity: warning}
            exp_annotations:
              summary: Callers are let in without the origin's word.
              action: *action

  - name: churn alerts, but neither slow eviction nor one burst does
    interval: 1m
    input_series:
      - {series: 'cacheproxy_evicted_bytes_total{instance="churns"}', values: 0+200x100}
      - {series: 'cacheproxy_evicted_bytes_total{instance="slow"}', values: 0+50x100}
      - {series: 'cacheproxy_evicted_bytes_total{instance="burst"}', values: 0x80 30000x20}
      - {series: 'cacheproxy_store_max_bytes{instance="churns"}', values: 36000x100}
      - {series: 'cacheproxy_store_max_bytes{instance="slow"}', values: 36000x100}
      - {series: 'cacheproxy_store_max_bytes{instance="burst"}', values: 36000x100}
    promql_expr_test:
      - expr: *names
        eval_time: 100m
        exp_samples: [{labels: '{alertname="CacheproxyEvictionChurn",instance="churns"}', value: 1}]

  - name: failing requests alert, but neither a few nor the clients' mistakes do
    interval: 1m
    input_series:
      - {series: 'cacheproxy_requests_total{region="fails"}', values: 0+100x20}
      - {series: 'cacheproxy_errors_total{region="fails",reason="busy"}', values: 0+3x20}
      - {series: 'cacheproxy_errors_total{region="fails",reason="upstream_down"}', values: 0+3x20}
      - {series: 'cacheproxy_requests_total{region="fine"}', values: 0+100x20}
      - {series: 'cacheproxy_errors_total{region="fine",reason="busy"}', values: 0+4x20}
      - {series: 'cacheproxy_errors_total{region="fine",reason="bad_request"}', values: 0+50x20}
    promql_expr_test:
      - {expr: *firing, eval_time: 8m, exp_samples: []}
      - expr: *names
        eval_time: 20m
        exp_samples: [{labels: '{alertname="CacheproxyErrors",region="fails"}', value: 1}]

  - name: the store's faults alert from the very first, and then resolve
    interval: 1m
    input_series:
      - {series: 'cacheproxy_store_writable{instance="a"}', values: 0x20 1x50}
      - {series: 'cacheproxy_errors_total{instance="a",reason="damaged"}', values: _x5 1x50 2x15}
    promql_expr_test:
      - expr: *names
        eval_time: 10m
        exp_samples:
          - {labels: '{alertname="CacheproxyStoreNotWritable",instance="a"}', value: 1}
          - &damaged {labels: '{alertname="CacheproxyStoreDamaged",instance="a",reason="damaged"}', value: 1}
      - {expr: *firing, eval_time: 45m, exp_samples: []}
      - {expr: *names, eval_time: 60m, exp_samples: [*damaged]}

  - name: a cache that is gone alerts, but another job's target does not
    interval: 1m
    input_series:
      - {series: 'up{job="any",instance="a"}', values: 1x5 0x30}
      - {series: 'cacheproxy_store_max_bytes{job="any",instance="a"}', values: 9x5 stale}
      - {series: 'up{job="node",instance="a"}', values: 1x5 0x30}
    promql_expr_test:
      - {expr: *firing, eval_time: 8m, exp_samples: []}
      - expr: *names
        eval_time: 30m
        exp_samples: [{labels: '{alertname="CacheproxyDown",job="any",instance="a"}', value: 1}]

  - name: a refused reload alerts until one succeeds
    interval: 1m
    input_series:
      - {series: 'cacheproxy_reload_successful{instance="a"}', values: 1x4 0x20 1x10}
    promql_expr_test:
      - {expr: *firing, eval_time: 10m, exp_samples: []}
      - expr: *names
        eval_time: 20m
        exp_samples: [{labels: '{alertname="CacheproxyReloadFailed",instance="a"}', value: 1}]
      - {expr: *firing, eval_time: 30m, exp_samples: []}
