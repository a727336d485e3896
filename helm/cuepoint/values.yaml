# docs/kubernetes.md explains these.

image:
  # Build the Dockerfile, and push it where the cluster can pull it.
  repository: cuepoint
  # Empty is the chart's appVersion.
  tag: ""
  pullPolicy: IfNotPresent
  pullSecrets: []

# More than one needs nats.url.
replicas: 1

# With a URL the state is in NATS JetStream, and the pods have no volumes. See docs/replicas.md.
nats:
  # As nats://nats.messaging.svc:4222/cuepoint. The chart does not install NATS.
  url: ""
  # How many NATS servers keep the data. 0 is three on a cluster, and otherwise one.
  copies: 0
  # The most that new buckets may hold, as 10GiB. Empty is no limit, unless the account requires one.
  max_bytes: ""
  # A failover takes about this long.
  lease: 5s
  user: ""
  # A Secret, and which of its keys hold a .creds file, a password or token, and PEM files.
  existingSecret: ""
  secretKeys: {credentials_file: "", password_file: "", ca: "", cert: "", key: ""}

# The keys of docs/configuration.md, bar addresses and files. A change restarts the pod.
config:
  checkpoint_interval: 30s
  log_level: info
  # Set `default: null` to have only caches of your own.
  caches:
    default:
      capacity: 10GiB

auth:
  enabled: true
  # A Secret with `tokens.toml` and, for `helm test`, `admin-token`. If this is empty, the chart
  # makes one with an admin's token and one for each cache, and keeps them over upgrades.
  existingSecret: ""
  # By cache, the videos that its token may put. A sidecar needs both keys:
  #   default: {add_videos: [cdn.example/], replace_videos: true}
  edges: {}

tls:
  # A Secret with `tls.crt` and `tls.key`, as cert-manager makes. Empty is no TLS.
  existingSecret: ""
  # The Secret also has `ca.crt`, which signed the certificate.
  privateCa: true
  # Clients must show a certificate from that authority.
  requireClientCertificates: false

persistence:
  # With no volume, the catalogue and all popularity go with the pod.
  enabled: true
  size: 10Gi
  # Empty is the cluster's default.
  storageClass: ""

ports:
  grpc: 7470
  metrics: 9470
  # For the probes, which cannot show a certificate.
  health: 7469

service:
  type: ClusterIP
  annotations: {}

# Enough for about 5 million GOPs. docs/performance.md has a sizing guide.
resources:
  requests:
    cpu: 250m
    memory: 512Mi
  limits:
    memory: 1Gi

podSecurityContext:
  runAsNonRoot: true
  runAsUser: 65532
  runAsGroup: 65532
  fsGroup: 65532
  seccompProfile:
    type: RuntimeDefault

securityContext:
  allowPrivilegeEscalation: false
  readOnlyRootFilesystem: true
  capabilities:
    drop: [ALL]

extraEnv: []
podAnnotations: {}
podLabels: {}
nodeSelector: {}
tolerations: []
affinity: {}
priorityClassName: ""

# These two need the Prometheus Operator. Give them the labels that your Prometheus selects.
serviceMonitor:
  enabled: false
  interval: 30s
  labels: {}
prometheusRule:
  enabled: false
  labels: {}

# A ConfigMap for Grafana's sidecar to find.
dashboards:
  enabled: false
  labels:
    grafana_dashboard: "1"

networkPolicy:
  enabled: false
  # Who may connect, as NetworkPolicy peers. Unless set, the pods of the release's namespace.
  grpcFrom: []
  metricsFrom: []

podDisruptionBudget:
  enabled: false
  # With one replica, 0 makes a drain wait for an operator.
  maxUnavailable: 1
