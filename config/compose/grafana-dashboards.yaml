apiVersion: 1
providers:
  - name: cacheproxy
    type: file
    options:
      path: /etc/grafana/dashboards
