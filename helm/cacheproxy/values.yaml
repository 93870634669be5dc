# The Git host's base URL. Required, unless config.origins lists several.
origin: ""
# Caches or Git servers to ask before the origin, and caches to ask for their hits only.
parents: []
siblings: []
# On the status page, and the `region` label of scraped metrics. Default: the release's name.
region: ""
# The URL that clients use. Default: that of an Ingress with TLS, else from each request.
publicUrl: ""
# Addresses or ranges of an ingress or load balancer in front, such as [10.0.8.0/24]. Their
# X-Forwarded-For is believed, so keep clients out of the ranges.
trustedProxies: []
# Any other setting of docs/configuration.md, such as {auth_ttl: 5m, deny: ["hr/*"]}.
config: {}

# With more than one, nginx stands in front and gives each repository to one replica.
replicaCount: 1

# No image is published. Build the Dockerfile, then push it or load it into your nodes.
image:
  repository: cacheproxy
  tag: "" # default: the chart's appVersion
  digest: "" # such as sha256:…; it wins over the tag
  pullPolicy: IfNotPresent
imagePullSecrets: []

# For nginx too. Its token is never mounted, since nothing here calls Kubernetes.
serviceAccount:
  create: false
  # Default: the release's name if it is created, else the namespace's default account.
  name: ""
  annotations: {}

persistence:
  # Without it, each replica has an emptyDir and starts cold.
  enabled: true
  # Per replica. max_size is 80% of it.
  size: 50Gi
  # A block or local volume: SQLite is not safe on NFS.
  storageClass: ""

tls:
  # A kubernetes.io/tls Secret. Every port then speaks HTTPS. A renewal needs no restart.
  existingSecret: ""
upstreamCA:
  # PEM certificates to trust for the origin and parents, besides the system's.
  existingSecret: ""
  key: ca.crt
admin:
  # Holds the admin token. Administration is off without it.
  existingSecret: ""
  key: token

# See docs/warming.md. warm_interval, warm_history and warm_user go in `config`.
warm:
  # Such as [team/app.git, "team/*:release/*", "team/mono.git:main:services/api"].
  repositories: []
  token:
    # Holds a read-only token for `origin`. A change needs no restart.
    existingSecret: ""
    key: token
  webhook:
    # Holds the secret of push webhooks, which are off without it.
    existingSecret: ""
    key: secret

# What the pods listen on. Use "::" in an IPv6 cluster.
bindAddress: 0.0.0.0
ports:
  git: 8080
  admin: 9090 # metrics and administration; only the headless Service has it

service:
  type: ClusterIP
  port: null # default: 80, or 443 with TLS
  annotations: {}

shutdown:
  # A stopping pod goes on accepting for this long, until every node has stopped sending to it.
  delaySeconds: 5
  # Running replies then get this long.
  drainSeconds: 30

resources:
  requests:
    cpu: 500m
    memory: 512Mi
  limits:
    memory: 4Gi # for the server's git children; see docs/deployment.md

extraEnv: []
extraVolumes: []
extraVolumeMounts: []
podAnnotations: {}
nodeSelector: {}
tolerations: []
affinity: {}

# These apply to nginx as well.
podLabels: {}
priorityClassName: ""
topologySpread:
  # The scheduler spreads only over nodes that have every key: drop the zone if yours have none.
  keys: [kubernetes.io/hostname, topology.kubernetes.io/zone]
  whenUnsatisfiable: ScheduleAnyway
podDisruptionBudget:
  enabled: true
  maxUnavailable: 1
podSecurityContext:
  runAsNonRoot: true
  runAsUser: 10001
  runAsGroup: 10001
  fsGroup: 10001
  fsGroupChangePolicy: OnRootMismatch # or each start would walk the whole cache
  seccompProfile:
    type: RuntimeDefault
securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

nginx:
  replicaCount: 2
  workers: 2
  image:
    repository: nginx
    tag: 1.28-alpine
    digest: ""
    pullPolicy: IfNotPresent
  # Repositories whose client connections are spread over all replicas, such as [team/monorepo].
  hotRepositories: []
  # Where nginx's pods may be: the replicas believe X-Forwarded-For from here. Only
  # networkPolicy.enabled, or ranges that hold no other pod, keeps a pod from going around nginx.
  podRanges: [0.0.0.0/0, "::/0"]
  resources:
    requests:
      cpu: 100m
      memory: 64Mi
    limits:
      memory: 512Mi
  podAnnotations: {}
  nodeSelector: {}
  tolerations: []
  affinity: {}

ingress:
  enabled: false
  className: ""
  host: ""
  tlsSecret: ""
  # These override the chart's own, which suit ingress-nginx.
  annotations: {}

httpRoute:
  enabled: false
  parentRefs: []
  hostnames: []
  annotations: {}

networkPolicy:
  enabled: false
  # Lists of NetworkPolicy peers. Who may use Git: anyone, if empty.
  clients: []
  # Who may reach the admin port, such as Prometheus: this namespace, if empty.
  admins: []
  # NetworkPolicy egress rules for the replicas, besides DNS: unrestricted, if empty.
  egress: []

serviceMonitor:
  enabled: false
  labels: {}
  interval: 30s
  # With TLS. The default skips verification, since Prometheus scrapes by pod address.
  tlsConfig: {}

# The rules and the dashboard cover all regions: enable them once per Prometheus and Grafana.
prometheusRule:
  enabled: false
  labels: {}
dashboard:
  enabled: false
  labels:
    grafana_dashboard: "1"
  annotations: {}

fullnameOverride: ""
