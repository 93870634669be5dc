# A large region, behind a Gateway, with one repository that keeps CI busy.
origin: https://git.example.com
parents: [https://cache.hub.example.com]
region: eu
publicUrl: https://cache.eu.example.com
trustedProxies: [10.0.8.0/24] # the Gateway's pods
replicaCount: 2
image:
  repository: registry.example.com/cacheproxy
persistence:
  size: 200Gi
nginx:
  hotRepositories: [platform/monorepo]
httpRoute:
  enabled: true
  parentRefs:
    - {name: internal, namespace: gateways}
  hostnames: [cache.eu.example.com]
networkPolicy:
  enabled: true
  clients:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: gateways}
  admins:
    - namespaceSelector:
        matchLabels: {kubernetes.io/metadata.name: monitoring}
  egress:
    - ports:
        - port: 443
serviceMonitor:
  enabled: true
