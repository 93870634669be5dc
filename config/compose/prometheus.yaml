global:
  scrape_interval: 15s
  evaluation_interval: 15s

rule_files:
  - rules.yaml

scrape_configs:
  - job_name: cacheproxy
    static_configs:
      - targets: ["cache:9090"]
        labels:
          region: local # the rules and the dashboard group by it
