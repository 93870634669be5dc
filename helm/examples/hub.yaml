# The parent of eu.yaml and apac.yaml, near the origin. Its Prometheus holds the rules for all three.
origin: https://git.example.com
region: hub
replicaCount: 3
image:
  repository: registry.example.com/cacheproxy
persistence:
  size: 500Gi
admin:
  existingSecret: cacheproxy-admin
ingress:
  enabled: true
  className: nginx
  host: cache.hub.example.com
  tlsSecret: cacheproxy-tls
serviceMonitor:
  enabled: true
prometheusRule:
  enabled: true
dashboard:
  enabled: true
