# A small region on a poor link: one replica that serves TLS itself.
origin: https://git.example.com
parents: [https://cache.hub.example.com]
region: apac
publicUrl: https://cache.apac.example.com
image:
  repository: registry.example.com/cacheproxy
persistence:
  size: 100Gi
config:
  parent_timeout: 5s
  outage_grace: 8h
service:
  type: LoadBalancer
tls:
  existingSecret: cacheproxy-tls
upstreamCA:
  existingSecret: company-ca
serviceMonitor:
  enabled: true
