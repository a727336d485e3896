# Every option on, for the chart's tests.
image:
  repository: registry.example/video/cuepoint
  tag: latest
  pullSecrets: [{name: registry}]
config:
  checkpoint_interval: 10s
  log_format: json
  caches:
    default: null
    hall.1:
      capacity: 500GiB
      policy: domical
      group: school
      prefix_gops: 3
      max_unlisted_objects: 2000000
      wait_penalty: 0.5
      shadow: false
    library:
      group: school
      peers: {hall.1: 100Mbit/s}
auth:
  edges:
    library: {add_videos: ['cdn.example/"a"/'], replace_videos: true}
tls:
  existingSecret: certificates
  requireClientCertificates: true
persistence: {size: 1Gi, storageClass: fast}
service:
  type: LoadBalancer
  annotations: {example.com/internal: "true"}
extraEnv: [{name: CUEPOINT_CACHES__LIBRARY__POLICY, value: lru}]
podAnnotations: {example.com/team: video}
podLabels: {tier: edge}
nodeSelector: {disk: ssd}
tolerations: [{key: video, operator: Exists}]
affinity:
  nodeAffinity:
    requiredDuringSchedulingIgnoredDuringExecution:
      nodeSelectorTerms: [{matchExpressions: [{key: zone, operator: In, values: [a]}]}]
priorityClassName: high
serviceMonitor: {enabled: true, labels: {release: monitoring}}
prometheusRule: {enabled: true, labels: {release: monitoring}}
dashboards: {enabled: true}
networkPolicy:
  enabled: true
  grpcFrom: [{ipBlock: {cidr: 192.0.2.0/24}}]
  metricsFrom: [{namespaceSelector: {matchLabels: {team: monitoring}}}]
podDisruptionBudget: {enabled: true}
